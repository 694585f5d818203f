"""`vsmgw read`: from a meter's port into its gateway."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import click

from vsmgw.durations import parse_duration
from vsmgw.errors import InputError

if TYPE_CHECKING:
    from vsmgw.clients.reader.serial_port import LineSettings
    from vsmgw.clients.reader.sources import Address

_FILE = click.Path(dir_okay=False, path_type=Path)
_SIZE = re.compile(r"([0-9]{1,12}) ?(?:([KMG])i?)?B?", re.IGNORECASE)
_SIZE_SHIFTS = {"": 0, "K": 10, "M": 20, "G": 30}
_MAX_SPOOL_BYTES = 16 << 30
_MAX_METERS = 1000
_SECOND_US = 1_000_000
_DAY_US = 86_400 * _SECOND_US


@click.command("read")
@click.argument("source")
@click.option(
    "--connect", required=True, metavar="HOST:PORT", help="The gateway's port for meters."
)
@click.option("--ca", required=True, type=_FILE, help="The site's CA certificate.")
@click.option("--cert", required=True, type=_FILE, help="A meter's or a relay's certificate.")
@click.option("--key", required=True, type=_FILE, help="That certificate's private key.")
@click.option(
    "--spool",
    required=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Where frames wait until the gateway has them.",
)
@click.option(
    "--spool-size", default="256MiB", show_default=True, metavar="SIZE", help="Its largest size."
)
@click.option(
    "--sync-every",
    default="30s",
    show_default=True,
    metavar="SPAN",
    help="A power cut can cost the undelivered frames of this long.",
)
@click.option(
    "--every", metavar="SPAN", help="Keep one frame in each SPAN, and each quarter-hour's."
)
@click.option("--line", metavar="SETTINGS", help="Such as 9600,8N1. By default they are found.")
@click.option("--request", is_flag=True, help="Ask the meter for its data, by IEC 62056-21.")
@click.option("--request-every", metavar="SPAN", help="How often to ask.  [default: 1m]")
@click.option(
    "--meter",
    "meters",
    multiple=True,
    metavar="ID=RADIO_ID",
    help="SOURCE is a radio stick, rtl_wmbus or rtl_433. Repeat it for each of your meters.",
)
def command(
    source: str,
    connect: str,
    ca: Path,
    cert: Path,
    key: Path,
    spool: Path,
    spool_size: str,
    sync_every: str,
    every: str | None,
    line: str | None,
    request: bool,
    request_every: str | None,
    meters: tuple[str, ...],
) -> None:
    """Read a meter's port, and deliver its frames to the gateway.

    SOURCE is a serial port, tcp://HOST:PORT, a pipe, a file, or - for standard input. The format
    is detected. Each frame stays in the spool, with the time it was read, until the gateway has
    it. The reader runs until SIGTERM or Ctrl-C, or until a pipe or file is delivered to its end.

    \b
    Example:
      vsmgw read /dev/ttyUSB0 --connect gateway.example.org:8883 \\
        --ca ca.crt --cert kitchen.crt --key kitchen.key --spool ~/vsmgw-spool-kitchen
    """
    from vsmgw.clients.reader.identity import Credentials
    from vsmgw.clients.reader.run import Options, run

    if request and request_every is None:
        request_every = "1m"
    if request_every and meters:
        raise InputError("--request is for a meter on a cable, and --meter for a radio receiver")
    options = Options(
        source=_source(source),
        gateway=_address("--connect", connect),
        credentials=Credentials(ca, cert, key),
        spool=spool,
        spool_bytes=_size(spool_size),
        sync_every_s=_span_us("--sync-every", sync_every) / _SECOND_US,
        every_us=None if every is None else _span_us("--every", every),
        line=None if line is None else _line(line),
        request_every_us=_span_us("--request-every", request_every) if request_every else None,
        radio_ids=_radio_ids(meters),
    )
    run(options, click.echo)


def _source(text: str) -> "str | Address":
    from vsmgw.clients.reader.sources import refuse_mistyped

    if text.startswith("tcp://"):
        return _address("SOURCE", text.removeprefix("tcp://").removesuffix("/"))
    if "://" in text or not text:
        raise InputError(f"{text!r} is not a serial port, a file, - or tcp://HOST:PORT")
    refuse_mistyped(text)
    return text


def _address(name: str, text: str) -> "Address":
    from vsmgw.clients.reader.sources import Address

    try:
        return Address.parse(text)
    except ValueError:
        raise InputError(f"{name}: {text!r} is not HOST:PORT, like 192.0.2.7:8883") from None


def _line(text: str) -> "LineSettings":
    from vsmgw.clients.reader.serial_port import LineSettings

    try:
        return LineSettings.parse(text)
    except ValueError:
        raise InputError(f"--line: {text!r} is not like 9600,8N1, with a standard speed") from None


def _size(text: str) -> int:
    match = _SIZE.fullmatch(text.strip())
    if match is None:
        raise InputError(f"--spool-size: {text!r} is not a size like 512KiB, 64MiB or 1GiB")
    size = int(match[1]) << _SIZE_SHIFTS[(match[2] or "").upper()]
    if size > _MAX_SPOOL_BYTES:
        raise InputError(f"--spool-size is at most {_MAX_SPOOL_BYTES >> 30}GiB")
    return size


def _span_us(option: str, text: str) -> int:
    try:
        span_us = parse_duration(text).microseconds()
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
    if not _SECOND_US <= span_us <= _DAY_US:
        raise InputError(f"{option} must be between 1s and 1d")
    return span_us


def _radio_ids(pairs: tuple[str, ...]) -> dict[str, str]:
    from vsmgw.clients.reader.identity import METER_ID

    if len(pairs) > _MAX_METERS:
        raise InputError(f"one reader serves up to {_MAX_METERS} meters")
    radio_ids: dict[str, str] = {}
    for pair in pairs:
        meter, _, radio_id = pair.partition("=")
        if not METER_ID.fullmatch(meter) or not re.fullmatch("[0-9A-Fa-f]{8}", radio_id):
            raise InputError(f"--meter: {pair!r} is not like water=12345678, with eight digits")
        if meter in radio_ids or radio_id.upper() in radio_ids.values():
            raise InputError(f"--meter: {pair!r} repeats a meter or a radio id")
        radio_ids[meter] = radio_id.upper()
    return radio_ids
