"""Spreads a stopped site's gateways over its hosts.

A move copies the readings, then changes the registry, and only then deletes. Wherever it is
cut off, the gateway's owner has all of its readings, and the next `up` finishes the move.
"""

import math
import shutil
from collections import defaultdict
from pathlib import Path

from vsmgw import files
from vsmgw.site import Site
from vsmgw.site.provisioning import provision
from vsmgw.site.registry import Registry
from vsmgw.storage import salvage, transfer


def fits(registry: Registry, per_host: int) -> bool:
    enough = len(registry.hosts) == math.ceil(len(registry.gateways) / per_host)
    return enough and all(len(registry.gateways_of(host)) <= per_host for host in registry.hosts)


def _note(site: Site) -> Path:
    return site.root / ".arranging"


def unfinished(site: Site) -> int | None:
    """The gateways per host of a move that was cut off."""
    return int(_note(site).read_bytes()) if _note(site).exists() else None


def _used(site: Site, host: str) -> bool:
    return any(site.data(host).glob("journal.*"))


def arrange(site: Site, per_host: int) -> None:
    """Use as few hosts as hold `per_host` gateways each, and move as few gateways as that needs."""
    with provision(site) as provisioner:
        registry = provisioner.registry
        wanted = math.ceil(len(registry.gateways) / per_host)
        site.listeners_of_slot(wanted - 1)
        while len(registry.hosts) < wanted:
            provisioner.add_host()
        files.replace(_note(site), b"%d" % per_host)
        provisioner.save()
        hosts = sorted(registry.hosts, key=lambda host: registry.hosts[host].slot)
        served = {host: registry.gateways_of(host) for host in hosts}
        places = (host for host in hosts[:wanted] for _ in range(per_host - len(served[host])))
        for source in hosts:
            leaving = served[source][per_host if source in hosts[:wanted] else 0 :]
            moves: dict[str, set[str]] = defaultdict(set)
            for gateway in leaving:
                moves[next(places)].add(gateway)
            if leaving and _used(site, source):
                targets = {site.data(host): names for host, names in moves.items()}
                transfer.copy_gateways(site.data(source), targets)
            for host, names in moves.items():
                for gateway in names:
                    provisioner.reassign(gateway, host)
            if source not in hosts[:wanted]:
                salvage.keep_set_aside(site.data(source), site.data(hosts[0]))
                del registry.hosts[source]
            provisioner.save()
            if source not in registry.hosts:
                shutil.rmtree(site.service(source))
        # A host cannot sign for another's gateways, and would park their readings for good.
        for host in registry.hosts:
            others = set(registry.gateways) - set(registry.gateways_of(host))
            if others and _used(site, host):
                transfer.purge_gateways(site.data(host), others)
        _note(site).unlink()
