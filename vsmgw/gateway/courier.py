"""Sends results to their recipients. Each has a task of its own, so a dead one delays no other."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from vsmgw import wire
from vsmgw.gateway.signer import Signer
from vsmgw.gateway.stats import Stats
from vsmgw.gateway.uplink import Uplink
from vsmgw.metering.logbook import Note
from vsmgw.metering.times import now_us
from vsmgw.service import logs
from vsmgw.service.client import UplinkError, pauses
from vsmgw.site import CONCENTRATOR
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.records import Change, Receipt, Records, Result

_PARCEL_RESULTS, _PARCEL_BYTES = 50, 1 << 20
_FIRST_RETRY_S, _LAST_RETRY_S = 0.2, 30.0
# A recipient, and whether its results go under a pseudonym.
Lane = tuple[str, bool]


class Courier:
    def __init__(
        self,
        records: Records,
        uplink: Uplink,
        signer: Signer,
        stats: Stats,
        tasks: asyncio.TaskGroup,
    ) -> None:
        self.problems: dict[Lane, str] = {}
        self._records, self._uplink, self._signer = records, uplink, signer
        self._stats, self._tasks = stats, tasks
        self._news: dict[Lane, asyncio.Event] = {}

    def wake(self, lane: Lane) -> None:
        if lane not in self._news:
            self._news[lane] = asyncio.Event()
            self._tasks.create_task(self._serve(lane), name=f"courier to {lane[0]}")
        self._news[lane].set()

    def announce(self, results: Sequence[Result]) -> None:
        for lane in {(each.recipient, each.pseudonym) for each in results}:
            self.wake(lane)

    async def _serve(self, lane: Lane) -> None:
        news, retry = self._news[lane], pauses(_FIRST_RETRY_S, _LAST_RETRY_S)
        while True:
            await news.wait()
            news.clear()
            results = []
            try:
                while results := await self._records.unsent(*lane, _PARCEL_RESULTS):
                    await self._send(lane, results)
                    self.problems.pop(lane, None)
                self.problems.pop(lane, None)
                retry = pauses(_FIRST_RETRY_S, _LAST_RETRY_S)
            except (UplinkError, UnavailableError) as error:
                if lane not in self.problems:
                    await self._complain(lane[0], str(error), {each.gateway for each in results})
                self.problems[lane] = str(error)
                await asyncio.sleep(next(retry))
                news.set()

    async def _complain(self, recipient: str, cause: str, gateways: set[str]) -> None:
        logs.warning("cannot deliver", recipient=recipient, detail=cause)
        notes = [
            Note(each, "system", "cannot deliver", f"{recipient}: {cause}") for each in gateways
        ]
        with suppress(UnavailableError):
            await self._records.apply(Change(notes=notes))

    async def _send(self, lane: Lane, results: Sequence[Result]) -> None:
        (recipient, pseudonym), parcel, size, change = lane, wire.Parcel([]), 0, Change()
        for result in results:
            assert result.text is not None and result.id is not None
            if parcel.results and (size := size + len(result.text)) > _PARCEL_BYTES:
                break
            envelope: wire.Envelope | None = wire.Envelope(result.text)
            if not pseudonym:
                certified = recipient != CONCENTRATOR
                envelope = self._signer.envelope(result.gateway, result.text, certified=certified)
            if envelope is not None:
                parcel.results.append(envelope)
                change.sent.append(result.id)
                what = f"profile {result.profile.partition('@')[0]}"
                what += ", under a pseudonym" * pseudonym
                change.receipts.append(Receipt(result.gateway, recipient, what, 0, 0, 1))
        if not parcel.results:
            raise UplinkError(f"this host has no signing key for {results[0].gateway}")
        await self._uplink.deliver(recipient, parcel, pseudonym=pseudonym)
        for receipt in change.receipts:
            receipt.first_us = receipt.last_us = now_us()
        await self._records.apply(change)
        self._stats.results.value += len(change.sent)
