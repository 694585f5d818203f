"""The span of time that each row's price is for."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import date, datetime, timedelta, tzinfo
from itertools import groupby, pairwise
from typing import NamedTuple

from vsmgw.errors import InputError
from vsmgw.metering.periods import DAY_US, HOUR_US, QUARTER_US, Period, local_date
from vsmgw.metering.times import MICROSECOND, to_us
from vsmgw.sheets import Kind, Record
from vsmgw.site.price_sheet import stamps
from vsmgw.site.price_sheet.options import Options

_ROW_LENGTHS_US = (QUARTER_US, 2 * QUARTER_US, HOUR_US)
_RANGE_MARK = re.compile(r"\s[-\N{EN DASH}]\s|\N{EN DASH}")
_TIMES_OF_DAY = re.compile(r"^(\d{1,2}:\d\d)-(\d{1,2}:\d\d)$")


class _Row(NamedTuple):
    """Its times as they are written: without a zone, unless they name one."""

    number: int
    start: datetime
    end: datetime | None


def _texts(record: Record) -> tuple[str, str]:
    """The start and the end, which may be empty. They are in one cell, or in up to five."""
    day = record["date"].text
    written = _TIMES_OF_DAY.sub(r"\1 - \2", record["time"].text)
    if not written:
        if "time" in record.cells:
            raise InputError(f"row {record.number} has no time")
        written = day
    elif day and re.match(r"\d{1,2}:", written):
        only_date = day.partition(" ")[0] if record["date"].kind is Kind.DATE else day
        written = f"{only_date} {written}"
    start, *rest = _RANGE_MARK.split(written, maxsplit=1)
    end = rest[0] if rest else record["end"].text
    return f"{start} {record['zone'].text}", end and f"{end} {record['end zone'].text}"


def _rows(records: Sequence[Record], day_first: bool | None) -> list[_Row]:
    texts = [_texts(record) for record in records]
    if day_first is None:
        day_first = stamps.is_day_first(text for both in texts for text in both)
    rows = []
    for record, (start_text, end_text) in zip(records, texts, strict=True):
        try:
            if re.search("[ T]24:00", start_text):
                raise InputError("24:00 is an end: each row must say when its price begins")
            start = stamps.parse(start_text.strip(), day_first=day_first)
            end = stamps.parse(end_text, day_first=day_first, after=start) if end_text else None
        except InputError as error:
            raise InputError(f"row {record.number}: {error}") from None
        rows.append(_Row(record.number, start, end))
    return rows


def _instants_us(moment: datetime, zone: tzinfo) -> list[int]:
    """None for a time that the clocks skip, and two for one that they repeat."""
    if moment.tzinfo:
        return [to_us(moment)]
    first_us = to_us(moment.replace(tzinfo=zone))
    second_us = to_us(moment.replace(tzinfo=zone, fold=1))
    return sorted({first_us, second_us}) if first_us <= second_us else []


def _starts_us(rows: Sequence[_Row], zone: tzinfo) -> list[int | None]:
    """A time of the doubled hour must come twice, so that the file's order tells which is which."""
    candidates = [_instants_us(row.start, zone) for row in rows]
    plain_us = [each[0] for each in candidates if len(each) == 1]
    is_rising = plain_us == sorted(plain_us)
    is_in_order = is_rising or plain_us == sorted(plain_us, reverse=True)
    totals = Counter(row.start for row in rows)
    seen: Counter[datetime] = Counter()
    starts_us: list[int | None] = []
    for row, instants_us in zip(rows, candidates, strict=True):
        if len(instants_us) < 2:
            starts_us.append(instants_us[0] if instants_us else None)
            continue
        if totals[row.start] != 2 or not is_in_order:
            raise InputError(
                f"row {row.number}: {row.start} comes twice in {zone}: give it two rows in the "
                "order of time, add offsets, or give --timezone"
            )
        in_file_order = instants_us if is_rising else instants_us[::-1]
        starts_us.append(in_file_order[seen[row.start]])
        seen[row.start] += 1
    return starts_us


def _stated_length_us(row: _Row, end: datetime, start_us: int, zone: tzinfo) -> int:
    lengths_us = [end_us - start_us for end_us in _instants_us(end, zone)]
    if not (row.start.tzinfo and end.tzinfo):
        # Where the clocks change, exchanges write the end as if they did not.
        by_wall: timedelta = end.replace(tzinfo=None) - row.start.replace(tzinfo=None)
        lengths_us.append(by_wall // MICROSECOND)
    length_us = min((each for each in lengths_us if each > 0), default=0)
    if not 0 < length_us <= DAY_US or length_us % QUARTER_US:
        raise InputError(f"row {row.number}: it does not end whole quarter-hours after its start")
    return length_us


def _shortest_step_us(starts_us: Iterable[int]) -> int:
    return min((later - earlier for earlier, later in pairwise(starts_us)), default=0)


def _lengths_by_day_us(starts_us: Sequence[int], zone: tzinfo) -> dict[date, int]:
    """Each day has its own, since exchanges have gone from hours to quarter-hours."""
    in_order_us = sorted(set(starts_us))
    lengths_us = {}
    for day, group in groupby(in_order_us, lambda at: local_date(at, zone)):
        lengths_us[day] = _shortest_step_us(group)
    # A day with too few rows to show its rhythm has that of the file, if that has just one.
    known_us = {_shortest_step_us(in_order_us), *lengths_us.values()}.intersection(_ROW_LENGTHS_US)
    for day, length_us in lengths_us.items():
        if length_us not in _ROW_LENGTHS_US:
            if len(known_us) != 1:
                raise InputError(f"it is unclear how long each price of {day} holds: give --every")
            (lengths_us[day],) = known_us
    return lengths_us


def spans_of(records: Sequence[Record], zone: tzinfo, options: Options) -> list[Period | None]:
    """None for a row whose start the clocks skip."""
    rows = _rows(records, options.is_day_first)
    starts_us = _starts_us(rows, zone)
    for row, start_us in zip(rows, starts_us, strict=True):
        if start_us is not None and start_us % QUARTER_US:
            raise InputError(f"row {row.number}: {row.start} is not on a quarter-hour")
    by_day_us: dict[date, int] = {}
    if not options.row_length_us and any(row.end is None for row in rows):
        by_day_us = _lengths_by_day_us([at for at in starts_us if at is not None], zone)
    spans: list[Period | None] = []
    for row, start_us in zip(rows, starts_us, strict=True):
        if start_us is None:
            spans.append(None)
            continue
        if row.end is not None:
            length_us = _stated_length_us(row, row.end, start_us, zone)
        else:
            length_us = options.row_length_us or by_day_us[local_date(start_us, zone)]
        spans.append(Period(start_us, start_us + length_us))
    return spans
