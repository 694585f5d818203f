"""`vsmgw decode`: print the readings in a capture."""

import sys
from collections.abc import Iterator
from contextlib import nullcontext
from io import BufferedIOBase
from pathlib import Path
from typing import Any, cast
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import click
import msgspec

from vsmgw.cli.common import map_option
from vsmgw.errors import InputError, VsmgwError
from vsmgw.formats import capture
from vsmgw.formats.firmware import Target
from vsmgw.formats.format import MeterContext
from vsmgw.formats.result import InvalidError
from vsmgw.metering.reading import to_json

_CHUNK_BYTES = 1 << 16
# A meter repeats its faults in every telegram, so each warning is shown once.
_MAX_REMEMBERED_WARNINGS = 1000


@click.command("decode")
@click.argument("file")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON reading a line.")
@click.option(
    "--tz",
    default="Europe/Berlin",
    show_default=True,
    metavar="ZONE",
    help="The time zone of local times in telegrams.",
)
@map_option
def command(file: str, as_json: bool, tz: str, keys: dict[str, Target]) -> None:
    """Print the readings in a capture of SML, P1 or JSON.

    The format is detected. SML may be binary or hex text, and a FILE of - is standard input.
    With --map, JSON is read as Tasmota's messages.
    Problems go to standard error. The exit code is 1 if no telegram is valid.

    \b
    Example:
      vsmgw decode meter.bin
      vsmgw decode p1.txt --json --tz Europe/Amsterdam
    """
    meter = MeterContext(zone=_zone(tz))
    name = "standard input" if file == "-" else file
    try:
        found, contents = capture.read(_chunks(file, name), meter, keys)
    except InvalidError as error:
        raise InputError(f"{name}: {error}") from None
    count = 0
    shown: set[str] = set()
    for decoded in contents:
        for problem in decoded.problems:
            _note(f"skipped: {problem.detail}")
        lines = []
        for telegram in decoded.telegrams:
            count += 1
            for warning in telegram.warnings:
                if warning not in shown:
                    _note(f"warning: reading {count}: {warning}")
                    if len(shown) < _MAX_REMEMBERED_WARNINGS:
                        shown.add(warning)
            reading = to_json(telegram.reading)
            lines.append(msgspec.json.encode(reading) if as_json else _table(reading).encode())
        if lines:
            click.echo(b"\n".join(lines))
    if not count:
        raise VsmgwError(f"{name} looks like {found.name}, but holds no valid telegram")


def _zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"--tz: {name!r} is not a time zone like Europe/Berlin") from None


def _chunks(file: str, name: str) -> Iterator[bytes]:
    """Whatever has arrived, so that readings from a pipe or a serial port show at once."""
    try:
        with nullcontext(sys.stdin.buffer) if file == "-" else Path(file).open("rb") as stream:
            while chunk := cast(BufferedIOBase, stream).read1(_CHUNK_BYTES):
                yield chunk
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _note(message: str) -> None:
    click.echo(_printable(message), err=True)


def _table(reading: dict[str, Any]) -> str:
    serial = f"  serial {_printable(reading['serial'])}" if "serial" in reading else ""
    lines = [f"{reading['time'] or 'no time'}{serial}"]
    for code, item in reading["values"].items():
        time = f"at {item['time']}" if "time" in item else ""
        lines.append(f"  {code:<16} {item['value']:>16} {item['unit'] or '':<5}{time}".rstrip())
    return "\n".join(lines) + "\n"
