"""The rows of a gateway's records that are the same in every store.

They are plain tuples, since some are made before the ack.
"""

from collections.abc import Iterable

from msgspec.structs import astuple

from vsmgw.metering import series
from vsmgw.metering.periods import DAY_US, QUARTER_US, quarter_of
from vsmgw.storage.journal import Entry
from vsmgw.storage.records import RECEIPT_DAYS, Receipt, Result

# In the order of the fields of `Result` (but for its id), `Receipt` and `Line`.
RESULT_COLUMNS = """gateway, profile, start_us, revision, digest, weight, billing, recipient,
    pseudonym, text"""
RECEIPT_COLUMNS = "gateway, recipient, what, first_us, last_us, count"
LINE_COLUMNS = "number, time, event, detail, hash"

MAX_NOTE_CHARS = 500
# Each step of tidying is short, so that commits slip in between.
TIDY_STEP_ROWS = 2000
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


def quarter_value(
    quarter_us: int, offset_us: int, layout: bytes, numbers: bytes
) -> series.QuarterValue:
    return series.QuarterValue(quarter_us, quarter_us + offset_us, layout + b"|" + numbers)


def result_row(result: Result) -> tuple[object, ...]:
    """Its fields without the id, which the store gives it."""
    *fields, _id = astuple(result)
    return tuple(fields)


def receipt_row(receipt: Receipt) -> tuple[object, ...]:
    """Its day, and its fields."""
    return (receipt.first_us // DAY_US, *astuple(receipt))


def receipt_days(now_us: int) -> range:
    """The days whose receipts are kept, counted from 1970."""
    today = now_us // DAY_US
    return range(today - RECEIPT_DAYS, today + 1)
