"""A meter's main counters: those that its display shows first, and that a household asks for."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from vsmgw.metering import channels, media, series
from vsmgw.metering.media import Medium
from vsmgw.metering.reading import Reading, Value

# Of each row, the first code that a meter sends. A heat meter's volume says nothing of its use.
_MAIN_CODES = (
    (series.IMPORTED,),
    ("6-0:1.0.0",),
    ("5-0:1.0.0",),
    ("7-0:3.2.0", "7-0:3.1.0", "7-0:3.0.0", "7-0:1.2.0", "7-0:1.1.0", "7-0:1.0.0"),
    ("8-0:1.0.0",),
    ("9-0:1.0.0",),
    ("4-0:1.0.0",),
)


class Total(NamedTuple):
    """One main counter. Its values are in the order of time, and each has its time."""

    code: str
    medium: Medium
    values: list[Value]


def main_codes(sent: Collection[str]) -> list[str]:
    """Of a meter that sends these codes, without its sub-meters."""
    channel = channels.stand_in(sent)
    found = []
    for row in _MAIN_CODES:
        available = [
            code for code in row if series.codes_adding_up(sent, channels.as_sent(code, channel))
        ]
        found += available[:1]
    return found


def totals_of(readings: Sequence[Reading]) -> list[Total]:
    """With feed-in and sub-meters. Takes one meter's readings in the order of time."""
    serial = next((each.serial for each in reversed(readings) if each.serial), None)
    # The meter before a swap may have had other codes.
    readings = [each for each in readings if each.serial in (serial, None)]
    sent = {code for reading in readings for code in reading.values}
    channel = channels.stand_in(sent)
    numbers = {code: item.value for each in readings for code, item in each.values.items()}
    found = []
    for code in (*main_codes(sent), series.EXPORTED, *sorted(filter(media.is_sub_meter, sent))):
        part_codes = series.codes_adding_up(sent, channels.as_sent(code, channel))
        values = _sums(readings, part_codes)
        if values and (medium := media.medium_of(code, values[-1].unit, numbers)):
            found.append(Total(code, medium, values))
    return found


def _sums(readings: Iterable[Reading], part_codes: Sequence[str]) -> list[Value]:
    """Some readers send each register as a reading of its own, so each one's latest counts."""
    latest: dict[str, Value] = {}
    sums: dict[int | None, Value] = {}
    for reading in readings:
        values = reading.plausible_values()
        fresh = {code: values[code] for code in part_codes if code in values}
        latest |= fresh
        if fresh and len(latest) == len(part_codes):
            some = next(iter(fresh.values()))
            time_us = some.time_us or reading.time_us
            amount = series.total(part.value for part in latest.values())
            sums[time_us] = Value(amount, some.unit, time_us)
    return list(sums.values())
