"""Fails the servers one by one, in random orders that all strategies share."""

from dataclasses import dataclass

import numpy as np

from vsmgw.errors import InputError
from vsmgw.planning.capacity.model.backup import STRATEGIES
from vsmgw.planning.capacity.model.layout import ServerLayout
from vsmgw.planning.capacity.model.town import CONCENTRATOR, GATEWAY, OPTIONAL, Town
from vsmgw.reliability.data import Floats

# What is measured after each failure: households lost, optional services lost, the survivors' load.
HOUSEHOLDS = 0
SERVICES = 1
LOAD = 2
# Work is counted in services looked at. A failure or a concentrator's move costs `_STEP` more.
_MAX_WORK = 2.5e9
_STEP = 40_000


@dataclass(frozen=True, eq=False)
class Losses:
    """What one strategy lost. The arrays' last axis is `HOUSEHOLDS`, `SERVICES` and `LOAD`."""

    # By run and number of servers failed.
    runs: Floats
    # By server, when it alone fails. That is by far the likeliest case, so every server is tried.
    singles: Floats

    @property
    def servers(self) -> int:
        return len(self.singles)

    def mean(self, what: int) -> Floats:
        """By the number of servers failed."""
        mean: Floats = self.runs[:, :, what].mean(axis=0)
        mean[1] = self.singles[:, what].mean()
        return mean

    def band(self, what: int) -> tuple[Floats, Floats]:
        """The least and the most of any run, by the number of servers failed."""
        low = self.runs[:, :, what].min(axis=0)
        high = self.runs[:, :, what].max(axis=0)
        low[1] = self.singles[:, what].min()
        high[1] = self.singles[:, what].max()
        return low, high

    def holds_down_to(self, *what: int) -> int:
        """The fewest servers at which no run has lost any of these yet."""
        worst = np.sum([high for _, high in map(self.band, what)], axis=0)
        return len(worst) - int(np.argmax(worst > 0))


def measure(layout: ServerLayout) -> tuple[int, int, float]:
    """An optional service is lost with its household. Load is of the scarcest resource."""
    town = layout.town
    served = layout.served()
    working = sum(np.count_nonzero(served & (layout.hosts[kind] >= 0)) for kind in town.optional)
    load = (layout.running.sum(axis=0) @ town.demands).max() / max(layout.alive.sum(), 1)
    lost = town.households - np.count_nonzero(served)
    return int(lost), int(town.counts[OPTIONAL:].sum() - working), float(load)


def check_work(town: Town, servers: int, repeats: int) -> None:
    cells = town.households * (1 + len(town.takes))
    run = servers * (cells + _STEP) + town.neighbourhoods * _STEP
    # The single failures are one more run's worth.
    most = int(_MAX_WORK / run) - 1
    if repeats > most:
        cure = f"set repeats to {most} or less" if most > 0 else "plan one district"
        raise InputError(
            f"{town.households:,} households on {servers:,} servers would take too long: {cure}"
        )


def fail_one_by_one(layout: ServerLayout, strategy: str, repeats: int, seed: int) -> Losses:
    def run(order: list[int]) -> list[tuple[int, int, float]]:
        backup = STRATEGIES[strategy](layout)
        found = []
        for server in order:
            backup.fail(server)
            found.append(measure(backup.layout))
        return found

    generator = np.random.default_rng([seed, 1])
    orders = [generator.permutation(layout.servers).tolist() for _ in range(repeats)]
    return Losses(
        np.array([[measure(layout), *run(order)] for order in orders], dtype=float),
        np.array([run([server])[0] for server in range(layout.servers)], dtype=float),
    )


def lost_without_backup(layout: ServerLayout) -> Floats:
    """Exactly, by servers failed: a household depends on one server or on two."""
    town = layout.town
    servers = layout.servers
    # The share of households whose gateway and concentrator are on the same server.
    together = np.mean(layout.hosts[GATEWAY] == layout.hosts[CONCENTRATOR][town.neighbourhood])
    left = np.arange(servers, -1, -1)
    first_up = left / servers
    second_up = (left - 1) / max(servers - 1, 1)
    served = first_up * (1 - (1 - together) * (1 - second_up))
    return np.asarray(town.households * (1 - served))
