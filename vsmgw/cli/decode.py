"""`vsmgw decode`: print the readings in a capture."""

import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from io import BufferedIOBase
from pathlib import Path
from typing import Any, TypeVar, cast
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import click
import msgspec

from vsmgw.cli.common import map_option
from vsmgw.errors import InputError, VsmgwError
from vsmgw.formats import JSON, capture
from vsmgw.formats.firmware import Target
from vsmgw.formats.format import MeterContext, MeterKeys
from vsmgw.formats.keys import parse_key
from vsmgw.formats.result import Decoded, InvalidError, Problem
from vsmgw.formats.settings import parse_energy_unit, parse_radio_id
from vsmgw.metering.reading import to_json

_CHUNK_BYTES = 1 << 16
# A meter repeats its faults in every telegram, so each is shown once.
_MAX_REMEMBERED_NOTES = 1000
# A clock that was never set starts from the first day of 1970 or 2000, in some zone.
_FACTORY_TIMES_US = (0, 946_684_800_000_000)
_DAY_US = 86_400_000_000
_NUMBER_OF_BYTES = re.compile(r"\A\d+ (?=bytes)")
# In the order of what helps most. A key that opens a message, but for its MAC, is nearly right.
_KEY_ADVICE = {
    "bad_mac": "bad MAC; check --aes-key, and for DLMS and P1 --auth-key",
    "wrong_key": "wrong key; check --aes-key",
    "no_key": "no key; give the meter's key with --aes-key",
}
_ADVICE_WITH_AES_KEY = {"no_key": "no authentication key; give it with --auth-key"}

_Parsed = TypeVar("_Parsed")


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
@click.option(
    "--aes-key",
    metavar="HEX",
    envvar="VSMGW_AES_KEY",
    show_envvar=True,
    help="The meter's key, 32 hex digits.",
)
@click.option(
    "--auth-key",
    metavar="HEX",
    envvar="VSMGW_AUTH_KEY",
    show_envvar=True,
    help="The authentication key of DLMS and encrypted P1.",
)
@click.option(
    "--energy-unit", metavar="UNIT", help="Wh, kWh or MWh, for energy that comes without a unit."
)
@click.option("--radio-id", metavar="ID", help="Read only the M-Bus meter with these 8 digits.")
@map_option
def command(
    file: str,
    as_json: bool,
    tz: str,
    aes_key: str | None,
    auth_key: str | None,
    energy_unit: str | None,
    radio_id: str | None,
    keys: dict[str, Target],
) -> None:
    """Print the readings in a capture of a meter's telegrams.

    The format is detected: SML, P1, M-Bus, DLMS or JSON. The capture may be binary, hex text,
    a dump, or lines pasted from a console.
    A FILE of - is standard input.
    With --map, JSON is read as Tasmota's messages.
    Problems go to standard error. The exit code is 1 if no telegram is valid.

    \b
    Example:
      vsmgw decode meter.bin
      vsmgw decode p1.txt --json --tz Europe/Amsterdam
      vsmgw decode radio.hex --aes-key 000102030405060708090A0B0C0D0E0F
    """
    meter = MeterContext(
        zone=_zone(tz),
        keys=_meter_keys(aes_key, auth_key),
        energy_unit=_parsed("--energy-unit", parse_energy_unit, energy_unit),
        radio_id=_parsed("--radio-id", parse_radio_id, radio_id),
    )
    name = "standard input" if file == "-" else file
    try:
        found, contents = capture.read(_chunks(file, name), meter, keys)
    except InvalidError as error:
        raise InputError(f"{name}: {error}") from None
    printer = _Printer(as_json, has_meters_clock=found is not JSON)
    try:
        for decoded in contents:
            printer.show(decoded)
    finally:
        printer.count_repeats()
    if printer.count:
        return
    advice_by_cause = _KEY_ADVICE | _ADVICE_WITH_AES_KEY if meter.keys else _KEY_ADVICE
    for cause, advice in advice_by_cause.items():
        if cause in printer.causes:
            raise VsmgwError(f"{name} holds encrypted {found.name}: {advice} ({cause})")
    raise VsmgwError(f"{name} looks like {found.name}, but holds no valid telegram")


class _Printer:
    """Prints readings to standard output, and what was wrong to standard error."""

    def __init__(self, as_json: bool, *, has_meters_clock: bool) -> None:
        self.count = 0
        self.causes: set[str] = set()
        self._as_json = as_json
        # A time in JSON is what its writer meant, however early it is.
        self._has_meters_clock = has_meters_clock
        self._problems: Counter[str] = Counter()
        self._shown_warnings: set[str] = set()

    def show(self, decoded: Decoded) -> None:
        for problem in decoded.problems:
            self._report_once(problem)
        lines = []
        for telegram in decoded.telegrams:
            self.count += 1
            for warning in telegram.warnings:
                self._warn_once(warning)
            reading = to_json(telegram.reading)
            if self._has_meters_clock and _is_factory_time(telegram.reading.time_us):
                self._warn_once("its time is left out: the meter's clock has not been set")
                reading["time"] = None
            line = msgspec.json.encode(reading) if self._as_json else _table(reading).encode()
            lines.append(line)
        if lines:
            click.echo(b"\n".join(lines))

    def count_repeats(self) -> None:
        for kind, count in self._problems.items():
            if count > 1:
                _note(f"skipped {count} times in all: {kind}")

    def _report_once(self, problem: Problem) -> None:
        self.causes.add(problem.cause)
        kind = _NUMBER_OF_BYTES.sub("", problem.detail)
        if kind in self._problems:
            self._problems[kind] += 1
            return
        _note(f"skipped: {problem.detail}")
        if len(self._problems) < _MAX_REMEMBERED_NOTES:
            self._problems[kind] = 1

    def _warn_once(self, warning: str) -> None:
        if warning in self._shown_warnings:
            return
        _note(f"warning: reading {self.count}: {warning}")
        if len(self._shown_warnings) < _MAX_REMEMBERED_NOTES:
            self._shown_warnings.add(warning)


def _is_factory_time(time_us: int | None) -> bool:
    if time_us is None:
        return False
    return any(abs(time_us - start_us) < _DAY_US for start_us in _FACTORY_TIMES_US)


def _parsed(option: str, parse: Callable[[str], _Parsed], text: str | None) -> _Parsed | None:
    try:
        return None if text is None else parse(text)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def _meter_keys(aes_text: str | None, auth_text: str | None) -> MeterKeys | None:
    aes_key = _parsed("--aes-key (or VSMGW_AES_KEY)", parse_key, aes_text)
    auth_key = _parsed("--auth-key (or VSMGW_AUTH_KEY)", parse_key, auth_text)
    if aes_key is not None:
        return MeterKeys(aes_key, auth_key)
    if auth_key is not None:
        raise InputError("--auth-key needs --aes-key too")
    return None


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
