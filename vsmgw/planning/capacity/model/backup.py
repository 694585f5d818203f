"""What each backup strategy does when a server fails. Survivors may fill up to 100 %.

Services go by priority: concentrators, then gateways, then the optional ones in their order. A
service may be started in room that lower ones still use. Each lower kind is then shed until no
server is overfull, and is started again wherever the strategy allows and room is left. A service
that is of no use is stopped: a gateway without its concentrator, or a lost household's extras.
"""

from abc import ABC, abstractmethod

import numpy as np

from vsmgw.planning.capacity.model.layout import (
    SLACK,
    STOPPED,
    ServerLayout,
    by_host,
    deal,
    first_few,
    fitting,
)
from vsmgw.planning.capacity.model.town import CONCENTRATOR, GATEWAY, OPTIONAL, Flags, Ints


class BackupStrategy(ABC):
    """Keeps its own copy of a layout, and changes it as one server after another fails."""

    title: str

    def __init__(self, layout: ServerLayout) -> None:
        self.layout = layout.copy()

    @abstractmethod
    def fail(self, server: int) -> None: ...


class NoBackup(BackupStrategy):
    """What ran on a failed server stays stopped."""

    title = "No backup"

    def fail(self, server: int) -> None:
        self.layout.fail(server)


class CircleBackup(BackupStrategy):
    """The next server in the ring takes what it can. A lost household stays lost."""

    title = "Circle backup"

    def __init__(self, layout: ServerLayout) -> None:
        super().__init__(layout)
        # The one server where each optional service may run again.
        self.homes = {kind: layout.hosts[kind].copy() for kind in layout.town.optional}

    def fail(self, server: int) -> None:
        layout = self.layout
        backup = (server + 1) % layout.servers
        orphans = layout.fail(server)
        self._take(CONCENTRATOR, orphans[CONCENTRATOR], backup)
        connected = layout.connected()
        layout.stop_useless(GATEWAY, connected)
        gateways = orphans[GATEWAY]
        self._take(GATEWAY, gateways[connected[gateways]], backup)
        served = layout.served()
        for kind in self.homes:
            layout.stop_useless(kind, served)
            layout.shed(kind)
        for kind, homes in self.homes.items():
            homes[homes == server] = backup
            places = layout.places(kind)
            which = np.flatnonzero((layout.hosts[kind] == STOPPED) & served)
            which = which[by_host(places > 0, homes[which])]
            which = which[first_few(homes[which], places)]
            layout.start(kind, which, homes[which])

    def _take(self, kind: int, which: Ints, backup: int) -> None:
        if len(which):
            places = self.layout.places(kind, beside=OPTIONAL)[backup]
            self.layout.start(kind, which, np.full(min(len(which), places), backup))


class AllForAllBackup(BackupStrategy):
    """Any server takes what it can, and whatever has stopped is tried again after each failure."""

    title = "All-for-all backup"

    def fail(self, server: int) -> None:
        layout = self.layout
        layout.fail(server)
        self._place_concentrators()
        self._drop_concentrators()
        connected = layout.connected()
        layout.stop_useless(GATEWAY, connected)
        layout.shed(GATEWAY)
        # Into free room first, and only then into that of optional services.
        for beside in (None, OPTIONAL):
            self._place(GATEWAY, (layout.hosts[GATEWAY] == STOPPED) & connected, beside)
        served = layout.served()
        for kind in layout.town.optional:
            layout.stop_useless(kind, served)
            layout.shed(kind)
        for kind in layout.town.optional:
            self._place(kind, (layout.hosts[kind] == STOPPED) & served)

    def _place(self, kind: int, waiting: Flags, beside: int | None = None) -> None:
        which = np.flatnonzero(waiting)
        if len(which):
            places = self.layout.places(kind, beside)
            emptiest = np.argsort(-places, kind="stable")
            self.layout.start(kind, which, deal(len(which), emptiest, places))

    def _gateway_places(self, change: int = 0) -> Ints:
        """How many gateways fit on each server beside its concentrators and `change` more."""
        layout = self.layout
        demands = layout.town.demands
        room = 1 - layout.loads(GATEWAY) - change * demands[CONCENTRATOR]
        return np.where(layout.alive, fitting(room, demands[GATEWAY]), 0)

    def _place_concentrators(self) -> None:
        """One may push gateways aside, but only if more households are served for it."""
        layout = self.layout
        town = layout.town
        hosts = layout.hosts[CONCENTRATOR]
        demand = town.demands[CONCENTRATOR]
        connected = town.sizes[hosts >= 0].sum()
        for which in np.flatnonzero(hosts == STOPPED):
            possible = layout.places(CONCENTRATOR, beside=GATEWAY) > 0
            left = (1 - layout.loads() - demand).min(axis=1)
            left_if_shed = (1 - layout.loads(OPTIONAL) - demand).min(axis=1)
            # Any server with free room is better than one that has to shed something.
            merit = np.where(left > -SLACK, 1 + left, left_if_shed)
            server = np.where(possible, merit, -np.inf).argmax()
            places = self._gateway_places()
            places_then = places.sum() - places[server] + self._gateway_places(1)[server]
            if not possible[server] or places_then <= connected:
                return
            layout.start(CONCENTRATOR, np.array([which]), np.array([server]))
            connected += town.sizes[which]

    def _drop_concentrators(self) -> None:
        """Give up a neighbourhood when the others' gateways can fill all the room there is."""
        layout = self.layout
        hosts = layout.hosts[CONCENTRATOR]
        while (hosts >= 0).any():
            running = np.flatnonzero(hosts >= 0)
            sizes = layout.town.sizes[running]
            places = self._gateway_places()
            if sizes.sum() - sizes.min() <= places.sum():
                return
            # For each running concentrator: the gateways that its room would take, and the
            # households that would be served without it.
            freed = (self._gateway_places(-1) - places)[hosts[running]]
            served = np.minimum(places.sum() + freed, sizes.sum() - sizes)
            if served.max() <= places.sum():
                return
            layout.stop(CONCENTRATOR, running[[served.argmax()]])


STRATEGIES: dict[str, type[BackupStrategy]] = {
    "none": NoBackup,
    "circle": CircleBackup,
    "all_for_all": AllForAllBackup,
}
