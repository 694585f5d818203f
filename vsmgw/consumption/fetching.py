"""Reads the readings of one meter that a report needs, page by page.

Of a meter that sends often, only the readings next to each quarter-hour are kept in the end. So
while its readings are all alike, only those are fetched. That hides no break: a counter that
leaves its course is flagged for a quarter of an hour at least, and where a flag or another layout
shows, every reading of those days is fetched after all.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence

from vsmgw.metering import body
from vsmgw.metering.periods import DAY_US, MINUTE_US, QUARTER_US
from vsmgw.storage.scanner import Columns, Scanner

# Enough to tell how often a meter sends, and in which layouts.
_FIRST_PAGE = 200
_PAGE = 20_000
_PROBED_AT_ONCE_US = 4 * DAY_US
# Looking up a mark's two neighbours costs about as much as reading so many readings in a row.
_READINGS_PER_PROBE = 5
# A P1 port shows each value of a sub-meter for at least this long.
_SUB_METER_US = 5 * MINUTE_US


def pages(
    scanner: Scanner, meter: str, marks_us: Sequence[int], from_us: int, to_us: int
) -> Iterator[Columns]:
    """In the order of time. They hold at least the readings on either side of each mark."""
    first = scanner.page(meter, from_us, to_us, _FIRST_PAGE)
    if first.times_us:
        yield first
    if len(first.times_us) < _FIRST_PAGE:
        return
    from_us = first.times_us[-1] + 1
    spacing_us = _probe_spacing_us(first)
    if spacing_us is None:
        yield from _every_reading(scanner, meter, from_us, to_us)
        return
    for start_us in range(from_us, to_us, _PROBED_AT_ONCE_US):
        end_us = min(start_us + _PROBED_AT_ONCE_US, to_us)
        probes_us = _probes_us(marks_us, spacing_us, start_us, end_us)
        page = scanner.neighbours(meter, probes_us, start_us, end_us)
        if not page.times_us:
            continue
        if _is_plain(page, first.layouts[0]):
            yield page
        else:
            yield from _every_reading(scanner, meter, start_us, end_us)


def _every_reading(scanner: Scanner, meter: str, from_us: int, to_us: int) -> Iterator[Columns]:
    while True:
        page = scanner.page(meter, from_us, to_us, _PAGE)
        if page.times_us:
            yield page
        if len(page.times_us) < _PAGE:
            return
        from_us = page.times_us[-1] + 1


def _probe_spacing_us(sample: Columns) -> int | None:
    """None if the meter sends too seldom for probes to pay, or in several layouts."""
    if len(set(sample.layouts)) > 1:
        return None
    has_own_times = any(map(body.has_value_times, sample.rests))
    spacing_us = _SUB_METER_US if has_own_times else QUARTER_US
    interval_us = (sample.times_us[-1] - sample.times_us[0]) / len(sample.times_us)
    return spacing_us if _READINGS_PER_PROBE * interval_us < spacing_us else None


def _probes_us(marks_us: Sequence[int], spacing_us: int, start_us: int, end_us: int) -> list[int]:
    marks = marks_us[bisect_left(marks_us, start_us) : bisect_left(marks_us, end_us)]
    grid = range(start_us + -start_us % spacing_us, end_us, spacing_us)
    return sorted({start_us, *marks, *grid, end_us})


def _is_plain(page: Columns, layout: bytes) -> bool:
    return set(page.layouts) == {layout} and not body.has_status(b"".join(page.rests))
