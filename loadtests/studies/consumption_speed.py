"""Time and peak memory of `vsmgw consumption` for a month by day, on both stores.

python -m loadtests.studies.consumption_speed [--flats 200] [--every 900] [--history 10] [--dynamic]

Each flat has an electricity meter, and meters for gas, water and heat that send hourly. None sends
on the quarter-hour. The readings are stored in the order of time, as a running site stores them.
The command runs on that month and a week on either side, and again after the months before it have
been added. The time includes Python's start. Filling the stores takes most of the study's time.
"""

import csv
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import click

from loadtests import archive
from loadtests.testbed.postgres import Postgres
from vsmgw.metering.media import Medium
from vsmgw.metering.periods import DAY_US, HOUR_US, QUARTER_US, SECOND_US, midnight
from vsmgw.metering.profiles import GatewayConfig
from vsmgw.protocol.tariffs import of_config
from vsmgw.site import Site, prices
from vsmgw.site.profile_succession import successor
from vsmgw.site.provisioning import provision
from vsmgw.site.setup import create_site
from vsmgw.storage.journal import Entry

_FIRST_DAY = date(2026, 10, 1)
_END_DAY = date(2026, 11, 1)
_ZONE = ZoneInfo("Europe/Berlin")
_MARGIN_US = 7 * DAY_US
_RUNS = 3
_ELECTRICITY = (
    b"1-0:1.8.0=Wh,1-0:2.8.0=Wh,1-0:16.7.0=W,1-0:32.7.0=V,1-0:31.7.0=A,1-0:14.7.0=Hz"
    b'|%d.%d,3.0,356,231.2,0.51,50.01|{"serial":"1ESY11%08d"}'
)
_MEDIA = (Medium.ELECTRICITY, Medium.GAS, Medium.WATER, Medium.HEAT)
_OTHERS = (
    b'7-0:3.0.0=m3|%d.%03d|{"serial":"%08d"}',
    b'8-0:1.0.0=m3|%d.%03d|{"serial":"%08d"}',
    b'6-0:1.0.0=Wh,6-0:2.0.0=m3|%d%03d,812.5|{"serial":"%08d"}',
)
_DYNAMIC = """[[profile]]
name = "dynamic"
taf = 2
medium = "electricity"
currency = "EUR"
price = { series = "spot", surcharge = 0.165, factor = 1.19 }
"""


class _Run(NamedTuple):
    seconds: float
    cpu_s: float
    peak_mib: float
    qualities: Counter[str]


def _register_media(site: Site) -> None:
    """As an import does."""
    with provision(site) as provisioner:
        registry = provisioner.registry
        for gateway in registry.gateways:
            for name, medium in zip(registry.meters_of(gateway), _MEDIA, strict=True):
                registry.meters[name].medium = medium


def _price_each_quarter_hour(site: Site, from_us: int, to_us: int) -> None:
    quarters_us = range(from_us, to_us, QUARTER_US)
    spot = {at_us: Decimal(37 * n % 2000).scaleb(-4) for n, at_us in enumerate(quarters_us)}
    prices.add(site, "spot", prices.Addition("EUR", spot), from_us)
    registry = site.registry()
    tariffs = []
    for gateway in registry.gateways:
        meters = registry.meters_of(gateway)
        config = successor(GatewayConfig(), _DYNAMIC, 1, registry, meters, from_us, _ZONE)
        tariffs.append(of_config(gateway, config))
    archive.fill(site, [], tariffs)


def _readings(site: Site, every_s: int, from_us: int, to_us: int) -> Iterator[Entry]:
    registry = site.registry()
    flats = [(gateway, registry.meters_of(gateway)) for gateway in registry.gateways]
    for due_us in range(from_us, to_us, every_s * SECOND_US):
        for number, (gateway, (electric, *others)) in enumerate(flats):
            time_us = due_us + (37 * number + 11) % every_s * SECOND_US
            tenths = divmod(time_us // SECOND_US - 1_700_000_000, 10)
            yield gateway, electric, time_us, _ELECTRICITY % (*tenths, number)
            if due_us % HOUR_US == 0:
                thousandths = divmod(due_us // HOUR_US * 50, 1000)
                for meter, text in zip(others, _OTHERS, strict=True):
                    yield gateway, meter, time_us, text % (*thousandths, number)


def _run(site: Site, out: Path) -> _Run:
    command = [sys.executable, "-m", "vsmgw", "consumption", str(site.root), "--by", "day"]
    command += ["--from", str(_FIRST_DAY), "--to", str(_END_DAY), "--out", str(out)]
    began = time.monotonic()
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        peak_kib = 0
        # The peak that the system keeps for a child would count this process's memory too.
        while not os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            peak_kib = _peak_kib(process.pid) or peak_kib
            time.sleep(0.02)
        seconds = time.monotonic() - began
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise click.ClickException(f"this has failed: {' '.join(command)}")
    with out.open(newline="") as file:
        qualities = Counter(row["quality"] for row in csv.DictReader(file))
    return _Run(seconds, usage.ru_utime + usage.ru_stime, peak_kib / 1024, qualities)


def _peak_kib(pid: int) -> int | None:
    for line in Path(f"/proc/{pid}/status").read_text().splitlines():
        if line.startswith("VmHWM:"):
            return int(line.split()[1])
    return None


def _measure(store: str, site: Site, history: int) -> None:
    runs = sorted(
        (_run(site, site.root / "out.csv") for _ in range(_RUNS)), key=lambda r: r.seconds
    )
    median = runs[_RUNS // 2]
    print(
        f"{store:<8} {history:>3}× {median.seconds:6.2f} s, of {runs[0].seconds:.2f} to "
        f"{runs[-1].seconds:.2f}; {median.cpu_s:.2f} s of its own CPU; {median.peak_mib:.0f} MiB; "
        f"rows: {dict(median.qualities)}",
        flush=True,
    )


def _study(store: str, flats: int, every_s: int, history: int, *, dynamic: bool) -> None:
    from_us = midnight(_FIRST_DAY, _ZONE) - _MARGIN_US
    to_us = midnight(_END_DAY, _ZONE) + _MARGIN_US
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="vsmgw-")))
        server = stack.enter_context(Postgres()) if store == "postgres" else None
        settings = {"store": {"url": server.url}} if server else {}
        site = create_site(folder / "site", flats, len(_MEDIA), settings=settings)
        _register_media(site)
        if dynamic:
            _price_each_quarter_hour(site, from_us, to_us)
        earlier_us = from_us - (history - 1) * (to_us - from_us - 2 * _MARGIN_US)
        stages = {history: (earlier_us, from_us), 1: (from_us, to_us)}
        for times, span in sorted(stages.items()):
            click.echo(f"Filling {store} to {times}× …", err=True)
            archive.fill(site, _readings(site, every_s, *span))
            if server:
                # As autovacuum would have done in a month.
                server.sql("VACUUM ANALYZE")
            _measure(store, site, times)


@click.command(help=__doc__)
@click.option("--flats", default=200, show_default=True)
@click.option(
    "--every",
    "every_s",
    type=click.Choice([10, 60, 300, 900]),
    default=900,
    show_default=True,
    help="The seconds between an electricity meter's readings.",
)
@click.option("--history", type=click.IntRange(1), default=10, show_default=True, help="Months.")
@click.option("--store", "stores", type=click.Choice(["sqlite", "postgres"]), multiple=True)
@click.option("--dynamic", is_flag=True, help="Give electricity a price for each quarter-hour.")
def main(flats: int, every_s: int, history: int, stores: tuple[str, ...], dynamic: bool) -> None:
    for store in stores or ("sqlite", "postgres"):
        _study(store, flats, every_s, history, dynamic=dynamic)


if __name__ == "__main__":
    main()
