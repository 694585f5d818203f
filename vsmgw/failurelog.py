"""The failure log: versioned JSON Lines, only ever appended to.

A fault is what was done to a service, a failure what a meter saw, and exposure the up-time in
which a failure could have been seen. A failure or fault is written when it is first known, and
again under the same id when it ends, so that a crash of the writer loses neither.

The system's clock may be stepped, so a writer measures in steady time, which follows the monotonic
clock. It writes all times of a record as the system's clock shows them at that moment, and notes
the difference in `clock_offset_s`. So the lengths within a record are true as they stand, and
`at_offset(record, 0)` puts different records on one line of time.
"""

import codecs
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Annotated, Literal, TypeVar

import msgspec

from vsmgw import files
from vsmgw.errors import InputError, check_version

VERSION = 1
# Some hundred records.
_TAIL_BYTES = 1 << 16
# A power loss leaves NULs where a file had grown, but its content was not yet on the disk.
_NULS = re.compile(rb"\0+")
_BEFORE_A_RECORD = re.compile(rb'(?=\{"type":")')

Time = Annotated[datetime, msgspec.Meta(tz=True)]
# The last two are only in a campaign's log of a cluster's parts.
Component = Literal["gateway", "concentrator", "node", "database"]
FailureKind = Literal["unavailable", "slow", "lost", "wrong"]
# Failures of these kinds harm data. They take no time, and no repair undoes them.
DATA_KINDS = ("lost", "wrong")
# An action during which other replicas serve, so that the service does not stop.
REJUVENATE_REPLICA = "rejuvenate_replica"
# The `version` of a service that has never answered.
UNKNOWN_LABEL = "unknown"


class _Record(msgspec.Struct, kw_only=True, tag_field="type", tag=str.lower):
    """A subclass's name in lower case is its `type` in the file, so it must not be renamed."""

    v: int = VERSION
    site: str
    component: Component
    host: str
    version: str
    start: Time
    clock_offset_s: int = 0
    # Which run of `vsmgw observe` wrote it, if one did.
    observer: str | None = None


class Exposure(_Record, kw_only=True):
    """One stretch of one host's up-time."""

    end: Time


class Fault(_Record, kw_only=True):
    """What a campaign did to a service."""

    id: str
    kind: str
    end: Time | None = None
    # What showed that the fault took effect; None if nothing did.
    effect: str | None = None


class Failure(_Record, kw_only=True):
    """One outage of one host, however many gateways it serves."""

    id: str
    kind: FailureKind
    injected: bool
    gateways: int
    detected: Time
    acted: Time | None = None
    recovered: Time | None = None
    fault: str | None = None
    detail: str = ""
    # Until when its observer saw it last. Without `recovered`, nothing is known of what followed.
    last_seen: Time | None = None
    # The service was down when its observer began to watch, so the outage may have begun earlier.
    found_down: bool = False


class Action(_Record, kw_only=True):
    """What the supervisor did: a restart, an alarm, or planned work, which is no failure."""

    kind: str
    planned: bool
    end: Time | None = None
    detail: str = ""


Record = Exposure | Fault | Failure | Action
R = TypeVar("R", bound=Record)


class _Version(msgspec.Struct):
    v: int


_VERSIONS = msgspec.json.Decoder(_Version)
_RECORDS = msgspec.json.Decoder(Record)
_UNREADABLE = (msgspec.DecodeError, UnicodeError, RecursionError)


def times_of(record: Record) -> dict[str, datetime]:
    fields = msgspec.structs.asdict(record)
    return {name: value for name, value in fields.items() if isinstance(value, datetime)}


def latest_time_of(record: Record) -> datetime:
    return max(times_of(record).values())


def at_offset(record: R, offset_s: int) -> R:
    """The record by a clock that is so far ahead of steady time."""
    if offset_s == record.clock_offset_s:
        return record
    shift = timedelta(seconds=offset_s - record.clock_offset_s)
    times = {name: moment + shift for name, moment in times_of(record).items()}
    return msgspec.structs.replace(record, clock_offset_s=offset_s, **times)


def key_of(record: Record) -> str:
    """What stays the same while a record is written again with a later end."""
    kind = type(record).__name__.lower()
    if isinstance(record, Failure | Fault):
        return f"{kind} {record.id}"
    start = at_offset(record, 0).start.isoformat()
    return f"{kind} {record.observer} {record.host} {start}"


def append(path: Path, record: Record) -> None:
    with files.open_for_more_lines(path) as file:
        file.write(msgspec.json.encode(record) + b"\n")
        file.flush()
        os.fsync(file.fileno())


def _decode(text: bytes, place: str) -> Record:
    check_version(f"{place},", _VERSIONS.decode(text).v, VERSION)
    record: Record = _RECORDS.decode(text)
    try:
        at_offset(record, 0)
    except OverflowError:
        raise msgspec.ValidationError("`clock_offset_s` is out of range") from None
    return record


def _whole_records(damaged_line: bytes, place: str) -> Iterator[Record]:
    for part in _NULS.split(damaged_line):
        for piece in _BEFORE_A_RECORD.split(part):
            with suppress(*_UNREADABLE):
                yield _decode(piece, place)


def _parse_line(line: bytes, place: str, warn: Callable[[str], None]) -> list[Record]:
    """What a crash can leave is passed over with a warning. Anything else is an error."""
    try:
        return [_decode(line, place)]
    except _UNREADABLE as error:
        problem = str(error)
    saved = list(_whole_records(line, place))
    if nuls := line.count(0):
        warn(f"{place}: {nuls:,} NUL bytes, as a power loss leaves, and what they cut are left out")
    elif line.startswith(b"{") and (saved or "truncated" in problem):
        warn(f"{place}: cut short, as by a crash, and left out")
    else:
        raise InputError(f"{place}: not a failure log record: {problem}")
    return saved


def parse(lines: Iterable[bytes], name: str, warn: Callable[[str], None]) -> list[Record]:
    """The records in order, with only the latest state of each failure and fault."""
    records: dict[object, Record] = {}
    for number, raw in enumerate(lines, 1):
        line = raw.removeprefix(codecs.BOM_UTF8).strip()
        if not line:
            continue
        for record in _parse_line(line, f"{name}, line {number}", warn):
            key = (type(record), record.id) if isinstance(record, Failure | Fault) else len(records)
            records[key] = record
    return list(records.values())


def read(path: Path, warn: Callable[[str], None] = lambda _: None) -> list[Record]:
    with path.open("rb") as file:
        return parse(file, str(path), warn)


def read_tail(path: Path) -> list[Record]:
    """The last records as they were written. Whatever cannot be read is passed over."""
    try:
        with path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(0, size - _TAIL_BYTES))
            lines = file.read(_TAIL_BYTES).splitlines()
    except OSError:
        return []
    records: list[Record] = []
    for line in lines:
        with suppress(InputError):
            records += _whole_records(line, str(path))
    return records
