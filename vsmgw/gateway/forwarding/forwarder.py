"""Sends the journal to the concentrator in signed batches, one request at a time.

Each request names the range of the journal that it covers. The concentrator answers with its
position: how far it has seen the journal without a gap. The cursor follows that position, also
backwards, which refills a concentrator that was restored from a backup. A position beyond the
journal's end means that another journal has the same name: see `journal_identity`.

A batch that the concentrator refuses is *parked*: its readings are set aside in the journal and
tried again later, so that they neither get lost nor hold up the readings behind them.
"""

import asyncio
from collections.abc import Callable, Hashable, Sequence
from operator import itemgetter

from vsmgw.backoff import Backoff
from vsmgw.gateway.forwarding.receipts import Receipts
from vsmgw.gateway.forwarding.signer import Signer
from vsmgw.gateway.forwarding.uplink import Uplink
from vsmgw.gateway.journal_identity import JournalIdentity
from vsmgw.gateway.metrics import Stats
from vsmgw.gateway.pace import Pace
from vsmgw.metering.profiles import GatewayConfig
from vsmgw.protocol import wire
from vsmgw.service import logs
from vsmgw.service.client import UplinkError
from vsmgw.service.clock import Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import CONCENTRATOR
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Cursor, Entry, Journal
from vsmgw.storage.log_rows import is_full

_PAGE_READINGS = 20_000
# A signature costs more than all else about a reading, so a town's backlog goes in larger pages.
_PAGE_READINGS_OF_GATEWAY = 6
_LARGEST_PAGE_READINGS = 80_000
_PARKED_PAGE_READINGS = 1000
# An empty request goes this often, so that a restored concentrator is noticed while no meter sends.
_HEARTBEAT_S = 2.0
_FIRST_RETRY_S = 0.05
_LONGEST_RETRY_S = 2.0
_LOOK_FOR_PARKED_S = 1.0
_FIRST_PARKED_RETRY_S = 2.0
_LONGEST_PARKED_RETRY_S = 300.0
# Signing yields this often, because acks wait meanwhile.
_SLICE_S = 0.002

# What an entry's batch is chosen by.
_GATEWAY = itemgetter(0)
_GATEWAY_AND_METER = itemgetter(0, 1)


class Forwarder:
    """Keeps the concentrator's cursor moving through the journal.

    `has_work` is set whenever the journal has grown. `problem` says why nothing gets through.
    """

    def __init__(
        self,
        journal: Journal,
        identity: JournalIdentity,
        uplink: Uplink,
        signer: Signer,
        view: SiteView,
        config_of: Callable[[str], GatewayConfig],
        receipts: Receipts,
        has_work: asyncio.Event,
        stats: Stats,
        clock: Clock,
    ) -> None:
        self.problem: str | None = None
        # Those that the concentrator keeps about this host, as of its last answer.
        self.lasting_alarms: list[str] = []
        self._journal = journal
        self._identity = identity
        self._uplink = uplink
        self._signer = signer
        self._config_of = config_of
        self._view = view
        self._interval_s = Pace(view.site.config.gateway.latency_ms).request_interval_s
        self._is_stopping = asyncio.Event()
        self._receipts = receipts
        self._has_work = has_work
        self._stats = stats
        self._clock = clock
        self._parked_backoff = Backoff(_FIRST_PARKED_RETRY_S, _LONGEST_PARKED_RETRY_S, jitter=0)
        self._parked_due_at = 0.0
        # How far the present pass over the parked readings has got, or 0 between passes.
        self._parked_after_id = 0

    def retry_parked_now(self) -> None:
        """For when the site has changed, which may be what the parked readings wait for."""
        self._parked_due_at = 0.0
        self._parked_backoff.reset()
        self._has_work.set()

    def stop_pausing(self) -> None:
        """For a host that is about to stop: what it has goes out at once."""
        self._is_stopping.set()

    async def run(self) -> None:
        clock = self._clock
        backoff = Backoff(_FIRST_RETRY_S, _LONGEST_RETRY_S)
        is_reachable = False
        while True:
            self._has_work.clear()
            began = clock.monotonic()
            try:
                if self._identity.notice:
                    await self._send_notice()
                # Signing is costly, so it waits until an empty request has got through.
                was_small = await self._forward_page(self._page_readings() if is_reachable else 0)
                if clock.monotonic() >= self._parked_due_at:
                    await self._retry_parked_page()
            except (UplinkError, UnavailableError) as error:
                self._note_problem(str(error))
                is_reachable = False
                await clock.sleep(backoff.next_delay_s())
                continue
            # An empty request that got through does not prove that readings will.
            has_backlog = self._journal.has_news(CONCENTRATOR)
            if self.problem is not None and (is_reachable or not has_backlog):
                logs.info("forwarding again")
                self.problem = None
            if is_reachable:
                backoff.reset()
            is_reachable = True
            if self._parked_after_id:
                continue
            if not has_backlog:
                await clock.wait(self._has_work, _HEARTBEAT_S)
            # So that more readings share the next request.
            early_s = began + self._interval_s - clock.monotonic()
            if was_small and early_s > 0:
                await clock.wait(self._is_stopping, early_s)

    def _page_readings(self) -> int:
        registry = self._view.registry
        gateways_per_host = len(registry.gateways) // max(len(registry.hosts), 1)
        for_all = _PAGE_READINGS_OF_GATEWAY * gateways_per_host
        return min(max(for_all, _PAGE_READINGS), _LARGEST_PAGE_READINGS)

    def _note_problem(self, cause: str) -> None:
        self._stats.forward_errors.value += 1
        if self.problem is None:
            logs.warning("cannot forward", detail=cause)
        self.problem = cause

    async def _send_notice(self) -> None:
        identity = self._identity
        page = await self._journal.read(CONCENTRATOR, 0)
        # A new name starts out with all that was confirmed under the old one.
        confirmed = page.after if identity.notice == wire.OVERTAKEN else 0
        covered = wire.JournalRange(identity.name, 0, confirmed, first=True)
        request = wire.Request([], covered, notice=identity.notice, process=identity.process)
        await self._send(request, [], _GATEWAY)
        await identity.forget_notice()

    async def _forward_page(self, limit: int) -> bool:
        """Returns whether it had readings, and there was room for more."""
        page = await self._journal.read(CONCENTRATOR, limit)
        covered = wire.JournalRange(self._identity.name, page.after, page.upto, page.first)
        request = wire.Request([], covered, page.arrivals, process=self._identity.process)
        response, causes = await self._send(request, page.entries, _GATEWAY)
        refused = []
        if causes:
            refused = [
                (entry, causes[_GATEWAY(entry)])
                for entry in page.entries
                if _GATEWAY(entry) in causes
            ]
        # The cursor may go back to the concentrator's position, but never ahead of what was sent.
        reported = response.position or 0
        position = Cursor(min(reported, page.upto))
        await self._journal.advance(CONCENTRATOR, position, refused)
        if position < page.after:
            logs.warning("the concentrator is behind: sending again", readings=page.upto - position)
        for gateway, cause in causes.items():
            logs.error("batch parked", cause=cause, gateway=gateway)
        self._stats.forwarded.value += len(page.entries) - len(refused)
        now_us = self._clock.now_us()
        for received_us, count in page.arrivals:
            self._stats.end_to_end.observe((now_us - received_us) / 1e6, count)
        if reported > page.upto:
            await self._identity.check_position(reported)
        return bool(page.entries) and not is_full(page, limit)

    async def _retry_parked_page(self) -> None:
        """One page a turn, so that parked readings never hold up new ones."""
        parked = await self._journal.parked(
            CONCENTRATOR, self._parked_after_id, _PARKED_PAGE_READINGS
        )
        if not parked:
            self._end_parked_pass()
            return
        # With a batch for each meter, one that is still refused takes no other with it.
        entries = [each.entry for each in parked]
        _, causes = await self._send(wire.Request([]), entries, _GATEWAY_AND_METER)
        delivered = [each for each in parked if _GATEWAY_AND_METER(each.entry) not in causes]
        await self._journal.unpark(CONCENTRATOR, delivered)
        self._parked_after_id = parked[-1].id

    def _end_parked_pass(self) -> None:
        if self._parked_after_id:
            delay_s = self._parked_backoff.next_delay_s()
        else:
            delay_s = _LOOK_FOR_PARKED_S
            self._parked_backoff.reset()
        self._parked_due_at = self._clock.monotonic() + delay_s
        self._parked_after_id = 0

    async def _send(
        self, request: wire.Request, entries: Sequence[Entry], key_of: Callable[[Entry], Hashable]
    ) -> tuple[wire.Response, dict[Hashable, str]]:
        """Adds the entries to the request, in one batch for each key, and sends it.

        Also returns the causes of the batches that were refused or could not be signed, by key.
        """
        clock = self._clock
        causes = {}
        sent_keys = []
        yield_at = clock.monotonic() + _SLICE_S
        for key, (gateway, readings) in _grouped(entries, key_of).items():
            config = self._config_of(gateway)
            if config.withheld:
                readings = [
                    (meter, time_us, body)
                    for meter, time_us, body in readings
                    if not config.withholds(time_us)
                ]
            if erasure := self._view.registry.erasure_of(gateway):
                readings = [
                    (meter, time_us, body)
                    for meter, time_us, body in readings
                    if not erasure.covers(meter, time_us)
                ]
            if not readings:
                continue
            if batch := self._signer.sign(gateway, readings):
                request.batches.append(batch)
                sent_keys.append(key)
            else:
                causes[key] = "no_signing_key"
            if clock.monotonic() > yield_at:
                await asyncio.sleep(0)
                yield_at = clock.monotonic() + _SLICE_S

        response = await self._uplink.batches(request)
        for alarm in response.alarms:
            if alarm not in self.lasting_alarms:
                logs.error("alarm raised", detail=alarm)
        self.lasting_alarms = response.alarms
        self._stats.duplicated.value += response.duplicates
        now_us = clock.now_us()
        for number, batch in enumerate(request.batches):
            if number in response.refused:
                causes[sent_keys[number]] = response.refused[number]
            else:
                self._receipts.add(batch.gateway, len(batch.readings), now_us)
        return response, causes


def _grouped(
    entries: Sequence[Entry], key_of: Callable[[Entry], Hashable]
) -> dict[Hashable, tuple[str, list[wire.Signed]]]:
    """By key: the gateway, and its entries without the gateway."""
    groups: dict[Hashable, tuple[str, list[wire.Signed]]] = {}
    # Every reading passes through here, and indexing is faster than unpacking.
    for entry in entries:
        key = key_of(entry)
        group = groups.get(key)
        if group is None:
            group = groups[key] = (entry[0], [])
        group[1].append(entry[1:])
    return groups
