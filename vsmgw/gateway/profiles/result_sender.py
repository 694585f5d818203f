"""Sends results to their recipients. Each has a task of its own, so a dead one delays no other."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

from vsmgw.backoff import Backoff
from vsmgw.gateway.forwarding.signer import Signer
from vsmgw.gateway.forwarding.uplink import Uplink
from vsmgw.gateway.metrics import Stats
from vsmgw.metering.logbook import Note
from vsmgw.metering.times import now_us
from vsmgw.protocol import wire
from vsmgw.service import logs
from vsmgw.service.client import UplinkError
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import CONCENTRATOR
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Journal
from vsmgw.storage.records import Change, Receipt, Result

_PARCEL_RESULTS, _PARCEL_BYTES = 50, 1 << 20
# Quoted inside a parcel it grows by a quarter, and must still fit a request.
_RESULT_BYTES = wire.MAX_REQUEST_BYTES // 2
_FIRST_RETRY_S, _LAST_RETRY_S = 0.2, 30.0
# A recipient, and whether its results go under a pseudonym.
Lane = tuple[str, bool]
_HOME, _CHECK_S = (CONCENTRATOR, False), 5


class ResultSender:
    def __init__(
        self,
        view: SiteView,
        journal: Journal,
        remake: Callable[[Result], Awaitable[str | None]],
        uplink: Uplink,
        signer: Signer,
        stats: Stats,
        tasks: asyncio.TaskGroup,
    ) -> None:
        self.problems: dict[Lane, str] = {}
        self._records, self._uplink, self._signer = journal.records, uplink, signer
        self._series, self._remake = f"results of {journal.id}", remake
        # The last result that the concentrator has confirmed.
        self._confirmed: int | None = None
        self._view, self._stats, self._tasks = view, stats, tasks
        self._news: dict[Lane, asyncio.Event] = {}
        self.wake(_HOME)

    def wake(self, lane: Lane) -> None:
        if lane not in self._news:
            self._news[lane] = asyncio.Event()
            self._tasks.create_task(self._serve(lane), name=f"courier to {lane[0]}")
        self._news[lane].set()

    async def look_for_unsent(self) -> None:
        for lane in await self._records.unsent_counts():
            self.wake(lane)

    def announce(self, results: Sequence[Result]) -> None:
        for lane in {(each.recipient, each.pseudonym) for each in results}:
            self.wake(lane)

    async def _serve(self, lane: Lane) -> None:
        news = self._news[lane]
        backoff = Backoff(_FIRST_RETRY_S, _LAST_RETRY_S)
        while True:
            # Asking now and then finds a concentrator that was restored from a backup.
            with suppress(TimeoutError):
                async with asyncio.timeout(_CHECK_S if lane == _HOME and self._confirmed else None):
                    await news.wait()
            news.clear()
            results, after, skipped = [], 0, list[Result]()
            try:
                if lane == _HOME:
                    await self._send_home([], None)
                while results := await self._records.unsent(*lane, after, _PARCEL_RESULTS):
                    after = await self._send(lane, results, skipped)
                if results := skipped:
                    raise UplinkError(
                        f"a result of {skipped[0].gateway} has no key, or is too large"
                    )
                self.problems.pop(lane, None)
                backoff.reset()
            except (UplinkError, UnavailableError) as error:
                if lane not in self.problems:
                    await self._complain(lane[0], str(error), {each.gateway for each in results})
                self.problems[lane] = str(error)
                await asyncio.sleep(backoff.next_delay_s())
                news.set()

    async def _complain(self, recipient: str, cause: str, gateways: set[str]) -> None:
        logs.warning("cannot deliver", recipient=recipient, detail=cause)
        notes = [
            Note(each, "system", "cannot deliver", f"{recipient}: {cause}") for each in gateways
        ]
        with suppress(UnavailableError):
            await self._records.apply(Change(notes=notes))

    def _envelope(self, result: Result) -> wire.Envelope | None:
        if result.text is None or len(result.text) > _RESULT_BYTES:
            return None
        if result.pseudonym:
            return wire.Envelope(result.text)
        certified = result.recipient != CONCENTRATOR
        return self._signer.envelope(result.gateway, result.text, certified=certified)

    async def _send_home(self, envelopes: list[wire.Envelope], upto: int | None) -> bool:
        """Returns False if the concentrator has lost earlier ones, which then go first."""
        if (after := self._confirmed) is None:
            after = await self._records.last_sent(CONCENTRATOR)
        stretch = wire.Stretch(self._series, after, max(after, upto or 0), first=False)
        position = after
        if envelopes or stretch.upto:
            position = (await self._uplink.results(wire.Results(envelopes, stretch))).position or 0
        if position < after:
            await self._records.send_again(CONCENTRATOR, position)
        self._confirmed = position
        return position >= after

    async def _send(self, lane: Lane, results: Sequence[Result], skipped: list[Result]) -> int:
        """Some of them. Returns the last id dealt with. What cannot go holds up nothing else."""
        (recipient, pseudonym), parcel, size, change = lane, wire.Parcel([]), 0, Change()
        party = self._view.registry.parties.get(recipient)
        for result in results:
            assert result.id is not None
            result.text = result.text or await self._remake(result)
            if result.text is None or (party is not None and party.cert.revoked):
                change.sent.append(result.id)
            elif envelope := self._envelope(result):
                parcel.results.append(envelope)
                change.sent.append(result.id)
                what = f"profile {result.profile.partition('@')[0]}"
                what += ", under a pseudonym" * pseudonym
                change.receipts.append(Receipt(result.gateway, recipient, what, 0, 0, 1))
                if (size := size + len(envelope.result)) > _PARCEL_BYTES:
                    break
            elif not skipped:
                skipped.append(result)
        if lane == _HOME:
            if not await self._send_home(parcel.results, max(change.sent, default=None)):
                return 0
        elif parcel.results:
            await self._uplink.deliver(recipient, parcel, pseudonym=pseudonym)
        for receipt in change.receipts:
            receipt.first_us = receipt.last_us = now_us()
        await self._records.apply(change)
        self._stats.results.value += len(parcel.results)
        return result.id or 0
