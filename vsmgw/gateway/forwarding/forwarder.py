"""Sends the journal to the concentrator in signed batches, one request at a time.

Each request names the range of the journal that it covers. The concentrator answers with its
position: how far it has seen the journal without a gap. The cursor follows that position, also
backwards, which refills a concentrator that was restored from a backup. A position beyond the
journal's end means that another journal has the same name: see `journal_identity`.

Requests keep a distance, which `gateway.pace` gives. When the next one is due before this one has
even gone, the host is busy. It then signs the next page while the concentrator checks this one.
That page is signed again if the registry changes meanwhile, since it may hold what is now erased.

A batch that the concentrator refuses is *parked*: its readings are set aside in the journal and
tried again later, so that they neither get lost nor hold up the readings behind them.
"""

import asyncio
from collections.abc import Hashable
from typing import NamedTuple

from vsmgw.backoff import Backoff
from vsmgw.gateway.forwarding.batches import (
    BY_GATEWAY,
    BY_METER,
    BatchMaker,
    SignedBatches,
    is_of_ended_load_test,
)
from vsmgw.gateway.forwarding.receipts import Receipts
from vsmgw.gateway.forwarding.uplink import Uplink
from vsmgw.gateway.journal_identity import JournalIdentity
from vsmgw.gateway.metrics import Stats
from vsmgw.gateway.pace import Pace
from vsmgw.protocol import wire
from vsmgw.service import logs
from vsmgw.service.client import UplinkError
from vsmgw.service.clock import Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import CONCENTRATOR
from vsmgw.site.registry import Registry
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Cursor, Entry, Journal, Page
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


class _SignedPage(NamedTuple):
    """A page that is ready to be sent."""

    page: Page
    signed: SignedBatches
    # As it was when the signing began.
    registry: Registry
    # Monotonic: when the next page may be read.
    next_due: float


class Forwarder:
    """Keeps the concentrator's cursor moving through the journal.

    `has_work` is set whenever the journal has grown. `problem` says why nothing gets through.
    """

    def __init__(
        self,
        journal: Journal,
        identity: JournalIdentity,
        uplink: Uplink,
        batch_maker: BatchMaker,
        view: SiteView,
        receipts: Receipts,
        has_work: asyncio.Event,
        stats: Stats,
        pace: Pace,
        clock: Clock,
    ) -> None:
        self.problem: str | None = None
        # Those that the concentrator keeps about this host, as of its last answer.
        self.lasting_alarms: list[str] = []
        self._journal = journal
        self._identity = identity
        self._uplink = uplink
        self._batch_maker = batch_maker
        self._view = view
        self._pace = pace
        self._is_stopping = asyncio.Event()
        self._receipts = receipts
        self._has_work = has_work
        self._stats = stats
        self._clock = clock
        # The page that was signed while the one before it was on its way.
        self._ahead: _SignedPage | None = None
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
            try:
                if self._identity.notice:
                    await self._send_notice()
                # Signing is costly, so it waits until an empty request has got through.
                next_due = await self._forward_page(self._page_readings() if is_reachable else 0)
                if clock.monotonic() >= self._parked_due_at:
                    await self._retry_parked_page()
            except (UplinkError, UnavailableError) as error:
                self._note_problem(str(error))
                is_reachable = False
                self._ahead = None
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
            early_s = next_due - clock.monotonic()
            if early_s > 0:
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
        await self._send(request, SignedBatches())
        await identity.forget_notice()

    async def _sign_page(self, limit: int, after: Cursor | None = None) -> _SignedPage:
        next_due = self._clock.monotonic()
        page = await self._journal.read(CONCENTRATOR, limit, after)
        if page.entries and not is_full(page, limit):
            # So that more readings share the next request.
            next_due += self._pace.request_interval_s
        registry = self._view.registry
        signed = await self._batch_maker.make(page.entries, BY_GATEWAY)
        return _SignedPage(page, signed, registry, next_due)

    async def _next_page(self, limit: int) -> _SignedPage:
        ahead = self._ahead
        self._ahead = None
        if ahead is not None and ahead.registry is self._view.registry:
            return ahead
        return await self._sign_page(limit)

    async def _forward_page(self, limit: int) -> float:
        """Returns when the next page may be read."""
        current = await self._next_page(limit)
        if not current.page.entries or self._clock.monotonic() < current.next_due:
            await self._deliver(current)
            return current.next_due
        # Both must have ended before either's error goes on, or a retry would overlap the request.
        is_confirmed, ahead = await asyncio.gather(
            self._deliver(current),
            self._sign_page(limit, current.page.upto),
            return_exceptions=True,
        )
        if isinstance(is_confirmed, BaseException):
            raise is_confirmed
        if isinstance(ahead, BaseException):
            raise ahead
        if is_confirmed and ahead.page.entries:
            self._ahead = ahead
        return current.next_due

    async def _deliver(self, current: _SignedPage) -> bool:
        """Returns whether the concentrator's position is now the page's end."""
        page = current.page
        covered = wire.JournalRange(self._identity.name, page.after, page.upto, page.first)
        request = wire.Request([], covered, page.arrivals, process=self._identity.process)
        response, causes = await self._send(request, current.signed)
        refused = []
        if causes:
            causes = self._without_ended_load_tests(causes)
            # To park what was erased on its way would write it into the journal again.
            refused = [
                (entry, causes[BY_GATEWAY(entry)])
                for entry in page.entries
                if BY_GATEWAY(entry) in causes and not self._is_erased(entry)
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
        if page.arrivals:
            first_received_us, _ = page.arrivals[0]
            self._pace.note_delivery((now_us - first_received_us) / 1e6)
        if reported > page.upto:
            await self._identity.check_position(reported)
        return reported == page.upto

    def _without_ended_load_tests(self, causes: dict[Hashable, str]) -> dict[Hashable, str]:
        """`causes` are by gateway."""
        # The concentrator may have learnt of the test's end before this host.
        registry = self._view.refresh()
        return {
            gateway: cause
            for gateway, cause in causes.items()
            if not is_of_ended_load_test(str(gateway), registry)
        }

    def _is_erased(self, entry: Entry) -> bool:
        gateway, meter, time_us, _ = entry
        erasure = self._view.registry.erasure_of(gateway)
        return erasure is not None and erasure.covers(meter, time_us)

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
        signed = await self._batch_maker.make(entries, BY_METER)
        _, causes = await self._send(wire.Request([]), signed)
        delivered = [each for each in parked if BY_METER(each.entry) not in causes]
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
        self, request: wire.Request, signed: SignedBatches
    ) -> tuple[wire.Response, dict[Hashable, str]]:
        """Also returns, by key, the causes of the batches that were refused or not signed."""
        request.batches = signed.batches
        response = await self._uplink.batches(request)
        for alarm in response.alarms:
            if alarm not in self.lasting_alarms:
                logs.error("alarm raised", detail=alarm)
        self.lasting_alarms = response.alarms
        self._stats.duplicated.value += response.duplicates
        causes = dict.fromkeys(signed.unsigned, "no_signing_key")
        now_us = self._clock.now_us()
        for number, batch in enumerate(signed.batches):
            if number in response.refused:
                causes[signed.keys[number]] = response.refused[number]
            else:
                self._receipts.add(batch.gateway, len(batch.readings), now_us)
        return response, causes
