"""Quarter-hour values of a sub-meter on a P1 port, which the series does not keep.

Its values have times of their own, and are repeated in every telegram until the next one comes. So
a few looks into the journal near each edge of a chart are enough, however often the meter sends.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise

from vsmgw.gateway.han.household import Household
from vsmgw.metering import body, serials
from vsmgw.metering.periods import DAY_US, MINUTE_US, quarter_of
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.series import QuarterValue

# A port shows a sub-meter's value some minutes after it was taken.
_DELAYS_US = (0, 2 * MINUTE_US, 10 * MINUTE_US)
# The household's other meters may send far more often.
_PAGE_SIZES = (8, 1000)


def values_in(readings: Iterable[Reading], code: str) -> list[QuarterValue]:
    found = []
    for reading in readings:
        if item := serials.values_of_expected(reading).get(code):
            time_us = item.time_us or reading.time_us or 0
            alone = Reading(
                time_us, {code: Value(item.value, item.unit)}, reading.sub_serials.get(code)
            )
            found.append(QuarterValue(quarter_of(time_us), time_us, body.pack(alone)))
    return found


async def _first_value(
    household: Household, meter: str, code: str, from_us: int, to_us: int
) -> QuarterValue | None:
    for size in _PAGE_SIZES:
        entries = await household.history((from_us, ""), to_us, size)
        for _, name, time_us, data in entries:
            if name == meter and (found := values_in([body.unpack(time_us, data)], code)):
                return found[0]
        if len(entries) < size:
            break
    return None


async def values_near(
    household: Household, meter: str, code: str, edges: Sequence[int]
) -> list[QuarterValue]:
    """Those that are nearest to these times, as far as the journal still has readings."""
    values = []
    for edge_us, next_us in pairwise([*edges, edges[-1] + DAY_US]):
        for delay_us in _DELAYS_US:
            value = await _first_value(household, meter, code, edge_us + delay_us, next_us)
            if value is None:
                break
            values.append(value)
            if value.quarter_us >= edge_us:
                break
    return values
