"""`vsmgw bench`. Its modules load an experiment only when it is run."""

import click

from loadtests.cli.bench import (
    clean,
    compare,
    density,
    load,
    peers,
    profiles,
    rates,
    response_times,
    startup,
    towns,
)


@click.group()
def command() -> None:
    """Measure speed and memory, and compare two runs.

    Each experiment checks that nothing was lost, prints a table, and writes results.json,
    results.csv and report.html.

    \b
    Example:
      vsmgw bench latency --hosts 1 --connections 100 --rate 1000 --require 'p99<100ms'
    """


command.add_command(startup.startup)
command.add_command(rates.throughput)
command.add_command(rates.latency)
command.add_command(load.load)
command.add_command(density.density)
command.add_command(towns.cost)
command.add_command(towns.town)
command.add_command(response_times.requests)
command.add_command(response_times.monitoring)
command.add_command(response_times.control)
command.add_command(profiles.profiles)
command.add_command(peers.peers)
command.add_command(peers.stores)
command.add_command(compare.compare)
command.add_command(clean.clean)
