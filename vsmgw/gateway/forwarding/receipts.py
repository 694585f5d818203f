"""Counts what goes to the concentrator, so that each household can see it."""

import asyncio
from contextlib import suppress
from itertools import islice

from vsmgw.metering.periods import DAY_US
from vsmgw.metering.times import now_us
from vsmgw.site import CONCENTRATOR
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.records import Change, Receipt, Records

EVERY_READING = "every reading"
# Saving with each request would double a host's fsyncs. A crash costs these counts, and no data.
_SAVE_S, _STEP = 300, 500


class Receipts:
    def __init__(self, records: Records) -> None:
        self._records = records
        self._unsaved: dict[tuple[str, int], Receipt] = {}

    def add(self, gateway: str, count: int, time_us: int) -> None:
        if known := self._unsaved.get(key := (gateway, time_us // DAY_US)):
            known.last_us = time_us
            known.count += count
        else:
            self._unsaved[key] = Receipt(
                gateway, CONCENTRATOR, EVERY_READING, time_us, time_us, count
            )

    async def _store(self, keys: list[tuple[str, int]]) -> None:
        receipts = [self._unsaved.pop(key) for key in keys if key in self._unsaved]
        try:
            await self._records.apply(Change(receipts=receipts))
        except UnavailableError:
            for each in receipts:
                self.add(each.gateway, each.count, each.last_us)
            raise

    async def of(self, gateway: str) -> list[Receipt]:
        today = now_us() // DAY_US
        with suppress(UnavailableError):
            await self._store([(gateway, today - 1), (gateway, today)])
        return await self._records.receipts(gateway, now_us())

    async def save(self) -> None:
        keys = iter(sorted(self._unsaved))
        with suppress(UnavailableError):
            while step := list(islice(keys, _STEP)):
                await self._store(step)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_S)
            await self.save()
