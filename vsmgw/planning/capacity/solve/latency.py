"""How long a reading takes along each path of stations and services."""

from dataclasses import dataclass
from typing import NamedTuple

from vsmgw.errors import InputError
from vsmgw.planning.capacity.model import queueing
from vsmgw.planning.capacity.model.layout import ServerLayout
from vsmgw.planning.capacity.model.queueing import Delay, Stream
from vsmgw.planning.capacity.schema.tables import CapacityPlan, LatencyTable


class PathLatency(NamedTuple):
    """Both times are infinite if a station on the path is overloaded."""

    stations: list[str]
    mean_s: float
    slowest_servers_s: float
    # None if the file sets no limit.
    within_limit: bool | None


@dataclass(frozen=True)
class NetworkLatency:
    """The latency of each path, and the delay at each station or service that lies on one."""

    limit_ms: float | None
    paths: dict[str, PathLatency]
    delays: dict[str, Delay]

    @property
    def overloaded(self) -> list[str]:
        return [name for name, delay in self.delays.items() if delay.utilisation >= 1]


def solve_latency(table: LatencyTable, plan: CapacityPlan, layout: ServerLayout) -> NetworkLatency:
    _check_names(table, plan)
    services = plan.services
    overhead = plan.servers.overhead
    service_s = [(each.service_ms or 0) * overhead / 1000 for each in services.values()]
    hosted = queueing.hosted(layout, service_s, 1 / plan.interval_s, table.server_cores)
    delays = {name: _station(name, table, plan, layout.servers) for name in table.stations}
    delays.update(zip(services, hosted, strict=True))
    paths = {name: _path(names, delays, table.limit_ms) for name, names in table.paths.items()}
    on_a_path = {name: delays[name] for path in table.paths.values() for name in path}
    return NetworkLatency(table.limit_ms, paths, on_a_path)


def _check_names(table: LatencyTable, plan: CapacityPlan) -> None:
    services = plan.services
    if twice := services.keys() & table.stations.keys():
        raise InputError(f"latency.stations: {min(twice)!r} is already a service")
    for path, names in table.paths.items():
        for name in names:
            if name in services and services[name].service_ms is None:
                raise InputError(f"latency.paths.{path}: give {name} a service_ms")
            if name not in services and name not in table.stations:
                known = ", ".join([*services, *table.stations])
                raise InputError(f"latency.paths.{path}: unknown name {name!r}; use {known}")


def _station(name: str, table: LatencyTable, plan: CapacityPlan, servers: int) -> Delay:
    station = table.stations[name]
    if (station.service_ms is None) == (station.kbit_s is None):
        raise InputError(f"latency.stations.{name}: give either service_ms or kbit_s")
    service_ms = station.service_ms or 0
    if station.kbit_s:
        if not table.message_bytes:
            raise InputError(f"latency.stations.{name}: a link needs latency.message_bytes")
        service_ms = 8 * table.message_bytes / station.kbit_s * table.link_overhead
    # A path that passes a station twice loads it twice.
    visits = max(path.count(name) for path in table.paths.values())
    per_s = visits * plan.sharing(station.per, servers) / plan.interval_s
    stream = Stream(per_s, service_ms / 1000, fixed=station.kbit_s is not None)
    return queueing.station(stream, station.cores)


def _path(stations: list[str], delays: dict[str, Delay], limit_ms: float | None) -> PathLatency:
    along = [delays[name] for name in stations]
    mean_s = sum(delay.service_s + delay.wait_s for delay in along)
    slowest_s = sum(delay.service_s + delay.worst_wait_s for delay in along)
    within_limit = None if limit_ms is None else 1000 * slowest_s <= limit_ms
    return PathLatency(stations, mean_s, slowest_s, within_limit)
