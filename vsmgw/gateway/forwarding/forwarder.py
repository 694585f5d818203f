"""Sends the journal to the concentrator in signed batches, one request at a time."""

import asyncio
import random
import time
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from operator import itemgetter

from vsmgw.gateway.forwarding.receipts import Receipts
from vsmgw.gateway.forwarding.signer import Signer
from vsmgw.gateway.forwarding.uplink import Post
from vsmgw.gateway.metrics import Stats
from vsmgw.gateway.profiles.gateway_configs import GatewayConfigs
from vsmgw.metering.times import now_us
from vsmgw.protocol import wire
from vsmgw.service import logs
from vsmgw.service.client import UplinkError
from vsmgw.site import CONCENTRATOR
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Cursor, Entry, Journal

_PAGE_READINGS, _PARKED_PAGE = 20_000, 1000
# An empty request, so that a restored concentrator is noticed while no meter sends.
_HEARTBEAT_S = 2.0
_FIRST_RETRY_S, _LAST_RETRY_S = 0.05, 2.0
_FIRST_PARKED_RETRY_S, _LAST_PARKED_RETRY_S = 1.0, 300.0
_SLICE_S = 0.002
# A request costs far more than a reading. Without a floor, a trickle would keep two cores busy.
_MIN_INTERVAL_S = 0.005


class Forwarder:
    def __init__(
        self,
        journal: Journal,
        signer: Signer,
        setups: GatewayConfigs,
        receipts: Receipts,
        stats: Stats,
    ) -> None:
        self._setups, self._receipts = setups, receipts
        self.problem: str | None = None
        self._journal, self._signer, self._stats = journal, signer, stats
        self._wake = asyncio.Event()
        self._parked_due, self._parked_delay_s = 0.0, _FIRST_PARKED_RETRY_S
        self._parked_after = 0

    def wake(self) -> None:
        self._wake.set()

    def retry_parked(self) -> None:
        """The site has changed, which may be what they were waiting for."""
        self._parked_due, self._parked_delay_s = 0.0, _FIRST_PARKED_RETRY_S
        self.wake()

    async def run(self, post: Post) -> None:
        reached, delay_s = False, _FIRST_RETRY_S
        while True:
            self._wake.clear()
            began = time.monotonic()
            try:
                # Nothing is signed until an empty request has got through.
                await self._forward(post, _PAGE_READINGS if reached else 0)
                if time.monotonic() >= self._parked_due:
                    await self._retry_parked(post)
            except (UplinkError, UnavailableError) as error:
                self._stats.forward_errors.value += 1
                if self.problem is None:
                    logs.warning("cannot forward", detail=str(error))
                reached, self.problem = False, str(error)
                await asyncio.sleep(delay_s * random.uniform(0.5, 1))
                delay_s = min(2 * delay_s, _LAST_RETRY_S)
                continue
            if self.problem is not None and (reached or not self._journal.has_news(CONCENTRATOR)):
                logs.info("forwarding again")
                self.problem = None
            delay_s = _FIRST_RETRY_S if reached else delay_s
            reached = True
            if not self._journal.has_news(CONCENTRATOR) and not self._parked_after:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_HEARTBEAT_S):
                        await self._wake.wait()
            if (early_s := began + _MIN_INTERVAL_S - time.monotonic()) > 0:
                await asyncio.sleep(early_s)

    async def _send(
        self,
        post: Post,
        request: wire.Request,
        entries: Sequence[Entry],
        batch_of: Callable[[Entry], Hashable],
    ) -> tuple[wire.Response, dict[Hashable, str]]:
        """Returns the causes of the batches that were refused, or that could not be signed."""
        groups: dict[Hashable, tuple[str, list[wire.Signed]]] = {}
        for entry in entries:
            if (group := groups.get(key := batch_of(entry))) is None:
                group = groups[key] = (entry[0], [])
            group[1].append(entry[1:])
        keys, refused = [], {}
        pause = time.monotonic() + _SLICE_S
        for key, (gateway, readings) in groups.items():
            if withheld := self._setups.of(gateway).withheld:
                readings = [r for r in readings if not any(a <= r[1] < b for a, b in withheld)]
                if not readings:
                    continue
            if batch := self._signer.sign(gateway, readings):
                request.batches.append(batch)
                keys.append(key)
            else:
                refused[key] = "no_signing_key"
            if time.monotonic() > pause:
                await asyncio.sleep(0)
                pause = time.monotonic() + _SLICE_S
        response = await post(request)
        self._stats.duplicated.value += response.duplicates
        now = now_us()
        for number, batch in enumerate(request.batches):
            if number not in response.refused:
                self._receipts.add(batch.gateway, len(batch.readings), now)
        refused |= {key: response.refused[n] for n, key in enumerate(keys) if n in response.refused}
        return response, refused

    async def _forward(self, post: Post, limit: int) -> None:
        journal = self._journal
        page = await journal.read(CONCENTRATOR, limit)
        stretch = wire.Stretch(journal.id, page.after, page.upto, page.first)
        request = wire.Request([], stretch, page.arrivals)
        response, causes = await self._send(post, request, page.entries, itemgetter(0))
        refused = [(e, causes[e[0]]) for e in page.entries if e[0] in causes] if causes else []
        # The cursor may go back to the concentrator's position, but never ahead of what was sent.
        position = Cursor(min(response.position or 0, page.upto))
        await journal.advance(CONCENTRATOR, position, refused)
        if position < page.after:
            logs.warning("the concentrator is behind: sending again", readings=page.upto - position)
        for gateway, cause in causes.items():
            logs.error("batch parked", cause=cause, gateway=gateway)
        self._stats.forwarded.value += len(page.entries) - len(refused)
        now = now_us()
        for received_us, count in page.arrivals:
            self._stats.end_to_end.observe((now - received_us) / 1e6, count)

    async def _retry_parked(self, post: Post) -> None:
        """One page a turn, so that they never hold up the rest. Each meter is its own batch."""
        parked = await self._journal.parked(CONCENTRATOR, self._parked_after, _PARKED_PAGE)
        if parked:
            entries = [each.entry for each in parked]
            _, causes = await self._send(post, wire.Request([]), entries, itemgetter(0, 1))
            delivered = [each for each in parked if each.entry[:2] not in causes]
            await self._journal.unpark(CONCENTRATOR, delivered)
            self._parked_after = parked[-1].id
            return
        longer_s = min(2 * self._parked_delay_s, _LAST_PARKED_RETRY_S)
        self._parked_delay_s = longer_s if self._parked_after else _FIRST_PARKED_RETRY_S
        self._parked_due, self._parked_after = time.monotonic() + self._parked_delay_s, 0
