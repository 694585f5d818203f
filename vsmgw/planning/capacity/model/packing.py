"""The first placement: best fit, largest first, with each household's services on one server."""

import math
from collections.abc import Iterator

import numpy as np

from vsmgw.errors import InputError
from vsmgw.planning.capacity.model.layout import SLACK, Layout, deal, fitting
from vsmgw.planning.capacity.model.town import CONCENTRATOR, GATEWAY, Ints, Town

MAX_SERVERS = 2000
_HALVINGS = 14

# Kinds that stay together, and the neighbourhoods or households that have just those.
Chain = tuple[list[int], Ints]


def _chains(town: Town) -> Iterator[Chain]:
    yield [CONCENTRATOR], np.arange(town.neighbourhoods)
    choices = (1 << np.arange(len(town.takes))) @ town.takes
    for choice in np.flatnonzero(np.bincount(choices)):
        taken = [kind for bit, kind in enumerate(town.optional) if choice >> bit & 1]
        yield [GATEWAY, *taken], np.flatnonzero(choices == choice)


def _fill(town: Town, chains: list[Chain], servers: int, limit: float) -> Layout | None:
    layout = Layout(town, servers)
    for kinds, which in chains:
        room = limit - layout.loads()
        # Equal chains go to the fullest server until it is full, so they are dealt at once.
        fullest = np.argsort(room.sum(axis=1), kind="stable")
        hosts = deal(len(which), fullest, fitting(room, town.demands[kinds].sum(axis=0)))
        if len(hosts) < len(which):
            return None
        for kind in kinds:
            layout.start(kind, which, hosts)
    return layout


def _sorted_chains(town: Town, limit: float) -> list[Chain]:
    chains = sorted(_chains(town), key=lambda chain: -town.demands[chain[0]].sum(axis=0).max())
    alone = [[kind] for kind in range(len(town.names)) if town.counts[kind]]
    for kinds in alone + [kinds for kinds, _ in chains]:
        need = town.demands[kinds].sum(axis=0)
        if need.max() > limit + SLACK:
            raise InputError(
                f"{' with '.join(town.names[kind] for kind in kinds)} fits no server: it needs "
                f"{100 * need.max():.4g} % of one's {('CPU', 'memory')[need.argmax()]}, "
                f"and the load limit is {100 * limit:g} %"
                + "; more neighbourhoods make each smaller"
                * (kinds == [CONCENTRATOR])
            )
    return chains


def servers_needed(town: Town, limit: float) -> int:
    layout = _fill(town, _sorted_chains(town, limit), MAX_SERVERS, limit)
    if layout is None:
        least = max(math.ceil(town.servers_worth() / limit), MAX_SERVERS + 1)
        raise InputError(
            f"this needs {least:,} servers or more, and a plan can have {MAX_SERVERS:,}: "
            "plan one district, or check the units of the demands"
        )
    return int(layout.running.any(axis=1).sum())


def pack(town: Town, limit: float, servers: int | None = None) -> Layout:
    """Onto as few servers as the limit allows, or spread over a larger number."""
    needed, chains = servers_needed(town, limit), _sorted_chains(town, limit)
    layout = _fill(town, chains, servers or needed, limit)
    if layout is None:
        raise InputError(f"{servers} servers are too few: the load limit asks for {needed:,}")
    low, high = town.servers_worth() / layout.servers, limit
    for _ in range(_HALVINGS if layout.servers > needed else 0):
        if lighter := _fill(town, chains, layout.servers, middle := (low + high) / 2):
            layout, high = lighter, middle
        else:
            low = middle
    return layout
