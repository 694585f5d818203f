"""Spreads a stopped site's gateways over its hosts.

A move copies the readings, then changes the registry, and only then deletes. Wherever it is
cut off, the gateway's owner has all of its readings, and the next `up` finishes the move.
"""

import math
import shutil
from collections import defaultdict
from collections.abc import Mapping, Set
from pathlib import Path

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.site import CONCENTRATOR, Site, store
from vsmgw.site.provisioning import provision
from vsmgw.site.registry import Registry, service_name_of
from vsmgw.storage.sqlite import salvage, transfer


def fits(registry: Registry, per_host: int) -> bool:
    enough = len(registry.hosts) == math.ceil(len(registry.gateways) / per_host)
    return enough and all(len(registry.gateways_of(host)) <= per_host for host in registry.hosts)


def _note(site: Site) -> Path:
    return site.root / ".arranging"


def unfinished(site: Site) -> int | None:
    """The gateways per host of a move that was cut off."""
    return int(_note(site).read_bytes().split()[0]) if _note(site).exists() else None


class _Files:
    def __init__(self, site: Site) -> None:
        self._site = site

    def check_stopped(self) -> None:
        """Opening a journal does that."""

    def _used(self, host: str) -> bool:
        return any(self._site.data(host).glob("journal.*"))

    def copy(self, _registry: Registry, source: str, moves: Mapping[str, Set[str]]) -> None:
        if self._used(source):
            targets = {self._site.data(host): names for host, names in moves.items()}
            transfer.copy_gateways(self._site.data(source), targets)

    def purge(self, others: Mapping[str, Set[str]]) -> None:
        for host, gateways in others.items():
            if gateways and self._used(host):
                transfer.purge_gateways(self._site.data(host), gateways)


class _Database:
    def __init__(self, site: Site) -> None:
        self._site = site

    def check_stopped(self) -> None:
        from vsmgw.storage.postgres import replicas

        with store.connected(self._site) as session:
            if found := session.run(replicas.remaining_gateways(session.database, CONCENTRATOR)):
                raise InputError(
                    f"a replica of {found[0].service_name} runs on {found[0].name}: stop it"
                )

    def copy(self, registry: Registry, source: str, moves: Mapping[str, Set[str]]) -> None:
        from vsmgw.storage.postgres.transfer import copy_gateways

        targets = {service_name_of(host): names for host, names in moves.items()}
        meters = {name: registry.meters_of(name) for names in moves.values() for name in names}
        with store.connected(self._site) as session:
            database, shard = session.database, service_name_of(source)
            session.run(copy_gateways(database, shard, targets, meters, [CONCENTRATOR]))

    def purge(self, others: Mapping[str, Set[str]]) -> None:
        from vsmgw.storage.postgres.transfer import keep_only, purge_gateways

        with store.connected(self._site) as session:
            session.run(keep_only(session.database, list(map(service_name_of, others))))
            for host, gateways in others.items():
                session.run(purge_gateways(session.database, service_name_of(host), gateways))


def arrange(site: Site, per_host: int) -> None:
    """Use as few hosts as hold `per_host` gateways each, and move as few gateways as that needs."""
    words = _note(site).read_bytes().split() if _note(site).exists() else []
    if len(words) > 1 and int(words[0]) == per_host:
        arrange_shards(site, int(words[1]))
        return
    wanted = math.ceil(len(site.registry().gateways) / per_host)
    _arrange(site, [per_host] * wanted, b"%d" % per_host)


def check_shards(site: Site, count: int) -> None:
    if count > (gateways := len(site.registry().gateways)):
        raise InputError(f"{count} shards are more than the site's {gateways} gateway(s)")
    site.listeners_of_slot(count - 1)


def arrange_shards(site: Site, count: int) -> None:
    """Use `count` hosts of equal size. One more takes its share, and no other gateway moves."""
    check_shards(site, count)
    each, rest = divmod(len(site.registry().gateways), count)
    sizes = [each + (number < rest) for number in range(count)]
    _arrange(site, sizes, b"%d %d" % (sizes[0], count))


def _arrange(site: Site, sizes: list[int], note: bytes) -> None:
    journals = _Database(site) if site.on_postgres else _Files(site)
    if site.on_postgres and _note(site).exists() and (old := _note(site).read_bytes()) != note:
        # Records may already be where the move that was cut off was taking them.
        arrange(site, int(old.split()[0]))
    journals.check_stopped()
    with provision(site) as provisioner:
        registry = provisioner.registry
        site.listeners_of_slot(len(sizes) - 1)
        while len(registry.hosts) < len(sizes):
            provisioner.add_host()
        files.replace(_note(site), note)
        provisioner.save()
        hosts = sorted(registry.hosts, key=lambda host: registry.hosts[host].slot)
        room = dict(zip(hosts, sizes, strict=False))
        served = {host: registry.gateways_of(host) for host in hosts}
        places = (host for host, size in room.items() for _ in range(size - len(served[host])))
        for source in hosts:
            moves: dict[str, set[str]] = defaultdict(set)
            for gateway in served[source][room.get(source, 0) :]:
                moves[next(places)].add(gateway)
            if moves:
                journals.copy(registry, source, moves)
            for host, names in moves.items():
                for gateway in names:
                    provisioner.reassign(gateway, host)
            if source not in room:
                salvage.keep_set_aside(site.data(source), site.data(hosts[0]))
                del registry.hosts[source]
            provisioner.save()
            if source not in registry.hosts:
                shutil.rmtree(site.service(source))
        # A host cannot sign for another's gateways, and would park their readings for good.
        everyone = set(registry.gateways)
        journals.purge({host: everyone - set(registry.gateways_of(host)) for host in room})
        _note(site).unlink()
