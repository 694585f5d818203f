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
from vsmgw.formats.result import Decoded, InvalidError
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
    """Print the readings in a capture of a meter's telegrams.

    The format, such as SML, P1 or JSON, is detected. SML may be binary or hex text.
    A FILE of - is standard input.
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
    printer = _Printer(as_json)
    for decoded in contents:
        printer.show(decoded)
    if not printer.count:
        raise VsmgwError(f"{name} looks like {found.name}, but holds no valid telegram")


class _Printer:
    """Prints readings to standard output, and what was wrong to standard error."""

    def __init__(self, as_json: bool) -> None:
        self.count = 0
        self._as_json = as_json
        self._shown_warnings: set[str] = set()

    def show(self, decoded: Decoded) -> None:
        for problem in decoded.problems:
            _note(f"skipped: {problem.detail}")
        lines = []
        for telegram in decoded.telegrams:
            self.count += 1
            for warning in telegram.warnings:
                self._warn_once(warning)
            reading = to_json(telegram.reading)
            line = msgspec.json.encode(reading) if self._as_json else _table(reading).encode()
            lines.append(line)
        if lines:
            click.echo(b"\n".join(lines))

    def _warn_once(self, warning: str) -> None:
        if warning in self._shown_warnings:
            return
        _note(f"warning: reading {self.count}: {warning}")
        if len(self._shown_warnings) < _MAX_REMEMBERED_WARNINGS:
            self._shown_warnings.add(warning)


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
    return "".join(char if char.isprintable() else " " for char in text)


def _note(message: str) -> None:
    click.echo(_printable(message), err=True)


def _table(reading: dict[str, Any]) -> str:
    serial = f"  serial {_printable(reading['serial'])}" if "serial" in reading else ""
    lines = [f"{reading['time'] or 'no time'}{serial}"]
    for code, item in reading["values"].items():
        time = f"at {item['time']}" if "time" in item else ""
        lines.append(f"  {code:<16} {item['value']:>16} {item['unit'] or '':<5}{time}".rstrip())
    return "\n".join(lines) + "\n"
