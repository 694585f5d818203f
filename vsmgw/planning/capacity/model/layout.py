"""Which server runs each service, and the moves that packing and backup are made of."""

import copy

import numpy as np

from vsmgw.planning.capacity.model.town import CONCENTRATOR, GATEWAY, Flags, Ints, Town
from vsmgw.reliability.data import Floats

# In place of a server. As indices, they reach the two cells that `by_host` appends.
STOPPED = -1
NOT_TAKEN = -2
# So that rounding does not keep the last service off a server that it fills exactly.
SLACK = 1e-11
# How many services fit if they need nothing.
_ANY_NUMBER = 1e9


def fitting(room: Floats, demand: Floats) -> Ints:
    """How many such services go into each server's room."""
    times = ((room + SLACK) / np.maximum(demand, SLACK / _ANY_NUMBER / 2)).min(axis=-1)
    return np.asarray(np.minimum(np.maximum(times, 0), _ANY_NUMBER), dtype=np.int64)


def by_host(of_servers: Flags, hosts: Ints) -> Flags:
    """For each service, the flag of its server. It is False for one that runs nowhere."""
    return np.concatenate((of_servers, (False, False)))[hosts]


def first_few(servers: Ints, quota: Ints) -> Ints:
    """The positions of each server's first entries, up to its quota."""
    order = np.argsort(servers, kind="stable")
    ordered = servers[order]
    rank_on_server = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    return order[rank_on_server < quota[ordered]]


def deal(number: int, order: Ints, quota: Ints) -> Ints:
    """A server for each of up to `number` services, filling the servers in this order."""
    offered = quota[order]
    left = np.maximum(number - (offered.cumsum() - offered), 0)
    return np.repeat(order, np.minimum(offered, left))


class ServerLayout:
    """The server of every service in a town. A kind is an index into the town's services."""

    def __init__(self, town: Town, servers: int) -> None:
        self.town = town
        self.alive = np.ones(servers, dtype=bool)
        # By kind: the server of each neighbourhood's or household's service.
        self.hosts: list[Ints] = [
            np.full(town.neighbourhoods, STOPPED),
            np.full(town.households, STOPPED),
            *(np.where(takes, STOPPED, NOT_TAKEN) for takes in town.takes),
        ]
        # By server and kind.
        self.running = np.zeros((servers, len(town.names)), dtype=np.int64)

    @property
    def servers(self) -> int:
        return len(self.alive)

    def copy(self) -> "ServerLayout":
        """A copy that shares only the town."""
        other = copy.copy(self)
        other.alive = self.alive.copy()
        other.running = self.running.copy()
        other.hosts = [hosts.copy() for hosts in self.hosts]
        return other

    def loads(self, kinds: int | None = None) -> Floats:
        """By server and resource. With `kinds`, as if only the first few kinds ran."""
        return np.asarray(self.running[:, :kinds] @ self.town.demands[:kinds])

    def places(self, kind: int, beside: int | None = None) -> Ints:
        """How many more of a kind each server can take. With `beside`, only earlier kinds count."""
        return np.where(self.alive, fitting(1 - self.loads(beside), self.town.demands[kind]), 0)

    def connected(self) -> Flags:
        """Households whose concentrator runs."""
        return np.repeat(self.hosts[CONCENTRATOR] >= 0, self.town.sizes)

    def served(self) -> Flags:
        """Households whose concentrator and gateway both run."""
        return self.connected() & (self.hosts[GATEWAY] >= 0)

    def start(self, kind: int, which: Ints, servers: Ints) -> None:
        """Starts as many of `which` as there are entries in `servers`."""
        self.hosts[kind][which[: len(servers)]] = servers
        self.running[:, kind] += np.bincount(servers, minlength=self.servers)

    def stop(self, kind: int, which: Ints) -> None:
        self.running[:, kind] -= np.bincount(self.hosts[kind][which], minlength=self.servers)
        self.hosts[kind][which] = STOPPED

    def fail(self, server: int) -> list[Ints]:
        """Stops all that runs on the server, and returns those services by kind."""
        orphans = [np.flatnonzero(hosts == server) for hosts in self.hosts]
        for hosts, which in zip(self.hosts, orphans, strict=True):
            hosts[which] = STOPPED
        self.alive[server] = False
        self.running[server] = 0
        return orphans

    def stop_useless(self, kind: int, useful: Flags) -> None:
        self.stop(kind, np.flatnonzero((self.hosts[kind] >= 0) & ~useful))

    def shed(self, kind: int) -> None:
        """Stop as few of a kind as it takes for no server to be overfull with it."""
        allowed = fitting(1 - self.loads(kind), self.town.demands[kind])
        excess = self.running[:, kind] - allowed
        if excess.max() > 0:
            which = np.flatnonzero(by_host(excess > 0, self.hosts[kind]))
            self.stop(kind, which[first_few(self.hosts[kind][which], excess)])
