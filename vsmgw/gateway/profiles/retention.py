"""Deletes quarter-hour values, results and receipts whose time is up."""

from contextlib import suppress
from datetime import tzinfo

from vsmgw.metering import periods
from vsmgw.metering.periods import DAY_US, HOUR_US
from vsmgw.metering.times import MIN_US
from vsmgw.service.clock import Clock
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.records import Records

_EVERY_US = HOUR_US
_LOOK_EVERY_S = 10
# The charts of months and years are drawn from the values at midnight.
_MIDNIGHTS_KEPT_US = 1100 * DAY_US


class Retention:
    """Deletes what is older than `keep_us`, with each hour of proven time."""

    def __init__(self, records: Records, keep_us: int, zone: tzinfo, clock: Clock) -> None:
        self._records = records
        self._keep_us = keep_us
        self._zone = zone
        self._clock = clock

    async def run(self) -> None:
        while True:
            now_us = self._clock.proven_us()
            with suppress(UnavailableError):
                await self._drop_old_quarter_values(now_us)
                while await self._records.tidy(now_us, self._keep_us + DAY_US):
                    pass
            while abs(self._clock.proven_us() - now_us) < _EVERY_US:
                await self._clock.sleep(_LOOK_EVERY_S)

    async def _drop_old_quarter_values(self, now_us: int) -> None:
        before_us = now_us - self._keep_us
        quarter_us = await self._records.next_quarter(MIN_US)
        while quarter_us and quarter_us < before_us:
            is_midnight = periods.around(quarter_us, "day", self._zone).start_us == quarter_us
            if not is_midnight or quarter_us < now_us - _MIDNIGHTS_KEPT_US:
                await self._records.drop_quarter_hour_values(quarter_us, before_us)
            quarter_us = await self._records.next_quarter(quarter_us)
