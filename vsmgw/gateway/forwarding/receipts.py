"""Counts what goes to the concentrator, so that each household can see it."""

from collections.abc import Mapping, Sequence, Set
from contextlib import suppress

from vsmgw.metering.erasure import Erasure
from vsmgw.metering.periods import DAY_US
from vsmgw.service.clock import Clock
from vsmgw.site import CONCENTRATOR
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.records import Change, Receipt, Records

EVERY_READING = "every reading"
# Saving with each request would double a host's fsyncs. A crash costs these counts, and no data.
_SAVE_EVERY_S = 300
_SAVED_AT_ONCE = 500


class Receipts:
    """Counts each gateway's forwarded readings by day in memory, and saves them now and then."""

    def __init__(self, records: Records, clock: Clock) -> None:
        self._records = records
        self._clock = clock
        # By gateway and day.
        self._unsaved: dict[tuple[str, int], Receipt] = {}

    def add(self, gateway: str, count: int, time_us: int) -> None:
        key = (gateway, time_us // DAY_US)
        if receipt := self._unsaved.get(key):
            receipt.last_us = time_us
            receipt.count += count
        else:
            self._unsaved[key] = Receipt(
                gateway, CONCENTRATOR, EVERY_READING, time_us, time_us, count
            )

    def forget_erased(self, erasures: Mapping[str, Erasure]) -> None:
        """`erasures` are by gateway."""
        for key, receipt in list(self._unsaved.items()):
            erasure = erasures.get(receipt.gateway)
            if erasure is not None and receipt.last_us < erasure.before_us:
                del self._unsaved[key]

    def forget_removed(self, gateways: Set[str]) -> None:
        for key, receipt in list(self._unsaved.items()):
            if receipt.gateway in gateways:
                del self._unsaved[key]

    async def of(self, gateway: str) -> list[Receipt]:
        """All of a gateway's receipts, also those for results."""
        now_us = self._clock.now_us()
        today = now_us // DAY_US
        with suppress(UnavailableError):
            await self._store([(gateway, today - 1), (gateway, today)])
        return await self._records.receipts(gateway, now_us)

    async def run(self) -> None:
        while True:
            await self._clock.sleep(_SAVE_EVERY_S)
            await self.save()

    async def save(self) -> None:
        keys = sorted(self._unsaved)
        with suppress(UnavailableError):
            for start in range(0, len(keys), _SAVED_AT_ONCE):
                await self._store(keys[start : start + _SAVED_AT_ONCE])

    async def _store(self, keys: Sequence[tuple[str, int]]) -> None:
        receipts = [self._unsaved.pop(key) for key in keys if key in self._unsaved]
        try:
            await self._records.apply(Change(receipts=receipts))
        except UnavailableError:
            for receipt in receipts:
                self.add(receipt.gateway, receipt.count, receipt.last_us)
            raise
