import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from loadtests.cli.options import cluster_options, duration_value, seed_option
from vsmgw.cli.common import FOLDER, json_option, print_json, print_table, printable, say
from vsmgw.errors import InputError
from vsmgw.site import Site

if TYPE_CHECKING:
    from loadtests.bench.targets import Shape

_MAX_CONNECTIONS = 100_000
_MAX_WINDOW = 4096
_MAX_HOSTS = 64
_LATENCY_WINDOW = 100
Decorator = Callable[[Callable[..., None]], Callable[..., None]]


def _options(runtime: str | None = None, duration: str | None = "20s") -> Decorator:
    """The fields of `bench.main.Options`. With a default `runtime`, no cluster is offered."""
    runtimes = click.Choice(["auto", "process", "docker"])
    options: list[Decorator] = []
    if duration is not None:
        options.append(
            click.option(
                "--duration",
                "duration_s",
                default=duration,
                show_default=True,
                callback=duration_value,
                metavar="TIME",
                help="Of each measurement.",
            )
        )
    if runtime is None:
        options.append(cluster_options)
    else:
        options.append(click.option("--runtime", type=runtimes, default=runtime, show_default=True))
    options += [
        click.option(
            "--rounds", type=click.IntRange(1, 100), default=3, show_default=True, metavar="N"
        ),
        seed_option,
        click.option("--taf7", is_flag=True, help="With TAF7 on everywhere, and its series full."),
        click.option("--out", type=FOLDER, metavar="DIR", help="[default: vsmgw-bench/EXPERIMENT]"),
        click.option(
            "--require",
            multiple=True,
            metavar="THRESHOLD",
            help="Exit with 1 unless the medians meet it, as in 'p99<100ms'. May be repeated.",
        ),
        json_option,
    ]

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def _numbers(name: str, most: int, text: str) -> Decorator:
    """An option that takes a list of whole numbers."""

    def parse(_ctx: click.Context, _param: click.Parameter, value: str | None) -> list[int]:
        parts = [] if value is None else [part.strip() for part in value.split(",")]
        if not all(re.fullmatch(r"[1-9]\d{0,8}", part) and int(part) <= most for part in parts):
            raise click.BadParameter(f"give whole numbers from 1 to {most}, separated by commas")
        return list(dict.fromkeys(map(int, parts)))

    return click.option(name, callback=parse, metavar="N,…", help=text)


_shape_option = click.option(
    "--shape",
    "shapes",
    multiple=True,
    default=("100x20", "1000x1"),
    show_default=True,
    metavar="CxW",
    help="C connections, each its own meter and gateway, with W in flight. May be repeated.",
)
_site_option = click.option(
    "--site",
    metavar="SITE",
    callback=lambda _ctx, _param, path: path and Site(path),
    help="Aim at this running site. Load-test gateways are added to it, and their readings stay.",
)


def _shape(connections: int, window: int, hosts: int) -> "Shape":
    from loadtests.bench.targets import Shape

    if not (0 < connections <= _MAX_CONNECTIONS and 0 < window <= _MAX_WINDOW):
        raise InputError(
            f"use 1 to {_MAX_CONNECTIONS} connections, with 1 to {_MAX_WINDOW} in flight"
        )
    if connections < hosts:
        raise InputError(f"{connections} connection(s) cannot be spread over {hosts} hosts")
    return Shape(connections, window, hosts)


def _shapes(texts: tuple[str, ...], hosts: list[int]) -> list["Shape"]:
    found = []
    for text in texts:
        match = re.fullmatch(r"(\d{1,9})\s*[xX×]\s*(\d{1,9})", text.strip())
        if not match:
            raise InputError(f"--shape {text!r} is not like 100x20")
        connections, window = map(int, match.groups())
        found += [_shape(connections, window, count) for count in hosts]
    return list(dict.fromkeys(found))


@click.group()
def command() -> None:
    """Measure speed and memory, and compare two runs.

    Each experiment checks that nothing was lost, prints a table, and writes results.json,
    results.csv and report.html.

    \b
    Example:
      vsmgw bench latency --hosts 1 --connections 100 --rate 1000 --require 'p99<100ms'
    """


@command.command()
@click.option(
    "--hosts", type=click.IntRange(1, _MAX_HOSTS), default=14, show_default=True, metavar="N"
)
@_options(runtime="auto", duration=None)
def startup(hosts: int, **options: Any) -> None:
    """Measure the time from starting a host to its first ack.

    Starts 1 to N hosts of one gateway each: in turn, at once, and after SIGKILL.

    \b
    Example:
      vsmgw bench startup --hosts 14
    """
    from loadtests.bench import startup
    from loadtests.bench.main import Options, run_benchmark

    measure = partial(startup.run, hosts=hosts)
    run_benchmark("startup", measure, {"hosts": hosts}, Options(**options))


@command.command()
@_shape_option
@_numbers("--hosts", _MAX_HOSTS, "Spread the gateways over so many hosts.  [default: 1]")
@click.option(
    "--prefill",
    type=click.IntRange(0, 10**9),
    default=0,
    metavar="N",
    help="Also measure with N readings stored.",
)
@_site_option
@_options()
def throughput(shapes: tuple[str, ...], hosts: list[int], prefill: int, **options: Any) -> None:
    """Measure readings stored and acknowledged a second.

    Acks are measured with the concentrator stopped.

    \b
    Example:
      vsmgw bench throughput --shape 100x20 --hosts 1,14
    """
    from loadtests.bench import rates
    from loadtests.bench.main import Options, run_benchmark

    site = options["site"]
    if site and (hosts or prefill):
        raise InputError("--hosts and --prefill do not go with --site")
    chosen = _shapes(shapes, hosts or [1])
    settings = {"shapes": list(map(str, chosen)), "prefill": prefill}
    measure = partial(rates.throughput, shapes=chosen, prefill=prefill, site=site)
    run_benchmark("throughput", measure, settings, Options(**options))


@command.command()
@_numbers("--hosts", _MAX_HOSTS, "So many hosts.  [default: 1,14; with --ramp, 1]")
@_numbers("--connections", _MAX_CONNECTIONS, "[default: one for each host; with --ramp, 100]")
@_numbers("--rate", 10**6, "Readings a second in all.  [default: 10 for each connection]")
@click.option("--ramp", is_flag=True, help="Find the highest rate whose p99 is within --limit.")
@click.option(
    "--limit", default="100ms", show_default=True, callback=duration_value, metavar="TIME"
)
@_site_option
@_options()
def latency(
    hosts: list[int],
    connections: list[int],
    rate: list[int],
    ramp: bool,
    limit: float,
    **options: Any,
) -> None:
    """Measure the time until a reading is acknowledged and stored.

    Both count from when the reading was due. Stored means committed by the concentrator.

    \b
    Example:
      vsmgw bench latency --ramp --duration 5s
    """
    from loadtests.bench import rates
    from loadtests.bench.main import Options, run_benchmark

    site = options["site"]
    if site and hosts:
        raise InputError("--hosts does not go with --site")
    if ramp and rate:
        raise InputError("--ramp chooses the rates itself")
    default_hosts = [1] if ramp or site else [1, 14]
    shapes = []
    for host_count in hosts or default_hosts:
        default_connections = 100 if ramp else host_count
        for count in connections or [default_connections]:
            shapes.append(_shape(count, _LATENCY_WINDOW, host_count))
    settings = {"shapes": list(map(str, shapes)), "rates": rate, "ramp": ramp}
    if ramp:
        measure = partial(rates.ramp, shapes=shapes, limit_ms=1000 * limit, site=site)
    else:
        measure = partial(rates.latency, shapes=shapes, rates=rate, site=site)
    run_benchmark("latency", measure, settings, Options(**options))


@command.command()
@click.option(
    "--gateways", type=click.IntRange(1, 99_999), default=13_835, show_default=True, metavar="N"
)
@click.option(
    "--interval",
    default="60s",
    show_default=True,
    callback=duration_value,
    metavar="TIME",
    help="Between a meter's readings.",
)
@_options(duration="60s")
def density(gateways: int, interval: float, **options: Any) -> None:
    """Measure a town on one host, and all its meters reconnecting.

    Each household has a gateway and a meter. The default is the size of Passau.

    \b
    Example:
      vsmgw bench density --require 'memory<640MiB'
    """
    from loadtests.bench import density
    from loadtests.bench.main import Options, run_benchmark

    settings = {"gateways": gateways, "interval_s": interval}
    measure = partial(density.run, gateways=gateways, interval_s=interval)
    run_benchmark("density", measure, settings, Options(**options))


@command.command()
@_shape_option
@_options(runtime="process")
def peers(shapes: tuple[str, ...], **options: Any) -> None:
    """Compare vsmgw with Mosquitto and NATS, in speed and loss.

    A third peer is the plain design: Mosquitto, a subscriber and SQLite. Loss is what each had
    acknowledged but no longer has after SIGKILL.

    \b
    Example:
      vsmgw bench peers --shape 100x20
    """
    from loadtests.bench import peers
    from loadtests.bench.main import Options, run_benchmark

    chosen = _shapes(shapes, [1])
    settings = {"shapes": list(map(str, chosen))}
    run_benchmark("peers", partial(peers.run, shapes=chosen), settings, Options(**options))


@command.command()
@_shape_option
@click.option(
    "--store", metavar="URL", help="A database of yours.  [default: a throwaway one on loopback]"
)
@_options(runtime="process")
def stores(shapes: tuple[str, ...], **options: Any) -> None:
    """Compare the throughput on SQLite and on PostgreSQL.

    Measures durable acks a second, and readings a second into the store.

    \b
    Example:
      vsmgw bench stores --shape 100x20 --require 'acks:ratio>0.5'
    """
    from loadtests.bench import stores
    from loadtests.bench.main import Options, run_benchmark

    chosen = _shapes(shapes, [1])
    settings = {"shapes": list(map(str, chosen))}
    measure = partial(stores.run, shapes=chosen)
    run_benchmark("stores", measure, settings, Options(**options), needs_database=True)


@command.command()
@click.argument("before", metavar="A", type=click.Path(path_type=Path))
@click.argument("after", metavar="B", type=click.Path(path_type=Path))
@click.option("--check", is_flag=True, help="Exit with 1 if vsmgw got worse beyond the noise.")
@json_option
def compare(before: Path, after: Path, check: bool, as_json: bool) -> None:
    """Show the change from run A to run B beside their noise.

    Each is a folder or its results.json.

    \b
    Example:
      vsmgw bench compare out/before out/after
    """
    from loadtests.bench import compare, results

    old = results.read(before)
    new = results.read(after)
    found = compare.changes(old, new)
    if not found:
        raise InputError("the two runs have no case in common")
    for note in compare.caveats(old, new):
        say(printable(note))
    if as_json:
        print_json([each._asdict() for each in found])
    else:
        rows = [
            (
                each.case,
                each.metric,
                results.number(each.before),
                results.number(each.after),
                each.unit,
                None if each.change is None else f"{each.change:+.1%}",
                None if each.noise is None else f"{each.noise:.1%}",
                each.verdict,
            )
            for each in found
        ]
        print_table(("Case", "Metric", "A", "B", "Unit", "Change", "Noise", "Verdict"), rows)
    ours = {each.case for each in new.figures if not each.reference}
    if check and any(each.verdict == "worse" and each.case in ours for each in found):
        raise SystemExit(1)
