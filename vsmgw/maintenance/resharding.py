"""Spreads a stopped site's gateways over its hosts.

A move copies the readings, then changes the registry, and only then deletes. Wherever it is cut
off, the gateway's owner has all of its readings. A note in the site's folder says what was asked
for, and the next `up` or `reshard` finishes the move.
"""

import math
import shlex
import shutil
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.site.backend.interface import GatewayMover
from vsmgw.site.provisioning import Provisioner, provision
from vsmgw.site.registry import Registry
from vsmgw.storage.data_files import keep_set_aside


class _Goal(NamedTuple):
    """What a resharding was asked for: hosts filled to `per_host`, or `shards` of equal size."""

    per_host: int
    shards: int | None = None

    def sizes(self, gateways: int) -> list[int]:
        """How many gateways each host may have."""
        if self.shards is None:
            return [self.per_host] * math.ceil(gateways / self.per_host)
        size, larger_shards = divmod(gateways, self.shards)
        return [size + 1] * larger_shards + [size] * (self.shards - larger_shards)


def _note(site: Site) -> Path:
    return site.root / ".arranging"


def _write_note(site: Site, goal: _Goal) -> None:
    numbers = [str(number) for number in goal if number is not None]
    files.replace(_note(site), " ".join(numbers).encode())


def _unfinished_goal(site: Site) -> _Goal | None:
    if not _note(site).exists():
        return None
    return _Goal(*map(int, _note(site).read_bytes().split()))


def unfinished(site: Site) -> int | None:
    """The gateways per host of a move that was cut off."""
    goal = _unfinished_goal(site)
    return goal.per_host if goal else None


def alarms(site: Site) -> list[str]:
    goal = _unfinished_goal(site)
    if goal is None:
        return []
    command = ["vsmgw", "up", str(site.root)]
    if goal.shards:
        command = ["vsmgw", "reshard", str(site.root), "--shards", str(goal.shards)]
    return [f"a move of gateways is unfinished: unless it still runs, run `{shlex.join(command)}`"]


def fits(registry: Registry, per_host: int) -> bool:
    """Whether `reshard_by_size` would have nothing to do."""
    if len(registry.hosts) != math.ceil(len(registry.gateways) / per_host):
        return False
    return all(len(registry.gateways_of(host)) <= per_host for host in registry.hosts)


def count_moved(before: Registry, after: Registry) -> int:
    """How many gateways have another host, and so other ports."""
    moved = [
        name
        for name, gateway in before.gateways.items()
        if gateway.host != after.gateways[name].host
    ]
    return len(moved)


def reshard_by_size(site: Site, per_host: int) -> None:
    """Uses as few hosts as hold `per_host` gateways each, and moves as few gateways as it can."""
    cut_off = _unfinished_goal(site)
    if cut_off and cut_off.shards and cut_off.per_host == per_host:
        reshard_by_count(site, cut_off.shards)
    else:
        _reshard(site, _Goal(per_host))


def check_shards(site: Site, count: int) -> None:
    gateways = len(site.registry().gateways)
    if count > gateways:
        raise InputError(f"{count} shards are more than the site's {gateways} gateway(s)")
    site.check_ports(hosts=count)


def reshard_by_count(site: Site, count: int) -> None:
    """Uses `count` hosts of equal size. One more takes its share, and no other gateway moves."""
    check_shards(site, count)
    largest = math.ceil(len(site.registry().gateways) / count)
    _reshard(site, _Goal(largest, count))


def _reshard(site: Site, goal: _Goal) -> None:
    mover = open_backend(site).gateway_mover()
    cut_off = _unfinished_goal(site)
    if mover.copy_takes_records and cut_off and cut_off != goal:
        # Records may already be where the move that was cut off was taking them.
        _reshard(site, cut_off)
    mover.check_stopped()
    with provision(site) as provisioner:
        registry = provisioner.registry
        sizes = goal.sizes(len(registry.gateways))
        site.check_ports(hosts=len(sizes))
        while len(registry.hosts) < len(sizes):
            provisioner.add_host()
        _write_note(site, goal)
        provisioner.save()
        _move_gateways(provisioner, mover, sizes)
        # A host cannot sign for another's gateways, and would park their readings for good.
        everyone = set(registry.gateways)
        mover.purge({host: everyone - set(registry.gateways_of(host)) for host in registry.hosts})
        _note(site).unlink()


def _free_places(room: Mapping[str, int], served: Mapping[str, list[str]]) -> Iterator[str]:
    """Each host, as often as it can take another gateway."""
    for host, size in room.items():
        for _ in range(size - len(served[host])):
            yield host


def _move_gateways(provisioner: Provisioner, mover: GatewayMover, sizes: list[int]) -> None:
    """The first hosts get the sizes. Each host gives away what it has too many, and the rest go."""
    site = provisioner.site
    registry = provisioner.registry
    hosts = sorted(registry.hosts, key=lambda host: registry.hosts[host].slot)
    room = dict(zip(hosts, sizes, strict=False))
    served = {host: registry.gateways_of(host) for host in hosts}
    free_places = _free_places(room, served)
    for source in hosts:
        targets: dict[str, set[str]] = defaultdict(set)
        for gateway in served[source][room.get(source, 0) :]:
            targets[next(free_places)].add(gateway)
        if targets:
            mover.copy(registry, source, targets)
        for target, gateways in targets.items():
            for gateway in gateways:
                provisioner.reassign(gateway, target)
        is_surplus = source not in room
        if is_surplus:
            keep_set_aside(site.data(source), site.data(hosts[0]))
            del registry.hosts[source]
        provisioner.save()
        if is_surplus:
            shutil.rmtree(site.service(source))
