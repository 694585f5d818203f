"""The first placement: best fit, largest first, with each household's services on one server.

Households that take the same optional services are alike, so they are placed as one group. With
more servers than needed, the load limit is lowered by bisection until the town only just fits.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vsmgw.errors import InputError
from vsmgw.planning.capacity.model.layout import SLACK, ServerLayout, deal, fitting
from vsmgw.planning.capacity.model.town import CONCENTRATOR, GATEWAY, Ints, Town

MAX_SERVERS = 2000
_HALVINGS = 14


class _ServiceGroup(NamedTuple):
    """Kinds of service that stay together, and the neighbourhoods or households with just those."""

    kinds: list[int]
    members: Ints


def _groups(town: Town) -> Iterator[_ServiceGroup]:
    yield _ServiceGroup([CONCENTRATOR], np.arange(town.neighbourhoods))
    # For each household, a number with one bit for each optional service that it takes.
    choices = (1 << np.arange(len(town.takes))) @ town.takes
    for choice in np.flatnonzero(np.bincount(choices)):
        taken = [kind for bit, kind in enumerate(town.optional) if choice >> bit & 1]
        yield _ServiceGroup([GATEWAY, *taken], np.flatnonzero(choices == choice))


def _fill(
    town: Town, groups: list[_ServiceGroup], servers: int, limit: float
) -> ServerLayout | None:
    """None if the town does not fit."""
    layout = ServerLayout(town, servers)
    for kinds, which in groups:
        room = limit - layout.loads()
        # Equal members go to the fullest server until it is full, so they are dealt at once.
        fullest = np.argsort(room.sum(axis=1), kind="stable")
        hosts = deal(len(which), fullest, fitting(room, town.demands[kinds].sum(axis=0)))
        if len(hosts) < len(which):
            return None
        for kind in kinds:
            layout.start(kind, which, hosts)
    return layout


def _largest_first(town: Town, limit: float) -> list[_ServiceGroup]:
    """The groups in the order of packing. Raises if any fits on no server."""
    groups = sorted(_groups(town), key=lambda group: -town.demands[group.kinds].sum(axis=0).max())
    for kind in range(len(town.names)):
        if town.counts[kind]:
            _check_fits(town, [kind], limit)
    for group in groups:
        _check_fits(town, group.kinds, limit)
    return groups


def _check_fits(town: Town, kinds: list[int], limit: float) -> None:
    need = town.demands[kinds].sum(axis=0)
    if need.max() <= limit + SLACK:
        return
    names = " with ".join(town.names[kind] for kind in kinds)
    resource = "CPU" if need.argmax() == 0 else "memory"
    hint = "; more neighbourhoods make each smaller" if kinds == [CONCENTRATOR] else ""
    raise InputError(
        f"{names} fits no server: it needs {100 * need.max():.4g} % of one's {resource}, "
        f"and the load limit is {100 * limit:g} %{hint}"
    )


def servers_needed(town: Town, limit: float) -> int:
    layout = _fill(town, _largest_first(town, limit), MAX_SERVERS, limit)
    if layout is None:
        least = max(math.ceil(town.servers_worth() / limit), MAX_SERVERS + 1)
        raise InputError(
            f"this needs {least:,} servers or more, and a plan can have {MAX_SERVERS:,}: "
            "plan one district, or check the units of the demands"
        )
    return int(layout.running.any(axis=1).sum())


def pack(town: Town, limit: float, servers: int | None = None) -> ServerLayout:
    """Onto as few servers as the limit allows, or spread over a larger number."""
    needed = servers_needed(town, limit)
    groups = _largest_first(town, limit)
    layout = _fill(town, groups, servers or needed, limit)
    if layout is None:
        raise InputError(f"{servers} servers are too few: the load limit asks for {needed:,}")
    if layout.servers <= needed:
        return layout
    low = town.servers_worth() / layout.servers
    high = limit
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        lighter = _fill(town, groups, layout.servers, middle)
        if lighter:
            layout = lighter
            high = middle
        else:
            low = middle
    return layout
