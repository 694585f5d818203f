"""`vsmgw bench profiles`."""

from functools import partial
from typing import Any

import click

from loadtests.cli.bench.options import options_without_load
from vsmgw.errors import InputError

# More would pass the journal's default quota, or its retention.
_MAX_READINGS = 40_000_000
_MAX_SECONDS = 50 * 86_400


@click.command()
@click.option(
    "--gateways", type=click.IntRange(1, 20_000), default=2000, show_default=True, metavar="N"
)
@click.option(
    "--readings",
    type=click.IntRange(1, _MAX_READINGS),
    metavar="N",
    help="That the large journal has more, of about 200 bytes.  [default: 2000 for each gateway]",
)
@click.option("--postgres", is_flag=True, help="On a throwaway PostgreSQL, with its CPU.")
@options_without_load()
def profiles(gateways: int, readings: int | None, postgres: bool, **options: Any) -> None:
    """Measure what a TAF9 or TAF14 result costs, with a small and a large journal.

    Each gateway has a reading for each second, and all are due together. Every sample in the
    results is checked.

    \b
    Example:
      vsmgw bench profiles --require 'ratio<1.25'
    """
    from loadtests.bench import profiles
    from loadtests.bench.main import Options, run_benchmark

    readings = readings or 2000 * gateways
    if not gateways <= readings <= _MAX_SECONDS * gateways:
        raise InputError(f"--readings must be 1 to {_MAX_SECONDS:,} for each gateway")
    settings = {"gateways": gateways, "readings": readings}
    measure = partial(profiles.run, gateways=gateways, readings=readings)
    shared = Options(runtime="process", taf7=False, **options)
    run_benchmark("profiles", measure, settings, shared, needs_database=postgres)
