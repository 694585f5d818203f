"""Deletes quarter-hour values, results and receipts whose time is up."""

from contextlib import suppress
from datetime import tzinfo

from vsmgw.metering import periods
from vsmgw.metering.periods import DAY_US
from vsmgw.metering.times import MIN_US
from vsmgw.service.clock import Clock
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.records import Records

_EVERY_S = 3600
# The charts of months and years are drawn from the values at midnight.
_MIDNIGHTS_KEPT_US = 1100 * DAY_US


class Retention:
    """Deletes what is older than `keep_us`, once an hour."""

    def __init__(self, records: Records, keep_us: int, zone: tzinfo, clock: Clock) -> None:
        self._records = records
        self._keep_us = keep_us
        self._zone = zone
        self._clock = clock

    async def run(self) -> None:
        while True:
            with suppress(UnavailableError):
                await self._drop_old_quarter_values()
                while await self._records.tidy(self._clock.now_us(), self._keep_us + DAY_US):
                    pass
            await self._clock.sleep(_EVERY_S)

    async def _drop_old_quarter_values(self) -> None:
        now_us = self._clock.now_us()
        before_us = now_us - self._keep_us
        quarter_us = await self._records.next_quarter(MIN_US)
        while quarter_us and quarter_us < before_us:
            is_midnight = periods.around(quarter_us, "day", self._zone).start_us == quarter_us
            if not is_midnight or quarter_us < now_us - _MIDNIGHTS_KEPT_US:
                await self._records.drop_quarter_hour_values(quarter_us, before_us)
            quarter_us = await self._records.next_quarter(quarter_us)
