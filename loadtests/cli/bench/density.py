"""`vsmgw bench density`."""

from functools import partial
from typing import Any

import click

from loadtests.cli.bench.options import bench_options, format_option
from loadtests.cli.options import duration_value


@click.command()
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
@format_option()
@bench_options(duration="60s")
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
