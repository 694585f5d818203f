"""Packs and unpacks one result's text. The package's docstring has the format."""

import re
from contextlib import suppress
from functools import lru_cache

from vsmgw.errors import check_version
from vsmgw.metering.periods import QUARTER_US
from vsmgw.metering.times import format_time, parse_time
from vsmgw.protocol.wire import MAX_REQUEST_BYTES

VERSION = 1
# A result that would shrink less stays as it was signed, which any release can verify.
_LARGEST_SHARE = 0.75
_LEAST_SAVED_CHARS = 1000

_END = re.compile(r',"packed":([0-9]{1,9})\}\Z')
_END_CHARS = 20
_TIME = r"[0-9T:.-]{19,26}Z"
_MISSING = '","status":"missing","values":{}'
# Only a profile that interpolates gives its rows a quality.
_MISSING_REST = rf'{re.escape(_MISSING)}(?:,"quality":"missing")?'
_MISSING_ROW = rf'\{{"time":"{_TIME}{_MISSING_REST}\}}'
_MISSING_RUN = re.compile(
    rf'\{{"time":"(?P<time>{_TIME})(?P<rest>{_MISSING_REST})\}}(?:,{_MISSING_ROW})++'
)
_MISSING_STAND_IN = re.compile(
    rf'\{{"time":"({_TIME})({_MISSING_REST}),"quarter_hours":([0-9]{{1,9}})\}}'
)
# What a revision can share with the next: rows of readings, and gaps. Their order numbers them.
_ROW = re.compile(
    rf'\{{"time":"(?P<time>{_TIME})","status":"\w+",'
    r'"values":\{(?:[^{}]++|\{[^{}]*+\})*+\}[^{}]*+\}'
    rf'|\{{"from":"(?P<from>{_TIME})","to":"(?P<to>{_TIME})","cause":[^{{}}]*+\}}'
)
_SAME_AS = ',"same_as":['
_SHARED_STAND_IN = re.compile(
    rf'\{{"(?:time|from)":"{_TIME}",[^{{}}]*"in_next_revision",(?:"values":\{{\}}|"register":null)'
    r',"same_as":\[([0-9]{1,9}),([0-9]{1,9})\]\}'
)
# A day's runs recur in every meter's result. Longer ones would make the cache large.
_LONGEST_CACHED_RUN = 100


def is_packed(text: str) -> bool:
    return _END.search(text[-_END_CHARS:]) is not None


def rests_on_next(stored: str) -> bool:
    """Whether it takes the next revision to unpack it."""
    return is_packed(stored) and _SAME_AS in stored


def _missing_rows(first_time: str, rest: str, count: int) -> str:
    first_us = parse_time(first_time)
    times_us = range(first_us, first_us + count * QUARTER_US, QUARTER_US)
    return ",".join(f'{{"time":"{format_time(time_us)}{rest}}}' for time_us in times_us)


_cached_missing_rows = lru_cache(256)(_missing_rows)


def _missing_run(first_time: str, rest: str, count: int) -> str:
    if count <= _LONGEST_CACHED_RUN:
        return _cached_missing_rows(first_time, rest, count)
    return _missing_rows(first_time, rest, count)


def _missing_stand_in(run: re.Match[str]) -> str:
    rows = run[0]
    first_time = run["time"]
    rest = run["rest"]
    count = rows.count(_MISSING)
    if rows != _missing_run(first_time, rest, count):
        return rows
    return f'{{"time":"{first_time}{rest},"quarter_hours":{count}}}'


def _shared_stand_in(run: list[re.Match[str]], place: int) -> str:
    first = run[0]
    if first["time"]:
        head = f'"time":"{first["time"]}","status":"in_next_revision","values":{{}}'
    else:
        span = f'"from":"{first["from"]}","to":"{run[-1]["to"]}"'
        head = f'{span},"cause":"in_next_revision","register":null'
    return f"{{{head}{_SAME_AS}{place},{len(run)}]}}"


def _rows_of(text: str) -> list[str]:
    return [row[0] for row in _ROW.finditer(text)]


def _shared_run(
    text: str, rows: list[re.Match[str]], start: int, next_rows: list[str], place: int
) -> list[re.Match[str]]:
    """The neighbouring rows from `start` on that the next revision has from `place` on."""
    run = [rows[start]]
    while start + len(run) < len(rows) and place + len(run) < len(next_rows):
        row = rows[start + len(run)]
        is_neighbour = text[run[-1].end() : row.start()] == ","
        if not is_neighbour or row[0] != next_rows[place + len(run)]:
            break
        run.append(row)
    return run


def _without_shared_rows(text: str, next_text: str) -> str:
    next_rows = _rows_of(next_text)
    places: dict[str, int] = {}
    for place, row_text in enumerate(next_rows):
        places.setdefault(row_text, place)
    rows = list(_ROW.finditer(text))
    pieces = []
    copied_upto = 0
    index = 0
    while index < len(rows):
        row = rows[index]
        # Missing rows have a stand-in that needs no other revision.
        if row[0] not in places or _MISSING in row[0]:
            index += 1
            continue
        run = _shared_run(text, rows, index, next_rows, places[row[0]])
        pieces.append(text[copied_upto : row.start()])
        pieces.append(_shared_stand_in(run, places[row[0]]))
        copied_upto = run[-1].end()
        index += len(run)
    pieces.append(text[copied_upto:])
    return "".join(pieces)


def pack(text: str, next_text: str | None = None) -> str:
    """What to store for a signed text. `next_text` is that of the next revision, as signed."""
    if len(text) < _LEAST_SAVED_CHARS or not text.endswith("}"):
        return text
    with suppress(ValueError, OverflowError):
        shorter = text if next_text is None else _without_shared_rows(text, next_text)
        shorter = _MISSING_RUN.sub(_missing_stand_in, shorter)
        packed = f'{shorter.removesuffix("}")},"packed":{VERSION}}}'
        longest = min(len(text) * _LARGEST_SHARE, len(text) - _LEAST_SAVED_CHARS)
        if len(packed) <= longest and unpack(packed, next_text) == text:
            return packed
    return text


def unpack(stored: str, next_text: str | None = None) -> str:
    """The text as it was signed. Raises ValueError if it is damaged, or lacks its `next_text`."""
    end = _END.search(stored[-_END_CHARS:])
    if end is None:
        return stored
    check_version("a packed result", int(end[1]), VERSION)
    text = stored.removesuffix(end[0]) + "}"
    # No result was larger when it came, so a count that says otherwise is damage.
    room_chars = MAX_REQUEST_BYTES

    def take_room(chars: int) -> None:
        nonlocal room_chars
        room_chars -= chars
        if room_chars < 0:
            raise ValueError("it stands for more rows than a result can have")

    def missing_rows(stand_in: re.Match[str]) -> str:
        first_time, rest, digits = stand_in.groups()
        count = int(digits)
        take_room(count * len(first_time + rest))
        try:
            return _missing_run(first_time, rest, count)
        except OverflowError:
            raise ValueError("its missing rows lie beyond the calendar") from None

    def shared_rows(stand_in: re.Match[str]) -> str:
        place = int(stand_in[1])
        end_place = place + int(stand_in[2])
        if end_place > len(next_rows):
            raise ValueError("the next revision lacks rows that it shares")
        rows = ",".join(next_rows[place:end_place])
        take_room(len(rows))
        return rows

    text = _MISSING_STAND_IN.sub(missing_rows, text)
    if _SAME_AS not in stored:
        return text
    next_rows = _rows_of(next_text or "")
    return _SHARED_STAND_IN.sub(shared_rows, text)
