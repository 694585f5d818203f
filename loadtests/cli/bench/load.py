"""`vsmgw bench load`."""

import math
from functools import partial
from typing import Any

import click
from click.core import ParameterSource

from loadtests.cli.bench.options import (
    MAX_CONNECTIONS,
    MAX_HOSTS,
    bench_options,
    checked_shape,
    format_option,
    generators_option,
)
from loadtests.cli.options import duration_value
from loadtests.load.stages import Stage, parse_stages, steady_stage
from vsmgw.errors import InputError

_INTERVALS_S = {"spread": 60, "1hz": 1, "together": 900}


def _stages(
    texts: tuple[str, ...], households: int, rhythm: str, interval_s: float | None, seconds: float
) -> list[Stage]:
    if rhythm == "1hz" and (texts or interval_s):
        raise InputError("--rhythm 1hz sets the rate itself: leave out --stage and --interval")
    if not texts:
        stage = steady_stage(households / (interval_s or _INTERVALS_S[rhythm]), seconds)
        if rhythm != "together" and stage.readings < 1:
            raise InputError("this sends no reading: raise --duration, or lower --interval")
        return [stage]
    duration_source = click.get_current_context().get_parameter_source("duration_s")
    if interval_s or duration_source != ParameterSource.DEFAULT:
        raise InputError(
            "stages have their own rates and times: leave out --interval and --duration"
        )
    return parse_stages(texts)


def _check_open_files(households: int, hosts: int, generators: int) -> None:
    """Before thousands of certificates are issued for nothing."""
    from loadtests.load.generator import SPARE_DESCRIPTORS
    from vsmgw.service.listeners import raise_descriptor_limit

    limit = raise_descriptor_limit()
    needed = math.ceil(households / max(1, limit - SPARE_DESCRIPTORS))
    if min(hosts, generators) < needed:
        raise InputError(
            f"a process may have {limit:,} open files, so {households:,} households need "
            f"--hosts and --generators of at least {needed}"
        )


@click.command()
@click.option(
    "--households",
    type=click.IntRange(1, MAX_CONNECTIONS),
    default=2000,
    show_default=True,
    metavar="N",
    help="Each has a gateway, a meter and a connection.",
)
@format_option("sml")
@click.option(
    "--rhythm",
    type=click.Choice(list(_INTERVALS_S), case_sensitive=False),
    default="spread",
    show_default=True,
    help="Spread over the interval, once a second, or all in the interval's first second.",
)
@click.option(
    "--interval",
    callback=duration_value,
    metavar="TIME",
    help="Between a meter's readings.  [default: 60s; with together, 15m]",
)
@click.option(
    "--stage",
    "stage_texts",
    multiple=True,
    metavar="KIND:TIME:RATE",
    help="ramp:30s:100-2000, hold:60s:2000 or spike:5s:10000, in readings a second from all "
    "meters. May be repeated. Stages replace --interval and --duration.",
)
@click.option(
    "--hosts", type=click.IntRange(1, MAX_HOSTS), default=1, show_default=True, metavar="N"
)
@click.option(
    "--window",
    type=click.IntRange(1, 4096),
    default=100,
    show_default=True,
    metavar="N",
    help="The most readings that a meter has in flight.",
)
@generators_option
@bench_options()
def load(
    households: int,
    rhythm: str,
    interval: float | None,
    stage_texts: tuple[str, ...],
    hosts: int,
    window: int,
    **options: Any,
) -> None:
    """Send a town's traffic in stages, and measure each stage.

    A stage reports its offered and acknowledged rate, the latency to the ack and to the store,
    and the servers' CPU time.

    \b
    Example:
      vsmgw bench load --households 2000 --format sml --generators 2 \\
        --stage ramp:30s:100-2000 --stage hold:60s:2000 --stage spike:5s:10000 \\
        --require 'hold:p99<100ms'
    """
    from loadtests.bench import traffic
    from loadtests.bench.main import Options, run_benchmark
    from loadtests.load.schedule import Rhythm

    stages = _stages(stage_texts, households, rhythm, interval, options["duration_s"])
    options["duration_s"] = sum(stage.seconds for stage in stages)
    shape = checked_shape(households, window, hosts)
    _check_open_files(households, hosts, options["generators"])
    settings = {
        "households": households,
        "hosts": hosts,
        "window": window,
        "rhythm": rhythm,
        "stages": list(map(str, stages)),
    }
    turns = Rhythm.TOGETHER if rhythm == "together" else Rhythm.SPREAD
    chosen = traffic.Traffic(shape, turns, stages)
    measure = partial(traffic.run, traffic=chosen)
    run_benchmark("load", measure, settings, Options(**options), cases=chosen.cases)
