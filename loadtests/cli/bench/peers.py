"""`vsmgw bench peers` and `stores`."""

from functools import partial
from typing import Any

import click

from loadtests.cli.bench.options import (
    baseline_option,
    bench_options,
    format_option,
    parse_shapes,
    shape_option,
)
from vsmgw.errors import InputError


@click.command()
@shape_option
@format_option()
@click.option(
    "--acks-only",
    is_flag=True,
    help="Leave out storing and loss. Any format but json implies it.",
)
@baseline_option
@bench_options(runtime="process")
def peers(shapes: tuple[str, ...], acks_only: bool, baseline: str | None, **options: Any) -> None:
    """Compare vsmgw with Mosquitto and NATS, in speed and loss.

    A third peer is the plain design: Mosquitto, a subscriber and SQLite. Loss is what each had
    acknowledged but no longer has after SIGKILL.

    \b
    Example:
      vsmgw bench peers --shape 100x20
    """
    from loadtests.bench import peers
    from loadtests.bench.baseline import describe, releases_with
    from loadtests.bench.main import Options, run_benchmark

    chosen = parse_shapes(shapes, [1])
    if baseline is not None and options["runtime"] != "process":
        raise InputError("--baseline needs --runtime process")
    releases = releases_with(baseline)
    # The peers' subscribers read only JSON.
    acks_only = acks_only or options["load_format"] != "json"
    settings = {"shapes": list(map(str, chosen)), **describe(releases)}
    measure = partial(peers.run, shapes=chosen, releases=releases, acks_only=acks_only)
    run_benchmark("peers", measure, settings, Options(**options))


@click.command()
@shape_option
@click.option(
    "--store", metavar="URL", help="A database of yours.  [default: a throwaway one on loopback]"
)
@bench_options(runtime="process")
def stores(shapes: tuple[str, ...], **options: Any) -> None:
    """Compare the throughput on SQLite and on PostgreSQL.

    Measures durable acks a second, and readings a second into the store.

    \b
    Example:
      vsmgw bench stores --shape 100x20 --require 'acks:ratio>0.5'
    """
    from loadtests.bench import stores
    from loadtests.bench.main import Options, run_benchmark

    chosen = parse_shapes(shapes, [1])
    settings = {"shapes": list(map(str, chosen))}
    measure = partial(stores.run, shapes=chosen)
    run_benchmark("stores", measure, settings, Options(**options), needs_database=True)
