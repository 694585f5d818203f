"""`vsmgw bench throughput` and `latency`."""

from functools import partial
from typing import Any

import click

from loadtests.cli.bench.options import (
    MAX_CONNECTIONS,
    MAX_HOSTS,
    bench_options,
    checked_shape,
    format_option,
    generators_option,
    numbers_option,
    parse_shapes,
    shape_option,
    site_option,
)
from loadtests.cli.options import duration_value
from vsmgw.errors import InputError

_LATENCY_WINDOW = 100


@click.command()
@shape_option
@numbers_option("--hosts", MAX_HOSTS, "Spread the gateways over so many hosts.  [default: 1]")
@click.option(
    "--prefill",
    type=click.IntRange(0, 10**9),
    default=0,
    metavar="N",
    help="Also measure with N readings stored.",
)
@site_option
@format_option()
@generators_option
@bench_options()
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
    chosen = parse_shapes(shapes, hosts or [1])
    settings = {"shapes": list(map(str, chosen)), "prefill": prefill}
    measure = partial(rates.throughput, shapes=chosen, prefill=prefill, site=site)
    run_benchmark("throughput", measure, settings, Options(**options))


@click.command()
@numbers_option("--hosts", MAX_HOSTS, "So many hosts.  [default: 1,14; with --ramp, 1]")
@numbers_option("--connections", MAX_CONNECTIONS, "[default: one for each host; with --ramp, 100]")
@numbers_option("--rate", 10**6, "Readings a second in all.  [default: 10 for each connection]")
@click.option("--ramp", is_flag=True, help="Find the highest rate whose p99 is within --limit.")
@click.option(
    "--limit", default="100ms", show_default=True, callback=duration_value, metavar="TIME"
)
@site_option
@format_option()
@generators_option
@bench_options()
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
            shapes.append(checked_shape(count, _LATENCY_WINDOW, host_count))
    settings = {"shapes": list(map(str, shapes)), "rates": rate, "ramp": ramp}
    if ramp:
        measure = partial(rates.ramp, shapes=shapes, limit_ms=1000 * limit, site=site)
    else:
        measure = partial(rates.latency, shapes=shapes, rates=rate, site=site)
    run_benchmark("latency", measure, settings, Options(**options))
