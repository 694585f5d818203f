"""Mean delays in an open network of first-come, first-served queues with Poisson arrivals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vsmgw.planning.capacity.model.layout import ServerLayout
from vsmgw.planning.capacity.model.town import CONCENTRATOR
from vsmgw.reliability.data import Floats


class Stream(NamedTuple):
    """Messages of one kind that arrive at a queue."""

    per_s: float
    service_s: float
    # A link takes equally long for every message. Anything else is exponential.
    fixed: bool = False


class Delay(NamedTuple):
    """The time that a message spends at a station. Waits are infinite at an overloaded one."""

    service_s: float
    wait_s: float
    # At the slowest of the station's copies.
    worst_wait_s: float
    utilisation: float


def _erlang_c(offered: float, cores: int) -> float:
    """The chance that a message has to wait, by way of Erlang B's recurrence."""
    blocked = 1.0
    for core in range(1, cores + 1):
        blocked = offered * blocked / (core + offered * blocked)
    return blocked / (1 - offered / cores * (1 - blocked))


def queue(streams: Sequence[Stream], cores: int = 1) -> tuple[float, float]:
    """Utilisation and mean wait by Allen and Cunneen, which is exact for M/G/1 and M/M/c."""
    offered = sum(each.per_s * each.service_s for each in streams)
    utilisation = offered / cores
    if offered == 0:
        return utilisation, 0.0
    if offered >= cores:
        return utilisation, math.inf
    # The second moment of an exponential time is twice its mean squared.
    squares = sum(each.per_s * each.service_s**2 * (1 if each.fixed else 2) for each in streams)
    return utilisation, _erlang_c(offered, cores) * squares / (2 * offered) / (cores - offered)


def station(stream: Stream, cores: int = 1) -> Delay:
    utilisation, wait = queue([stream], cores)
    return Delay(stream.service_s, wait, wait, utilisation)


def hosted(
    layout: ServerLayout, service_s: Sequence[float], per_s: float, cores: int
) -> list[Delay]:
    """The delay of each kind of service. A server is one queue for all that it runs."""
    # By server and kind, the households whose readings it handles.
    households: Floats = layout.running.astype(float)
    households[:, CONCENTRATOR] = np.bincount(
        layout.hosts[CONCENTRATOR], layout.town.sizes, layout.servers
    )
    queues = [queue(list(map(Stream, row * per_s, service_s)), cores) for row in households]
    utilisations, waits = np.array(queues).T
    delays = []
    for time, weights in zip(service_s, households.T, strict=True):
        used = weights > 0
        if used.any():
            wait = float(np.average(waits[used], weights=weights[used]))
            busiest = float(utilisations[used].max())
            delays.append(Delay(time, wait, float(waits[used].max()), busiest))
        else:
            delays.append(Delay(time, 0, 0, 0))
    return delays
