"""The failure log: versioned JSON Lines, only ever appended to.

A fault is what was done to a service, a failure what a meter saw, and exposure the up-time in
which a failure could have been seen. A failure or fault is written when it is first known, and
again under the same id when it ends, so that a crash of the writer loses neither.
"""

import codecs
import os
from collections.abc import Callable, Iterable
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from vsmgw.errors import InputError, check_version

VERSION = 1

Time = Annotated[datetime, msgspec.Meta(tz=True)]
# The last two are only in a campaign's log of a cluster's parts.
Component = Literal["gateway", "concentrator", "node", "database"]
FailureKind = Literal["unavailable", "slow", "lost", "wrong"]


class _Record(msgspec.Struct, kw_only=True, tag_field="type", tag=str.lower):
    """A subclass's name in lower case is its `type` in the file, so it must not be renamed."""

    v: int = VERSION
    site: str
    component: Component
    host: str
    version: str
    start: Time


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


class Action(_Record, kw_only=True):
    """What the supervisor did: a restart, an alarm, or planned work, which is no failure."""

    kind: str
    planned: bool
    end: Time | None = None
    detail: str = ""


Record = Exposure | Fault | Failure | Action


class _Version(msgspec.Struct):
    v: int


def append(path: Path, record: Record) -> None:
    with path.open("a+b") as file:
        line = msgspec.json.encode(record) + b"\n"
        size = file.tell()
        # After a crash in mid-line, the new record must not be glued to the torn one.
        if size > 0 and os.pread(file.fileno(), 1, size - 1) != b"\n":
            line = b"\n" + line
        file.write(line)
        file.flush()
        os.fsync(file.fileno())


def parse(lines: Iterable[bytes], name: str, warn: Callable[[str], None]) -> list[Record]:
    """The records in order, with only the latest state of each failure and fault."""
    versions = msgspec.json.Decoder(_Version)
    decoder = msgspec.json.Decoder(Record)
    records: dict[object, Record] = {}
    for number, raw in enumerate(lines, 1):
        line = raw.removeprefix(codecs.BOM_UTF8).strip()
        if not line:
            continue
        try:
            check_version(f"{name}, line {number},", versions.decode(line).v, VERSION)
            record = decoder.decode(line)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            if line.startswith(b"{") and "truncated" in str(error):
                warn(f"{name}, line {number}: cut short, as by a crash, and left out")
                continue
            raise InputError(f"{name}, line {number}: not a failure log record: {error}") from None
        key = (type(record), record.id) if isinstance(record, Failure | Fault) else number
        records[key] = record
    return list(records.values())


def read(path: Path, warn: Callable[[str], None] = lambda _: None) -> list[Record]:
    with path.open("rb") as file:
        return parse(file, str(path), warn)
