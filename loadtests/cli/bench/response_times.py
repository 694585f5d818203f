"""`vsmgw bench requests`, `monitoring` and `control`."""

from functools import partial
from typing import Any

import click

from loadtests.cli.bench.options import MAX_HOSTS, bench_options, numbers_option
from loadtests.cli.options import duration_value
from vsmgw.errors import InputError

_MAX_GATEWAYS = 99_999
# A host refuses a tenant's requests beyond 100 a second.
_MAX_REQUEST_RATE = 90
# As many commands as are filed in one request.
_MAX_DEVICES = 100
_SHORTEST_INTERVAL_S = 0.001
_SHORTEST_POLL_S = 0.1
_LONGEST_POLL_S = 3600

_store_option = click.option(
    "--store",
    metavar="URL",
    help="A PostgreSQL database of yours. The run makes a schema there, and drops it.",
)


@click.command()
@numbers_option("--hosts", MAX_HOSTS, "So many hosts with one gateway each.  [default: 14]")
@numbers_option("--gateways", _MAX_GATEWAYS, "So many gateways in one host.  [default: 200,2000]")
@click.option(
    "--rate",
    type=click.IntRange(1, _MAX_REQUEST_RATE),
    default=50,
    show_default=True,
    metavar="N",
    help="Requests a second from all tenants.",
)
@click.option(
    "--interval",
    default="1s",
    show_default=True,
    callback=duration_value,
    metavar="TIME",
    help="Between a meter's readings.",
)
@_store_option
@bench_options(runtime="process", duration="5s")
def requests(
    hosts: list[int], gateways: list[int], rate: int, interval: float, **options: Any
) -> None:
    """Measure a household's data request as gateways are added.

    Tenants ask their gateway for 96 readings while all meters send, and each answer is checked.
    One gateway alone is always measured. Give --hosts or --gateways to leave out the other.

    \b
    Example:
      vsmgw bench requests --hosts 2,4,7,14 --require 'request_p99<100ms'
    """
    from loadtests.bench import requests
    from loadtests.bench.main import Options, run_benchmark

    if interval < _SHORTEST_INTERVAL_S:
        raise InputError("--interval is at least 1ms")
    if interval >= options["duration_s"]:
        raise InputError(
            f"a meter sends every {interval:g} s, which must be shorter than --duration: "
            "raise --duration, or give a shorter --interval"
        )
    if not hosts and not gateways:
        hosts = [14]
        gateways = [200, 2000]
    settings = {"hosts": hosts, "gateways": gateways, "rate": rate, "interval_s": interval}
    measure = partial(requests.run, hosts=hosts, gateways=gateways, rate=rate, interval_s=interval)
    run_benchmark("requests", measure, settings, Options(**options))


@click.command()
@click.option(
    "--gateways",
    type=click.IntRange(1, _MAX_GATEWAYS),
    default=14,
    show_default=True,
    metavar="N",
    help="In one host, each with one meter.",
)
@numbers_option("--interval-ms", 1000, "Between a meter's readings.  [default: 100,40]")
@_store_option
@bench_options(runtime="process", duration="5s")
def monitoring(gateways: int, interval_ms: list[int], **options: Any) -> None:
    """Tell whether wide-area monitoring's 10 ms are met.

    Measures the time to the ack and to the store, with default settings and with
    gateway.latency_ms = 0. Also judges the 100 ms of meter reading and the 200 ms of real-time
    pricing. A verdict does not set the exit code: use --require for that.

    \b
    Example:
      vsmgw bench monitoring --require 'latency_ms=0:within>=99%'
    """
    from loadtests.bench import monitoring
    from loadtests.bench.main import Options, run_benchmark

    intervals_ms = interval_ms or [100, 40]
    if max(intervals_ms) >= 1000 * options["duration_s"]:
        raise InputError(
            f"--duration must be longer than a meter's interval, which is {max(intervals_ms):,} ms"
        )
    settings = {"gateways": gateways, "intervals_ms": intervals_ms}
    measure = partial(monitoring.run, gateways=gateways, intervals_ms=intervals_ms)
    run_benchmark("monitoring", measure, settings, Options(**options))


@click.command()
@click.option(
    "--gateways",
    type=click.IntRange(1, _MAX_GATEWAYS),
    default=100,
    show_default=True,
    metavar="N",
    help="In one host, each with a meter that sends once a second.",
)
@click.option(
    "--devices",
    type=click.IntRange(1, _MAX_DEVICES),
    default=1,
    show_default=True,
    metavar="N",
    help="So many gateways have a device. All get their command at once.",
)
@click.option(
    "--poll",
    default="1s",
    show_default=True,
    callback=duration_value,
    metavar="TIME",
    help="gateway.admin_poll_s in the case without wake-up. A site's default is 60s.",
)
@_store_option
@bench_options(runtime="process", duration="8s")
def control(gateways: int, devices: int, poll: float, **options: Any) -> None:
    """Measure the time from a control command to its confirmation.

    A device on the HAN confirms each command at once. The time is split into its legs, with the
    wake-up packet and without it.

    \b
    Example:
      vsmgw bench control --require 'with wake-up:confirmed_p50<100ms'
    """
    from loadtests.bench import control
    from loadtests.bench.main import Options, run_benchmark

    if devices > gateways:
        raise InputError(f"{devices} devices need as many gateways: raise --gateways")
    if not _SHORTEST_POLL_S <= poll <= _LONGEST_POLL_S:
        raise InputError("--poll is from 100ms to 1h")
    if options["duration_s"] < 1:
        raise InputError("--duration is at least 1s, so that each meter sends")
    settings = {"gateways": gateways, "devices": devices, "poll_s": poll}
    measure = partial(control.run, gateways=gateways, devices=devices, poll_s=poll)
    run_benchmark("control", measure, settings, Options(**options))
