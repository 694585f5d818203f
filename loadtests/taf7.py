"""Turns TAF7 on for every gateway of a throwaway site, with a series that is already full."""

import asyncio
import time
from datetime import timedelta

from loadtests.sites import hosts_of
from vsmgw.clients.admin import AdminClient
from vsmgw.errors import VsmgwError
from vsmgw.fleet.services import Fleet
from vsmgw.metering import periods
from vsmgw.metering.periods import DAY_US, QUARTER_US
from vsmgw.metering.times import now_us
from vsmgw.site import CONCENTRATOR
from vsmgw.site.backend import open_backend
from vsmgw.site.config import load_zone

_PATIENCE_S = 120
_QUARTERS_PER_DAY = DAY_US // QUARTER_US


def fill_series(fleet: Fleet, history_days: int | None = None) -> None:
    """For every meter, by default all days that a host keeps. Call it before the hosts start."""
    registry = fleet.registry
    end = now_us() // QUARTER_US + 1
    first = end - (history_days or fleet.site.config.gateway.series_days) * _QUARTERS_PER_DAY
    days = [range(day, day + _QUARTERS_PER_DAY) for day in range(first, end, _QUARTERS_PER_DAY)]
    backend = open_backend(fleet.site)
    for host in registry.hosts:
        gateways = registry.gateways_of(host)
        meters = [meter for gateway in gateways for meter in registry.meters_of(gateway)]
        backend.seed_series(host, meters, days)


async def switch_on(fleet: Fleet) -> float:
    """As an administrator would. Returns the seconds until yesterday's series have all arrived."""
    began = time.monotonic()
    zone = load_zone(fleet.site.config.gateway.timezone)
    yesterday = periods.local_date(now_us(), zone) - timedelta(days=1)
    profile = f'[[profile]]\nname = "series"\ntaf = 7\nsince = {yesterday}\n'
    admin = AdminClient(fleet.site, "admin", "admin", fleet.address(CONCENTRATOR).host)
    expires_us = now_us() + DAY_US
    filed = await asyncio.to_thread(admin.configure, fleet.registry.gateways, profile, expires_us)
    commands = await asyncio.to_thread(admin.await_results, filed, _PATIENCE_S)
    for command in commands:
        if command["state"] != "done":
            raise VsmgwError(f"TAF7 is {command['state']} on {command['gateway']}")
    await _await_series(fleet, len(commands))
    return time.monotonic() - began


async def _await_series(fleet: Fleet, gateways: int) -> None:
    """Waits for as long as further series keep arriving."""
    most_sent = 0.0
    deadline = time.monotonic() + _PATIENCE_S
    while most_sent < gateways:
        # A town's status costs its host more, so it is asked for less often.
        await asyncio.sleep(0.2 + gateways / 10_000)
        statuses = [await fleet.status(host, 10) for host in hosts_of(fleet)]
        sent = sum(status.figures["results"] or 0 for status in statuses if status)
        if sent > most_sent:
            most_sent = sent
            deadline = time.monotonic() + _PATIENCE_S
        if time.monotonic() > deadline:
            raise VsmgwError(
                f"only {most_sent:,.0f} of {gateways:,} gateways sent their TAF7 series"
            )
