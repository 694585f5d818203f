"""What a commit's entries add to the records, as the rows that every store writes.

They are plain tuples, since they are made before the ack.
"""

from collections.abc import Iterable

from vsmgw.metering import series
from vsmgw.metering.periods import DAY_US, QUARTER_US, quarter_of
from vsmgw.storage.journal import Entry

MAX_NOTE_CHARS = 500
_MINUTE_US = 60_000_000

# The quarter-hour's number since 1970, the meter, the counters' layout, the reading's offset from
# the quarter-hour, the counters' numbers, and the day on which the reading was received.
QuarterHourRow = tuple[int, str, bytes, int, bytes, int]


def quarter_hour_rows(received_us: int, entries: Iterable[Entry]) -> list[QuarterHourRow]:
    """A row for each entry that has counters."""
    received_day = received_us // DAY_US
    rows = []
    for _, meter, time_us, body in entries:
        if counters := series.counters_of(body):
            layout, numbers = counters
            quarter_us = quarter_of(time_us)
            offset_us = time_us - quarter_us
            rows.append((quarter_us // QUARTER_US, meter, layout, offset_us, numbers, received_day))
    return rows


def dirty_period_rows(entries: Iterable[Entry]) -> set[tuple[str, int]]:
    """Each gateway and start of a minute that the entries fall into."""
    return {(gateway, time_us - time_us % _MINUTE_US) for gateway, _, time_us, _ in entries}
