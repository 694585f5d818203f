"""What each backup strategy does when a server fails. Survivors may fill up to 100 %."""

import numpy as np

from vsmgw.planning.capacity.model.layout import (
    SLACK,
    STOPPED,
    Layout,
    by_host,
    deal,
    first_few,
    fitting,
)
from vsmgw.planning.capacity.model.town import CONCENTRATOR, GATEWAY, OPTIONAL, Flags, Ints


class NoBackup:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout.copy()

    def fail(self, server: int) -> None:
        self.layout.fail(server)


class Circle(NoBackup):
    """The next server in the ring takes what it can. A lost household stays lost."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        # The one server where each optional service may run again.
        self.homes = {kind: layout.hosts[kind].copy() for kind in layout.town.optional}

    def fail(self, server: int) -> None:
        layout, backup = self.layout, (server + 1) % self.layout.servers
        orphans = layout.fail(server)
        self._take(CONCENTRATOR, orphans[CONCENTRATOR], backup)
        layout.stop_useless(GATEWAY, connected := layout.connected())
        self._take(GATEWAY, orphans[GATEWAY][connected[orphans[GATEWAY]]], backup)
        served = layout.served()
        for kind in self.homes:
            layout.stop_useless(kind, served)
            layout.shed(kind)
        for kind, homes in self.homes.items():
            homes[homes == server] = backup
            places = layout.places(kind)
            which = ((layout.hosts[kind] == STOPPED) & served).nonzero()[0]
            which = which[by_host(places > 0, homes[which])]
            which = which[first_few(homes[which], places)]
            layout.start(kind, which, homes[which])

    def _take(self, kind: int, which: Ints, backup: int) -> None:
        if len(which):
            places = self.layout.places(kind, beside=OPTIONAL)[backup]
            self.layout.start(kind, which, np.full(min(len(which), places), backup))


class AllForAll(NoBackup):
    """Any server takes what it can, and whatever has stopped is tried again after each failure."""

    def fail(self, server: int) -> None:
        layout = self.layout
        layout.fail(server)
        self._place_concentrators()
        self._drop_concentrators()
        layout.stop_useless(GATEWAY, connected := layout.connected())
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
        if len(which := waiting.nonzero()[0]):
            places = self.layout.places(kind, beside)
            emptiest = np.argsort(-places, kind="stable")
            self.layout.start(kind, which, deal(len(which), emptiest, places))

    def _gateway_places(self, change: int = 0) -> Ints:
        """Of each server, if it ran only its concentrators and `change` more."""
        layout, demands = self.layout, self.layout.town.demands
        room = 1 - layout.loads(GATEWAY) - change * demands[CONCENTRATOR]
        return fitting(room, demands[GATEWAY]) * layout.alive

    def _place_concentrators(self) -> None:
        """One may push gateways aside, but only if more households are served for it."""
        layout, town = self.layout, self.layout.town
        hosts, demand = layout.hosts[CONCENTRATOR], town.demands[CONCENTRATOR]
        connected = town.sizes[hosts >= 0].sum()
        for which in (hosts == STOPPED).nonzero()[0]:
            possible = layout.places(CONCENTRATOR, beside=GATEWAY) > 0
            left = (1 - layout.loads() - demand).min(axis=1)
            left_if_shed = (1 - layout.loads(OPTIONAL) - demand).min(axis=1)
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
        layout, hosts = self.layout, self.layout.hosts[CONCENTRATOR]
        while len(running := (hosts >= 0).nonzero()[0]):
            sizes, places = layout.town.sizes[running], self._gateway_places()
            if sizes.sum() - sizes.min() <= places.sum():
                return
            freed = (self._gateway_places(-1) - places)[hosts[running]]
            served = np.minimum(places.sum() + freed, sizes.sum() - sizes)
            if served.max() <= places.sum():
                return
            layout.stop(CONCENTRATOR, running[[served.argmax()]])


STRATEGIES: dict[str, type[NoBackup]] = {
    "none": NoBackup,
    "circle": Circle,
    "all_for_all": AllForAll,
}
