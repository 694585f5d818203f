"""Turns TAF7 on for every gateway of a throwaway site, with a series that is already full."""

import asyncio
import sqlite3
import time
from datetime import timedelta

from vsmgw.clients.admin import AdminClient
from vsmgw.errors import VsmgwError
from vsmgw.fleet.fleet import Fleet
from vsmgw.metering import periods
from vsmgw.metering.periods import DAY_US, QUARTER_US
from vsmgw.metering.times import now_us
from vsmgw.site import CONCENTRATOR, store
from vsmgw.site.config import load_zone
from vsmgw.storage.sqlite import transfer

_PATIENCE_S = 120
_FILL = """INSERT INTO marks SELECT ?1, value, CAST('1-0:1.8.0=Wh,1-0:2.8.0=Wh' AS BLOB), 0,
    CAST(printf('%d.5,%d.0', 100 * ?1 + key, 10 * ?1) AS BLOB), ?2 FROM temp.names"""


_FILL_POSTGRES = """INSERT INTO marks SELECT quarter, name, '1-0:1.8.0=Wh,1-0:2.8.0=Wh', 0,
    convert_to(format('%s.5,%s.0', 100 * quarter + key - 1, 10 * quarter), 'UTF8'), quarter / 96
    FROM generate_series($1::bigint, $2::bigint) AS quarter,
    unnest($3::text[]) WITH ORDINALITY AS names (name, key)"""


def _fill(db: sqlite3.Connection, meters: list[str], quarters: range) -> None:
    db.execute("CREATE TEMP TABLE IF NOT EXISTS names (key INTEGER PRIMARY KEY, value TEXT)")
    db.executemany("REPLACE INTO temp.names VALUES (?, ?)", enumerate(sorted(meters)))
    db.executemany(_FILL, ((each, each * QUARTER_US // DAY_US) for each in quarters))


def fill_series(fleet: Fleet) -> None:
    """Every quarter-hour that a host keeps, for every meter. Call it before the hosts start."""
    registry, last = fleet.registry, now_us() // QUARTER_US
    kept = reversed(range(fleet.site.config.gateway.series_days))
    days = [range(last - 96 * back - 95, last - 96 * back + 1) for back in kept]
    for host in registry.hosts:
        meters = [m for gateway in registry.gateways_of(host) for m in registry.meters_of(gateway)]
        if fleet.site.on_postgres:
            with store.connected(fleet.site) as session:
                for day in days:
                    values = (day[0], day[-1], sorted(meters))
                    session.run(session.database.rows(_FILL_POSTGRES, *values, timeout_s=600))
        else:
            with transfer.offline(fleet.site.data(host)) as journal:
                for day in days:
                    journal.database.write_now(_fill, meters, day)


async def switch_on(fleet: Fleet) -> float:
    """As an administrator would. Returns the seconds until yesterday's series have all arrived."""
    zone, began = load_zone(fleet.site.config.gateway.timezone), time.monotonic()
    since = periods.local_date(now_us(), zone) - timedelta(days=1)
    text = f'[[profile]]\nname = "series"\ntaf = 7\nsince = {since}\n'
    desk = AdminClient(
        fleet.site, "admin", "admin", fleet.address(CONCENTRATOR).host if fleet.swarm else None
    )
    filed = await asyncio.to_thread(
        desk.configure, fleet.registry.gateways, text, now_us() + DAY_US
    )
    found = await asyncio.to_thread(desk.await_results, filed, _PATIENCE_S)
    if failed := [each for each in found if each["state"] != "done"]:
        raise VsmgwError(f"TAF7 is {failed[0]['state']} on {failed[0]['gateway']}")
    hosts = [service_name for service_name in fleet.service_names if service_name != CONCENTRATOR]
    most, deadline = 0.0, time.monotonic() + _PATIENCE_S
    while most < len(found):
        await asyncio.sleep(0.2)
        statuses = [await fleet.status(host, 10) for host in hosts]
        if (count := sum(each.figures["results"] or 0 for each in statuses if each)) > most:
            most, deadline = count, time.monotonic() + _PATIENCE_S
        if time.monotonic() > deadline:
            raise VsmgwError(f"only {most:,.0f} of {len(found):,} gateways sent their TAF7 series")
    return time.monotonic() - began
