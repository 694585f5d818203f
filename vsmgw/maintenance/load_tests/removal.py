"""Removes the gateways of load tests from a site, whether its services run or not."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from vsmgw.errors import VsmgwError
from vsmgw.maintenance.erasure.erasing import FOLLOW_S, is_running
from vsmgw.maintenance.load_tests import legacy
from vsmgw.metering.load_tests import PREFIX
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.site.locks import hold_site
from vsmgw.site.provisioning import Provisioner
from vsmgw.site.registry import Registry
from vsmgw.storage.erasure import whole_gateways
from vsmgw.storage.erasure.tables import Progress
from vsmgw.storage.erasure.whole_gateways import Unwanted

_MAX_PASSES = 5


class Removed(NamedTuple):
    """`readings` are the concentrator's. `kept` says why gateways with an id of 0.1.0's stay."""

    gateways: int
    readings: int
    journal_readings: int
    kept: dict[str, str]


def has_stored_leftovers(site: Site) -> bool:
    """Whether the concentrator has a load test's meter that the registry lacks."""
    registered = site.registry().meters
    with open_backend(site).archive_tables(writable=False) as archive:
        stored = whole_gateways.stored_meters(archive.sql)
    return any(meter not in registered for _, meter, _ in stored)


def remove(site: Site, progress: Progress) -> Removed:
    """The site is held meanwhile, so no gateway moves."""
    with hold_site(site):
        registry = open_backend(site).newest_registry()
        is_live = is_running(site, registry)
        leftovers = legacy.find(site, registry, is_running=is_live)
        unwanted = Unwanted({*leftovers.proven, *map(legacy.meter_of, leftovers.proven)})
        gateways = sum(map(unwanted.has, registry.gateways))
        # First, or the hosts would park a backlog of 0.1.0's gateways for want of its keys.
        journal_readings = _remove_journal_readings(site, registry, unwanted, progress)
        _unregister(site, registry, unwanted)
        if is_live:
            journal_readings += _await_work_under_way(site, registry, unwanted, progress)
        for host in registry.hosts:
            with open_backend(site).journal_tables(host, writable=True) as journal:
                whole_gateways.remove_journal_records(journal, unwanted, progress)
        with open_backend(site).archive_tables(writable=True) as archive:
            readings = whole_gateways.remove_from_archive(archive, unwanted, progress)
    return Removed(gateways, readings, journal_readings, leftovers.kept)


def _remove_journal_readings(
    site: Site, registry: Registry, unwanted: Unwanted, progress: Progress
) -> int:
    removed = 0
    for host in registry.hosts:
        with open_backend(site).journal_tables(host, writable=True) as journal:
            removed += whole_gateways.remove_journal_readings(journal, unwanted, progress).total()
    return removed


def _await_work_under_way(
    site: Site, registry: Registry, unwanted: Unwanted, progress: Progress
) -> int:
    """A host may still commit readings, or park some. Returns how many of those went."""
    total = 0
    for _ in range(_MAX_PASSES):
        time.sleep(FOLLOW_S)
        removed = _remove_journal_readings(site, registry, unwanted, progress)
        if not removed:
            return total
        total += removed
    raise VsmgwError("a host keeps storing the load test's readings: restart it")


def _unregister(site: Site, registry: Registry, unwanted: Unwanted) -> None:
    provisioner = Provisioner(site, registry)
    provisioner.finish_replacing()
    paths = list(_files(site, registry, unwanted))
    gateways = list(filter(unwanted.has, registry.gateways))
    for path in paths:
        provisioner.delete_later(path)
    for name in gateways:
        del registry.gateways[name]
    for name in list(filter(unwanted.has, registry.meters)):
        del registry.meters[name]
    if gateways or paths:
        provisioner.save()


def _files(site: Site, registry: Registry, unwanted: Unwanted) -> Iterator[Path]:
    # A test that was killed may have files that the registry never had.
    yield from site.root.glob(f"clients/*/{PREFIX}*")
    for host in registry.hosts:
        yield from site.keys(host).glob(f"{PREFIX}*")
    for name in registry.gateways.keys() & unwanted.others:
        gateway = registry.gateways[name]
        yield site.signing_key(gateway.host, name, len(gateway.keys) - 1)
        yield from site.client("consumer", name)
        yield from site.client("meter", legacy.meter_of(name))
        yield site.bundle(legacy.meter_of(name))
