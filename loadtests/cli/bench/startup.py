"""`vsmgw bench startup`."""

from functools import partial
from typing import Any

import click

from loadtests.cli.bench.options import MAX_HOSTS, bench_options


@click.command()
@click.option(
    "--hosts", type=click.IntRange(1, MAX_HOSTS), default=14, show_default=True, metavar="N"
)
@bench_options(runtime="auto", duration=None)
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
