"""The section on latency: each path's stations, beside the limit."""

import math
from typing import Any

from vsmgw.analysis.wording import number
from vsmgw.errors import InputError
from vsmgw.planning.capacity import schema
from vsmgw.planning.capacity.model import queueing
from vsmgw.planning.capacity.model.queueing import Delay, Stream
from vsmgw.planning.capacity.placement import Placement
from vsmgw.report.sheet import Sheet


def _ms(seconds: float) -> float | None:
    return 1000 * seconds if math.isfinite(seconds) else None


def _written(seconds: float) -> str:
    return f"{number(round(1000 * seconds, 3), 3)} ms" if math.isfinite(seconds) else "without end"


class Latency:
    def __init__(self, given: schema.Latency, placement: Placement) -> None:
        self.given, self.plan, layout = given, placement.plan, placement.layout
        services, overhead = self.plan.services, self.plan.servers.overhead
        self._check_names()
        times = [(each.service_ms or 0) * overhead / 1000 for each in services.values()]
        hosted = queueing.hosted(layout, times, 1 / self.plan.interval_s, given.server_cores)
        delays = {name: self._station(name, layout.servers) for name in given.stations}
        delays |= zip(services, hosted, strict=True)
        self.delays = {name: delays[name] for path in given.paths.values() for name in path}
        self.overloaded = [name for name, each in self.delays.items() if each.utilisation >= 1]

    def _check_names(self) -> None:
        services, stations = self.plan.services, self.given.stations
        for name in sorted(services.keys() & stations.keys()):
            raise InputError(f"latency.stations: {name!r} is already a service")
        for path, names in self.given.paths.items():
            for name in names:
                if name in services and services[name].service_ms is None:
                    raise InputError(f"latency.paths.{path}: give {name} a service_ms")
                if name not in services and name not in stations:
                    known = ", ".join([*services, *stations])
                    raise InputError(f"latency.paths.{path}: unknown name {name!r}; use {known}")

    def _station(self, name: str, servers: int) -> Delay:
        given, station = self.given, self.given.stations[name]
        if (station.service_ms is None) == (station.kbit_s is None):
            raise InputError(f"latency.stations.{name}: give either service_ms or kbit_s")
        milliseconds = station.service_ms or 0
        if station.kbit_s:
            if not given.message_bytes:
                raise InputError(f"latency.stations.{name}: a link needs latency.message_bytes")
            milliseconds = 8 * given.message_bytes / station.kbit_s * given.link_overhead
        # A path that passes a station twice loads it twice.
        visits = max(path.count(name) for path in given.paths.values())
        per_s = visits * self.plan.sharing(station.per, servers) / self.plan.interval_s
        stream = Stream(per_s, milliseconds / 1000, fixed=bool(station.kbit_s))
        return queueing.station(stream, station.cores)

    def _path(self, name: str) -> tuple[float, float]:
        """Seconds on average, and by way of the slowest servers."""
        delays = [self.delays[station] for station in self.given.paths[name]]
        return (
            sum(each.service_s + each.wait_s for each in delays),
            sum(each.service_s + each.worst_wait_s for each in delays),
        )

    def _within(self, name: str) -> bool | None:
        limit = self.given.limit_ms
        return None if limit is None else 1000 * self._path(name)[1] <= limit

    def to_json(self) -> dict[str, Any]:
        paths = {
            name: {
                "stations": stations,
                "mean_ms": _ms(self._path(name)[0]),
                "slowest_servers_ms": _ms(self._path(name)[1]),
                "within_limit": self._within(name),
            }
            for name, stations in self.given.paths.items()
        }
        stations = {
            name: {
                "service_ms": _ms(each.service_s),
                "wait_ms": _ms(each.wait_s),
                "utilisation": each.utilisation,
            }
            for name, each in self.delays.items()
        }
        found = {"paths": paths, "stations": stations, "overloaded": self.overloaded}
        return {"latency": {"limit_ms": self.given.limit_ms, **found}}

    def write(self, sheet: Sheet) -> None:
        sheet.heading("Latency")
        for name in self.overloaded:
            where = f"A server that runs {name}" if name in self.plan.services else name
            sheet.verdict(
                f"{where} is overloaded: it gets {100 * self.delays[name].utilisation:,.0f} % of "
                "the work it can do, so its queue grows without end.",
                False,
            )
        if limit := self.given.limit_ms:
            late = ", ".join(name for name in self.given.paths if not self._within(name))
            text = f"Over the limit of {limit:g} ms: {late}."
            sheet.verdict(text if late else f"Each path's mean is within {limit:g} ms.", not late)
        sheet.table(
            ["Path", "Mean", "On the slowest servers"],
            ([name, *map(_written, self._path(name))] for name in self.given.paths),
        )
        sheet.table(
            ["Station", "Service", "Wait", "Busiest"],
            (
                [name, _written(service), _written(wait), f"{100 * busy:,.2f} %"]
                for name, (service, wait, _, busy) in self.delays.items()
            ),
            page_only=True,
        )
