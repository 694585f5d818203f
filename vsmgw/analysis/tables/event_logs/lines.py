"""Lines of text that begin with a time."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from vsmgw.analysis.tables import dates
from vsmgw.analysis.tables.grid import Grid
from vsmgw.analysis.tables.options import Bound, TableOptions
from vsmgw.analysis.tables.state_words import CHECK_WORDS, FAILED_WORDS
from vsmgw.analysis.tables.table import rows_named
from vsmgw.errors import InputError

_CLOCK = r"\d\d:\d\d:\d\d(?:[.,]\d+)?"
# Two words or more must follow, and no delimiter, or the line is a row of a table.
_TEXT = r"\]?:? +(?![AP]M\b|UTC\b)(?P<text>(?![\d.,]+\s)[^\s,;|]+ +[^\s,;|].*)"
_DATED = re.compile(
    rf"\[?(?:[A-Z][a-z]{{2}} )?(?P<time>\d{{4}}-\d\d-\d\d[T ]{_CLOCK}"
    rf"(?:Z| ?[-+]\d\d:?\d\d| UTC| CES?T)?){_TEXT}"
)
# As syslog and journalctl write by default.
_WITHOUT_YEAR = re.compile(rf"(?P<time>[^\W\d]{{3,5}}\.? +\d\d? {_CLOCK}){_TEXT}")
# journalctl's own remarks, comments, and a command that was copied with its output.
_PREAMBLE = ("--", "#", "$", "Hint:")
# As in `no error` and `12 passed, 0 failed`.
_DENIALS = CHECK_WORDS | {"no", "without", "0", "0.0", "false", "none", "null", "nil"}
_LEAP_YEAR = 2000
# Clocks are set back, and hosts disagree. Only a longer step back means a new year.
_SLACK = timedelta(days=2)


class Line(NamedTuple):
    """One line of a log."""

    number: int
    time: str
    text: str


def timed_lines(text: str, options: TableOptions, notes: list[str]) -> list[Line]:
    """Empty if the text does not open with such a line."""
    opening = (line.strip() for line in text[:10_000].splitlines() if not line.startswith(" "))
    first = next((line for line in opening if line and not line.startswith(_PREAMBLE)), "")
    pattern = next((each for each in (_DATED, _WITHOUT_YEAR) if each.match(first)), None)
    if pattern is None:
        return []
    lines = []
    others = []
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        if match := pattern.match(line):
            lines.append(Line(number, match["time"], match["text"].strip()))
        elif short := re.match(pattern.pattern.removesuffix(_TEXT), line):
            lines.append(Line(number, short["time"], line[short.end() :].strip(" ]:")))
        elif line.strip():
            others.append(number)
    if others:
        notes.append(f"Left out, as they do not begin with a time: {rows_named(others)}.")
    return lines if pattern is _DATED else _with_years(lines, options, notes)


def message_grid(lines: list[Line]) -> Grid:
    """Lines count without a filter if all tell of a failure and differ only in their numbers."""
    forms = {re.sub(r"\b\w*\d\w*", "", line.text) for line in lines}
    all_failed = len(forms) == 1 and all(_tells_of_a_failure(line.text) for line in lines)
    event = "failed" if all_failed else "unknown"
    rows = ((line.number, [line.time, event, line.text]) for line in lines)
    notes = [f"Every line is like {lines[0].text[:80]!r}."] if all_failed else []
    names = ["time", "event", "message"]
    return Grid(rows, names=names, kind_columns=("event", "message"), notes=notes)


def _tells_of_a_failure(text: str) -> bool:
    words = set(re.findall(r"\w+(?:\.\d+)*", text.casefold()))
    return bool(words & FAILED_WORDS) and words.isdisjoint(_DENIALS)


def _with_years(lines: list[Line], options: TableOptions, notes: list[str]) -> list[Line]:
    moments = [_in_leap_year(line) for line in lines]
    # The newest line may come first. The right direction needs the fewest turns of the year.
    forwards = _turns(moments)
    backwards = _turns(moments[::-1])[::-1]
    turns = min(forwards, backwards, key=lambda each: _span(moments, each))
    dated = sorted(zip(turns, moments, strict=True))
    first_year = _first_year(dated, options)
    if first_year is None:
        leap_days = [turn for turn, moment in dated if (moment.month, moment.day) == (2, 29)]
        first_year = _LEAP_YEAR - leap_days[0] if leap_days else _LEAP_YEAR + 1
        notes.append("The lines have no year. To settle leap days, give --start as a date.")
    else:
        notes.append(f"The lines have no year, so the first was taken to be of {first_year}.")
    return [
        line._replace(time=f"{first_year + turn:04}{moment.isoformat()[4:]}")
        for line, turn, moment in zip(lines, turns, moments, strict=True)
    ]


def _in_leap_year(line: Line) -> datetime:
    month, day, clock = line.time.split()
    try:
        return dates.moment(f"{day} {month} {_LEAP_YEAR} {clock}", None)
    except ValueError:
        raise InputError(f"line {line.number}: {line.time!r} is no valid date") from None


def _turns(moments: list[datetime]) -> list[int]:
    """For each moment, how often the year has turned since the first."""
    turns = [0]
    for before, moment in pairwise(moments):
        turns.append(turns[-1] + 1 if moment < before - _SLACK else turns[-1])
    return turns


def _span(moments: list[datetime], turns: list[int]) -> timedelta:
    return abs(moments[-1] - moments[0] + timedelta(days=366) * (turns[-1] - turns[0]))


def _first_year(dated: list[tuple[int, datetime]], options: TableOptions) -> int | None:
    """The year that puts the lines around or just after --start, or else just before --end."""
    _, first = dated[0]
    turns, last = dated[-1]
    if start := _date_of(options.start, options):
        day = start.replace(year=_LEAP_YEAR)
        if first < day - _SLACK:
            return start.year if turns or day <= last else start.year + 1
        began_the_year_before = turns == 1 and day <= last < first - _SLACK
        return start.year - 1 if began_the_year_before else start.year
    if end := _date_of(options.end, options):
        is_year_before = last > end.replace(year=_LEAP_YEAR) + _SLACK
        return (end.year - 1 if is_year_before else end.year) - turns
    return None


def _date_of(bound: Bound | None, options: TableOptions) -> datetime | None:
    with suppress(ValueError):
        return dates.moment(str(bound), options.date_order).replace(tzinfo=None)
    return None
