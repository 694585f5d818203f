"""Finds the gateways that `bench --site` of release 0.1.0 left behind.

A real gateway may have such an id, so the id proves nothing. The readings do: that release worked
out both energy registers from the meter's id and the time.
"""

import re
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from vsmgw.metering import body
from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.times import MAX_US
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.site.registry import Gateway, Meter, Registry
from vsmgw.storage.erasure.whole_gateways import candidate_rows, stored_meters
from vsmgw.storage.journal import Entry
from vsmgw.storage.reading_store import Query

_GATEWAY_ID = re.compile(r"loadtest-gw-\d{5,6}")
_FIRST_SECOND = 1_700_000_000


class Leftovers(NamedTuple):
    """The gateways with such an id: those that are proven, and why each other one stays."""

    proven: set[str]
    kept: dict[str, str]


def meter_of(gateway: str) -> str:
    return gateway.replace("-gw-", "-m-")


def _is_made_up(meter: str, time_us: int, data: bytes) -> bool:
    imported_tenths = zlib.crc32(meter.encode()) % 10**8 + time_us // SECOND_US - _FIRST_SECOND
    exported_tenths = zlib.adler32(meter.encode()) % 10**7
    values = body.unpack(time_us, data).values
    expected = {"1-0:1.8.0": imported_tenths, "1-0:2.8.0": exported_tenths}
    return all(
        code in values and values[code].value * 10 == tenths for code, tenths in expected.items()
    )


def suspects(site: Site, registry: Registry) -> list[str]:
    """A quick look: the active gateways with such an id whose latest reading is made up."""
    gateways_by_meter = {
        meter_of(name): name
        for name, gateway in registry.gateways.items()
        if _GATEWAY_ID.fullmatch(name) and not gateway.cert.revoked
    }
    if not gateways_by_meter:
        return []
    with open_backend(site).reader() as reader:
        latest = reader.newest_readings(list(gateways_by_meter), MAX_US, 1)
    return [
        gateways_by_meter[each.meter]
        for each in latest
        if _is_made_up(each.meter, each.time_us, each.body)
    ]


def _is_as_added(registry: Registry, name: str) -> bool:
    """Whether nobody has given it a meter, a login, a setting or a party."""
    gateway = registry.gateways[name]
    if registry.meters_of(name) != [meter_of(name)]:
        return False
    meter = registry.meters[meter_of(name)]
    plain = Gateway(gateway.host, gateway.keys, gateway.cert, gateway.consumer, gateway.epoch)
    return (
        gateway == plain
        and meter == Meter(name, meter.cert)
        and not any(name in party.scope for party in registry.parties.values())
        and not any(meter_of(name) in relay.meters for relay in registry.relays.values())
    )


def _journal_readings(site: Site, registry: Registry) -> Iterator[Entry]:
    for host in registry.hosts:
        with open_backend(site).journal_tables(host, writable=False) as journal:
            yield from journal.sql.rows("SELECT gateway, meter, time_us, body FROM parked")
            for row in candidate_rows(journal):
                yield from row.entries()


def _stored_readings(site: Site, meters: list[str]) -> Iterator[Entry]:
    if meters:
        with open_backend(site).reader() as reader:
            yield from reader.readings(Query(frozenset(meters)))
            yield from reader.readings(Query(frozenset(meters), conflicts=True))


def _gateways_in(site: Site, registry: Registry, source: str) -> set[str]:
    """`source` is a table of the journals, with any condition."""
    names = set()
    for host in registry.hosts:
        with open_backend(site).journal_tables(host, writable=False) as journal:
            names |= {name for (name,) in journal.sql.rows(f"SELECT gateway FROM {source}")}
    return names


def _judge(names: set[str], readings: Iterable[Entry]) -> dict[str, bool]:
    """For each of these gateways that has readings, whether all are made up."""
    verdicts: dict[str, bool] = {}
    for gateway, meter, time_us, data in readings:
        if gateway in names and verdicts.get(gateway, True):
            verdicts[gateway] = meter == meter_of(gateway) and _is_made_up(meter, time_us, data)
    return verdicts


def find(site: Site, registry: Registry, *, is_running: bool) -> Leftovers:
    """Also those that only the concentrator still has, as after a restore."""
    with open_backend(site).archive_tables(writable=False) as archive:
        owners = {meter: gateway for _, meter, gateway in stored_meters(archive.sql)}
    names = set(filter(_GATEWAY_ID.fullmatch, [*registry.gateways, *owners.values()]))
    found = Leftovers(set(), {})
    if not names:
        return found
    meters = [meter for meter, gateway in owners.items() if gateway in names]
    readings = chain(_journal_readings(site, registry), _stored_readings(site, meters))
    is_made_up = _judge(names, readings)
    with_profiles = _gateways_in(site, registry, "documents WHERE kind = 'setup'")
    with_quarantine = _gateways_in(site, registry, "quarantine")
    for name in sorted(names):
        is_registered = name in registry.gateways
        if is_registered and not _is_as_added(registry, name):
            found.kept[name] = "it has been given meters, settings or logins"
        elif is_registered and name not in is_made_up:
            found.kept[name] = "it has no readings to tell by"
        elif not is_made_up.get(name, True) or name in with_quarantine:
            found.kept[name] = "it has readings that no benchmark made"
        elif is_running and name in with_profiles:
            # Its host would go on issuing results, which it could not sign.
            found.kept[name] = "it has profiles, so run `vsmgw bench clean` while the site is down"
        else:
            found.proven.add(name)
    return found
