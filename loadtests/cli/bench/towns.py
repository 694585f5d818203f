"""`vsmgw bench cost` and `town`."""

import re
import sys
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from loadtests.cli.bench.options import (
    Decorator,
    baseline_option,
    generators_option,
    process_options,
)
from loadtests.cli.options import duration_value
from vsmgw.errors import InputError

if TYPE_CHECKING:
    from loadtests.bench.towns.cost import Traffic

_MAX_HOUSEHOLDS = 99_999
_PARTS = ("memory", "together", "rate")
# TAF7 starts with yesterday's series.
_SHORTEST_HISTORY_DAYS = 2
_LONGEST_HISTORY_DAYS = 50
_HIGHEST_METER_RATE = 100

_history_option: Decorator = click.option(
    "--history",
    "history_days",
    type=click.IntRange(_SHORTEST_HISTORY_DAYS, _LONGEST_HISTORY_DAYS),
    default=_SHORTEST_HISTORY_DAYS,
    show_default=True,
    metavar="DAYS",
    help="Of quarter-hour values that each meter starts with.",
)


def _require_linux() -> None:
    if sys.platform != "linux":
        raise InputError("this benchmark reads the CPU clocks of processes, which needs Linux")


def _parse_traffic(context: click.Context, option: click.Parameter, text: str) -> "Traffic":
    from loadtests.bench.towns.cost import Traffic

    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\S+)\s*", text)
    if match is None or not 1 <= int(match[1]) <= _MAX_HOUSEHOLDS:
        raise click.BadParameter(
            f"{text!r} is not like 2000/1s, with 1 to {_MAX_HOUSEHOLDS} households"
        )
    interval_s = duration_value(context, option, match[2])
    if interval_s is None or interval_s < 1 / _HIGHEST_METER_RATE:
        raise click.BadParameter(f"{text!r}: the shortest interval is 10ms")
    return Traffic(int(match[1]), interval_s)


def _parse_cases(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> list["Traffic"]:
    return list(dict.fromkeys(_parse_traffic(context, option, text) for text in texts))


@click.command()
@click.option(
    "--case",
    "cases",
    multiple=True,
    default=("13835/60s", "2000/1s"),
    show_default=True,
    callback=_parse_cases,
    metavar="N/TIME",
    help="N households, each with one reading in TIME. May be repeated.",
)
@click.option(
    "--postgres",
    is_flag=True,
    help="On a throwaway PostgreSQL, whose CPU counts too. Mosquitto is then left out.",
)
@baseline_option
@generators_option
@_history_option
@process_options(duration="15s")
def cost(
    cases: list["Traffic"],
    postgres: bool,
    baseline: str | None,
    history_days: int,
    **options: Any,
) -> None:
    """Measure the CPU time for each reading at a town's own pace.

    Each household sends SML over its own connection. Gateway and concentrator are compared with
    Mosquitto and a subscriber, and with another release.

    \b
    Example:
      vsmgw bench cost --case 2000/1s --require 'Mosquitto:ratio<=3' --require 'p99<=100ms'
    """
    from loadtests.bench.baseline import describe, releases_with
    from loadtests.bench.main import Options, run_benchmark
    from loadtests.bench.towns import cost
    from loadtests.bench.towns.setup import Lineup

    _require_linux()
    releases = releases_with(baseline)
    lineup = Lineup(releases, history_days, on_postgres=postgres, with_mosquitto=not postgres)
    settings = {
        "cases": list(map(str, cases)),
        "history_days": history_days,
        **describe(releases),
    }
    if postgres:
        settings["store"] = "postgresql"
    measure = partial(cost.run, all_traffic=cases, lineup=lineup)
    run_benchmark("cost", measure, settings, Options("process", load_format="sml", **options))


@click.command()
@click.option(
    "--households",
    type=click.IntRange(1, _MAX_HOUSEHOLDS),
    default=13_835,
    show_default=True,
    metavar="N",
)
@click.option(
    "--part",
    "parts",
    type=click.Choice(_PARTS),
    multiple=True,
    default=_PARTS,
    help="May be repeated.  [default: all]",
)
@click.option(
    "--max-rate",
    type=click.IntRange(1, 10**6),
    metavar="N",
    help="Search up to N readings a second.  [default: one from each household]",
)
@baseline_option
@generators_option
@_history_option
@process_options(duration="45s", duration_help="Of each step in the search for the highest rate.")
def town(
    households: int,
    parts: tuple[str, ...],
    max_rate: int | None,
    baseline: str | None,
    history_days: int,
    **options: Any,
) -> None:
    """Measure a town's memory, its quarter-hour, and its highest rate.

    `memory` is the host's at one reading a minute. `together` is the time until all are stored
    when all report in the same second. `rate` is the highest that can be kept up with each
    reading stored within 15 s; for that, this release runs with gateway.latency_ms = 15000.

    \b
    Example:
      vsmgw bench town --part memory --part together --require 'memory<=512MiB'
    """
    from loadtests.bench.baseline import describe, releases_with
    from loadtests.bench.main import Options, run_benchmark
    from loadtests.bench.towns import town
    from loadtests.bench.towns.setup import Lineup

    _require_linux()
    max_rate = max_rate or households
    if max_rate > _HIGHEST_METER_RATE * households:
        raise InputError(f"--max-rate may be up to {_HIGHEST_METER_RATE} for each household")
    releases = releases_with(baseline)
    settings = {
        "households": households,
        "parts": [part for part in _PARTS if part in parts],
        "max_rate": max_rate,
        "history_days": history_days,
        **describe(releases),
    }
    lineup = Lineup(releases, history_days)
    measure = partial(
        town.run, households=households, parts=parts, max_rate=max_rate, lineup=lineup
    )
    run_benchmark("town", measure, settings, Options("process", load_format="sml", **options))
