"""Finds the deliveries and results that concern a range of time, without a look at all of them.

Theory of operation

To find a deleted reading, `verify` must read each delivery that names a time in the range. A
delivery may bring readings of any time, so the table `hours` says for each hour between which ids
its deliveries lie. It does the same for results, by their periods.

The concentrator fills the table in the background, in the order of the ids. So the intake does no
work for it, and what release 0.1.0 has stored is caught up with. Whatever lies past its progress
may concern any hour. The table is derived: if it is emptied, it is filled again.

An hour has a row for each *part* of the ids. So one late reading, or a meter with a wrong clock,
does not make a year's deliveries those of one hour.
"""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import msgspec

from vsmgw.metering.periods import HOUR_US
from vsmgw.metering.times import parse_time
from vsmgw.storage.reading_store import Query

# The tables whose rows are found by their hours. The names are stored.
Source = Literal["deliveries", "results"]

PART_IDS = 4096
# How many rows of a source one step reads at most.
STEP_IDS = 200
# No time has this hour. It stands for what is damaged, and so may be of any hour.
ANY_HOUR = -(1 << 40)
# Nor this one. Its row's `last_id` says how far the table has been filled.
PROGRESS = ANY_HOUR - 1
_LAST_ID = (1 << 63) - 1
# A result's period lies within the start of its text.
HEAD_BYTES = 1024
# A year. Each hour of a period takes a row.
_MAX_PERIOD_HOURS = 366 * 24


class Ids(NamedTuple):
    """From one id up to and with another."""

    first: int
    last: int


ALL_IDS = Ids(-_LAST_ID, _LAST_ID)


class Row(NamedTuple):
    """As it is stored. It widens a row with the same first three values."""

    source: Source
    hour: int
    part: int
    first_id: int
    last_id: int


class _Period(msgspec.Struct, rename={"start": "from", "end": "to"}):
    start: str
    end: str


def period_of(text: bytes) -> tuple[int, int] | None:
    """Of a result, from the start of its text. None if that cannot be read."""
    head, _, _ = text[:HEAD_BYTES].partition(b',"meters":')
    try:
        period = msgspec.json.decode(head + b"}", type=_Period)
        return parse_time(period.start), parse_time(period.end)
    except (ValueError, OverflowError, msgspec.DecodeError, RecursionError):
        return None


def concerns(text: str, query: Query) -> bool:
    """Whether a result's period overlaps the range, or may do so."""
    period = period_of(text[:HEAD_BYTES].encode())
    if period is None:
        return True
    start_us, end_us = period
    return start_us < query.to_us and query.from_us < max(end_us, start_us + 1)


def _hours_of(period: tuple[int, int] | None) -> Iterable[int]:
    if period is None:
        return [ANY_HOUR]
    start_us, end_us = period
    hours = range(start_us // HOUR_US, max(end_us - 1, start_us) // HOUR_US + 1)
    return hours if len(hours) <= _MAX_PERIOD_HOURS else [ANY_HOUR]


def rows_of(source: Source, hours_and_ids: Iterable[tuple[int, int]], last_id: int) -> list[Row]:
    """For one step, which has read up to `last_id`. They are in the order of the table's key."""
    ids: dict[tuple[int, int], list[int]] = {(PROGRESS, 0): [last_id]}
    for hour, id in hours_and_ids:
        ids.setdefault((hour, id // PART_IDS), []).append(id)
    return [Row(source, *key, min(found), max(found)) for key, found in sorted(ids.items())]


def rows_of_results(heads: list[tuple[int, bytes]]) -> list[Row]:
    """From the numbers of one step's results, in order, and the starts of their texts."""
    if not heads:
        return []
    # A town's results have few periods, and only the first and the last of each in a part count.
    numbers: dict[tuple[tuple[int, int] | None, int], list[int]] = {}
    for number, head in heads:
        numbers.setdefault((period_of(head), number // PART_IDS), []).append(number)
    hours_and_ids = (
        (hour, number)
        for (period, _), found in numbers.items()
        for hour in _hours_of(period)
        for number in (found[0], found[-1])
    )
    last_number, _ = heads[-1]
    return rows_of("results", hours_and_ids, last_number)


def begins_part(rows: Iterable[Row], after: int) -> bool:
    """Whether a step from this progress has reached a new part, which is the time to tidy up."""
    return any(row.part > after // PART_IDS for row in rows)


def hours_in(query: Query) -> tuple[int, int]:
    """The first and the last."""
    return query.from_us // HOUR_US, (query.to_us - 1) // HOUR_US


def ids_to_read(rows: Iterable[tuple[int, int, int]]) -> list[Ids]:
    """The ranges that these rows name, and all past the progress, merged and in order.

    Each row is (hour, first id, last id). Those of ANY_HOUR and PROGRESS must be among them.
    """
    progress = 0
    found = []
    for hour, first_id, last_id in rows:
        if hour == PROGRESS:
            progress = last_id
        else:
            found.append(Ids(first_id, last_id))
    found.append(Ids(progress + 1, _LAST_ID))
    merged: list[Ids] = []
    for ids in sorted(found):
        if merged and ids.first - 1 <= merged[-1].last:
            merged[-1] = Ids(merged[-1].first, max(merged[-1].last, ids.last))
        else:
            merged.append(ids)
    return merged
