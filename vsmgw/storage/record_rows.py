"""The rows of a gateway's records that are the same in every store.

They are plain tuples, since some are made before the ack.
"""

from collections.abc import Iterable, Sequence
from typing import Any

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
        quarter_us = quarter_of(time_us)
        if body.startswith(series.LEAD_IN):
            # It is filed under the next quarter-hour, where the nearest is also the last.
            layout, _, numbers = body.partition(b"|")
            quarter_us += QUARTER_US
        elif counters := series.counters_of(body):
            layout, numbers = counters
        else:
            continue
        offset_us = time_us - quarter_us
        rows.append((quarter_us // QUARTER_US, meter, layout, offset_us, numbers, received_day))
    return rows


def lead_in_entries(entries: Iterable[Entry]) -> list[Entry]:
    """For readings that are in the journal already: the last before each quarter-hour."""
    last: dict[tuple[str, int, bytes], Entry] = {}
    for gateway, meter, time_us, body in sorted(entries):
        if lead_in := series.lead_in_body(body):
            layout, _, _ = lead_in.partition(b"|")
            last[meter, quarter_of(time_us), layout] = (gateway, meter, time_us, lead_in)
    return list(last.values())


def dirty_period_rows(entries: Iterable[Entry]) -> set[tuple[str, int]]:
    """Each gateway and start of a minute that the entries fall into."""
    return {(gateway, time_us - time_us % _MINUTE_US) for gateway, _, time_us, _ in entries}


def quarter_values(rows: Iterable[Sequence[Any]]) -> list[series.QuarterValue]:
    """Each row has the quarter-hour, the offset from it, the layout and the numbers."""
    return [
        series.QuarterValue(quarter_us, quarter_us + offset_us, layout + b"|" + numbers)
        for quarter_us, offset_us, layout, numbers in rows
        if not layout.startswith(series.LEAD_IN)
    ]


def lead_ins(rows: Iterable[Sequence[Any]]) -> list[series.QuarterValue]:
    """Of such rows, those that `quarter_values` leaves out. Their bodies are ordinary ones."""
    return quarter_values(
        (quarter_us, offset_us, layout.replace(series.LEAD_IN, b""), numbers)
        for quarter_us, offset_us, layout, numbers in rows
        if layout.startswith(series.LEAD_IN)
    )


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
