"""`vsmgw emulate`."""

import math
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

import click
from click.core import ParameterSource

from vsmgw.cli.times import span_value, time_value
from vsmgw.errors import InputError, VsmgwError

# Those of `transmitter.ENCODINGS` and `model.MEDIA`, which are too slow to import for the help.
FORMAT_NAMES = ("json", "sml", "p1", "mbus", "wmbus", "dlms")
MEDIUM_NAMES = ("electricity", "gas", "water", "heat", "allocator", "hot_water", "cooling")
_FILE = click.Path(dir_okay=False, path_type=Path)


def _speed(_ctx: click.Context, _param: click.Parameter, text: str) -> float:
    try:
        speed = math.inf if text == "max" else float(text)
    except ValueError:
        speed = math.nan
    if not speed > 0:
        raise click.BadParameter(f"{text!r} is neither a positive number nor 'max'")
    return speed


@click.command("emulate", context_settings={"show_default": True})
@click.argument("site", type=click.Path(path_type=Path))
@click.option(
    "--meter", "meters", multiple=True, metavar="ID", help="Only this meter; may be repeated."
)
@click.option(
    "--format",
    "format_name",
    type=click.Choice([*FORMAT_NAMES, "mixed"]),
    help="By default json, or wmbus or dlms for a meter with a key. mbus is by wire, and wmbus by "
    "radio. mixed gives the meters json, sml and p1 in turn.",
)
@click.option(
    "--medium",
    type=click.Choice([*MEDIUM_NAMES, "mixed"]),
    help="What the meters measure. By default each one's own medium, or else electricity. mixed "
    "gives them the first five in turn.",
)
@click.option(
    "--security-mode",
    type=click.Choice(["5", "7"]),
    default="7",
    help="How M-Bus meters encrypt, if they have a key.",
)
@click.option(
    "--interval",
    "interval_us",
    default="1s",
    callback=span_value,
    metavar="SPAN",
    help="Meter time between readings. Each quarter-hour gets a reading too.",
)
@click.option(
    "--no-quarter-hours",
    "skips_quarter_hours",
    is_flag=True,
    help="Send only at each interval, as a meter that is read once an hour does.",
)
@click.option(
    "--speed",
    default="1",
    callback=_speed,
    metavar="N|max",
    help="How many times faster than the clock meter time passes.",
)
@click.option(
    "--start",
    "start_us",
    callback=time_value,
    metavar="TIME",
    help="The first reading's time. By default now, or so early that a fast run ends now.",
)
@click.option(
    "--count", type=click.IntRange(1, 10**12), metavar="N", help="Stop after N readings a meter."
)
@click.option(
    "--duration",
    "duration_us",
    callback=span_value,
    metavar="SPAN",
    help="Stop after this much meter time.",
)
@click.option("--seed", type=int, default=1, help="Chooses the households and the weather.")
@click.option(
    "--messy",
    is_flag=True,
    help="Let the meters go wrong as real ones do: clocks, glitches, swaps, resets and resends.",
)
@click.option("--replay", type=_FILE, help="Send this capture's telegrams instead, one a message.")
@click.option(
    "--pty",
    type=click.Path(path_type=Path),
    metavar="PATH",
    help="Play one meter on a serial port that appears at PATH, and not to its gateway.",
)
@click.option("--record", type=_FILE, help="Write what is acknowledged, as `vsmgw export` would.")
@click.option(
    "--give-up",
    "give_up_us",
    default="60s",
    callback=span_value,
    metavar="SPAN",
    help="Fail when a gateway stays away this long.",
)
@click.option(
    "--charge",
    "charge_kwh",
    type=click.FloatRange(0, 1000),
    default=0,
    metavar="KWH",
    help="Begin with a car that needs this much at each wallbox that is a device of the site.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
def command(
    site: Path,
    meters: tuple[str, ...],
    format_name: str | None,
    medium: str | None,
    security_mode: str,
    interval_us: int,
    skips_quarter_hours: bool,
    speed: float,
    start_us: int | None,
    count: int | None,
    duration_us: int | None,
    seed: int,
    messy: bool,
    replay: Path | None,
    pty: Path | None,
    record: Path | None,
    give_up_us: int,
    charge_kwh: float,
    as_json: bool,
) -> None:
    """Play a site's meters: send household readings to their gateways.

    Without --count or --duration it runs until Ctrl-C. A SPAN is seconds, or like 250ms, 15m,
    6h or 7d. One emulator runs up to 2,000 meters. Each has the medium, serial number, swaps and
    key that the site knows of.

    \b
    Examples:
      vsmgw emulate site --count 5
      vsmgw emulate site --duration 7d --interval 15m --speed max --format mixed
      vsmgw emulate site --duration 30d --interval 15m --speed max --messy
      vsmgw emulate site --duration 7d --interval 1h --speed max --format wmbus --medium mixed
      vsmgw emulate site --replay capture.bin --speed max --record acked.jsonl
      vsmgw emulate site --meter m-00001 --format sml --pty /tmp/ttyMETER
    """
    import asyncio

    import msgspec

    from meter_emulator import console, sources
    from meter_emulator.directory import Directory
    from meter_emulator.emulation import Emulation
    from meter_emulator.ledger import Ledger
    from meter_emulator.messages import check_resolution, load_replay
    from meter_emulator.schedule import Schedule, plan
    from meter_emulator.serial_line import SerialLine
    from meter_emulator.serial_meter import SerialMeter
    from vsmgw.metering.times import format_time, now_us

    if messy and charge_kwh:
        raise InputError("--charge does not apply to --messy, which plays no wallboxes")
    if messy and medium not in (None, "electricity"):
        raise InputError("--messy plays only electricity meters")
    if replay is not None:
        _check_replay(replay, record)
    elif format_name not in ("mbus", "wmbus"):
        _refuse_given({"security_mode": "--security-mode"}, f"--format {format_name or 'json'}")
    directory = Directory(site)
    entries = directory.select(meters)
    if pty is not None:
        _check_pty(len(entries))
    ledger = Ledger(console.say)
    source_of: sources.SourceOf
    if replay is None:
        schedule = plan(
            now_us(),
            interval_us,
            speed=speed,
            start_us=start_us,
            count=count,
            duration_us=duration_us,
            quarter_hours=not skips_quarter_hours,
        )
        if format_name is None and schedule.has_fractions:
            format_name = "json"
        check_resolution(schedule, format_name or "json")
        kind: Callable[..., sources.Source] = partial(sources.tidy_source, medium=medium)
        if messy:
            kind = partial(sources.messy_if_electric, start_us=schedule.start_us, medium=medium)
        source_of = partial(
            kind, seed=seed, format_name=format_name, security_mode=int(security_mode)
        )
        what = f"from {format_time(schedule.start_us)}"
    else:
        capture = load_replay(replay, entries[0].context)
        if capture.skipped:
            console.say(f"Leaving out what is invalid in {replay}: see `vsmgw decode`")
        telegrams = min(len(capture.telegrams), count or len(capture.telegrams))
        schedule = Schedule(0, interval_us, speed, telegrams, duration_us, quarter_hours=False)
        source_of = capture.for_meter
        what = f"from {replay}"
    hint = "" if count or duration_us or replay else "; Ctrl-C stops"
    if pty is not None:
        source = source_of(entries[0])
        with closing(SerialLine(pty)) as line, ledger.recording(record):
            console.say(f"Emulating meter {entries[0].meter} on {pty} {what}{hint}")
            played = console.run_serial(SerialMeter(entries[0], source, schedule, line, ledger))
        click.echo(msgspec.json.encode(played) if as_json else console.describe_serial(played))
        return
    emulation = Emulation(
        directory,
        entries,
        source_of,
        schedule,
        ledger,
        give_up_s=give_up_us / 1e6,
        charge_kwh=charge_kwh,
    )
    # Only now, so that bad input leaves an earlier record alone.
    with ledger.recording(record):
        console.say(f"Emulating {console.plural(len(emulation.meters), 'meter')} {what}{hint}")
        summary = asyncio.run(console.run(emulation, ledger))
        click.echo(msgspec.json.encode(summary) if as_json else console.describe(summary))
    if summary.error:
        raise VsmgwError(summary.error)


def _refuse_given(options: dict[str, str], reason: str) -> None:
    """Takes options by their parameter's name."""
    context = click.get_current_context()
    for name, option in options.items():
        if context.get_parameter_source(name) is not ParameterSource.DEFAULT:
            raise InputError(f"{option} does not apply to {reason}")


def _check_pty(meters: int) -> None:
    if meters != 1:
        raise InputError(f"--pty plays one meter, not {meters}: choose it with --meter")
    options = {"give_up_us": "--give-up", "charge_kwh": "--charge"}
    _refuse_given(options, "--pty, which talks to no gateway")


def _check_replay(replay: Path, record: Path | None) -> None:
    options = {
        "format_name": "--format",
        "medium": "--medium",
        "security_mode": "--security-mode",
        "start_us": "--start",
        "seed": "--seed",
        "messy": "--messy",
    }
    _refuse_given(options, "--replay, which sends a capture as it is")
    if record is not None and record.exists() and record.samefile(replay):
        raise InputError(f"--record would overwrite the capture {replay}")
