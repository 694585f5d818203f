"""Which of a household's data an erasure takes."""

from collections.abc import Iterable
from typing import Any

import msgspec

from vsmgw.metering import series
from vsmgw.metering.interpolation import ELECTRIC_GAP_US, OTHER_GAP_US
from vsmgw.metering.plausibility import EARLIEST_US
from vsmgw.metering.swaps import Swap
from vsmgw.metering.times import parse_time

# How long before an erasure's time an opening reading may lie: as far as values are interpolated.
OPENING_US = OTHER_GAP_US


class Erasure(msgspec.Struct, frozen=True):
    """All of one gateway's data before a time. Its fields' names are stored keys."""

    gateway: str
    before_us: int
    # By meter, the times of the readings that stay, since the next bill opens with them.
    openings_us: dict[str, list[int]] = {}

    @property
    def first_kept_us(self) -> int:
        return min((min(times) for times in self.openings_us.values()), default=self.before_us)

    def covers(self, meter: str, time_us: int) -> bool:
        """Whether a reading that turns up with this time is an erased one.

        The time of a clock that was never set does not tell.
        """
        if not EARLIEST_US <= time_us < self.before_us:
            return False
        return time_us not in self.openings_us.get(meter, ())

    def takes(self, meter: str, time_us: int, arrived_us: int) -> bool:
        """Whether a stored reading goes. One from a clock that was never set goes by arrival."""
        if time_us < EARLIEST_US:
            return arrived_us < self.before_us
        return self.covers(meter, time_us)

    def takes_values_of(self, meter: str, swap: Swap) -> bool:
        """Those of a swap after the opening reading stay, since the next bill passes over it."""
        kept_from_us = min(self.openings_us.get(meter, ()), default=self.before_us)
        return swap.at_us < kept_from_us and bool(swap.closing or swap.opening)

    def without_erased(self, data: Any, meter: str = "") -> Any:
        """JSON, such as a command has fetched, without the list items that are erased readings."""
        if isinstance(data, dict):
            meter = data.get("meter", meter)
            return {key: self.without_erased(value, meter) for key, value in data.items()}
        if isinstance(data, list):
            kept = [item for item in data if not self._is_erased_item(item, meter)]
            return [self.without_erased(item, meter) for item in kept]
        return data

    def _is_erased_item(self, item: Any, meter: str) -> bool:
        if not isinstance(item, dict) or not item.get("values") or "time" not in item:
            return False
        return self.covers(item.get("meter", meter), parse_time(item["time"]))


def openings(readings: Iterable[tuple[str, int, bytes]], before_us: int) -> dict[str, list[int]]:
    """Of (meter, time, body): the last with each set of counters, unless one has the very time."""
    latest_us: dict[tuple[str, bytes], int] = {}
    for meter, time_us, body in readings:
        counters = series.counters_of(body)
        if counters is None:
            continue
        layout, _ = counters
        is_electric = all(column.startswith(b"1-") for column in layout.split(b","))
        if 0 <= before_us - time_us <= (ELECTRIC_GAP_US if is_electric else OPENING_US):
            latest_us[meter, layout] = max(time_us, latest_us.get((meter, layout), time_us))
    times_by_meter: dict[str, set[int]] = {}
    for (meter, _), time_us in latest_us.items():
        if time_us < before_us:
            times_by_meter.setdefault(meter, set()).add(time_us)
    return {meter: sorted(times) for meter, times in sorted(times_by_meter.items())}
