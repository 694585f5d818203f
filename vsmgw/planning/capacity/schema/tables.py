"""The keys of a capacity plan, and the range of each."""

from typing import Annotated, Literal

from msgspec import Meta, field

from vsmgw.errors import InputError
from vsmgw.planning.capacity.model.dispersion import Objective
from vsmgw.planning.capacity.model.packing import MAX_SERVERS
from vsmgw.planning.files import RatesTable
from vsmgw.tomlfile import Table

MAX_HOUSEHOLDS = 2_000_000
MAX_OPTIONAL = 8
MAX_SITES = 500

# Bounded on both sides, which also keeps out nan and inf.
Amount = Annotated[float, Meta(ge=0, le=1e12)]
Positive = Annotated[float, Meta(ge=1e-9, le=1e12)]
Share = Annotated[float, Meta(ge=0, le=1)]
Cores = Annotated[int, Meta(ge=1, le=1024)]
Coordinate = Annotated[float, Meta(ge=-1e6, le=1e6)]
Point = tuple[Coordinate, Coordinate]
# How many households share one of something.
Per = Literal["household", "neighbourhood", "server", "town"] | Annotated[int, Meta(ge=1, le=10**9)]


class ServersTable(RatesTable, frozen=True, kw_only=True):
    cpu: Positive
    memory_mib: Positive | None = None
    load_limit: Annotated[float, Meta(ge=0.01, le=1)] = 0.8
    count: Annotated[int, Meta(ge=1, le=MAX_SERVERS)] | None = None
    # Multiplies every CPU demand.
    overhead: Annotated[float, Meta(ge=1, le=100)] = 1.0


class ServiceTable(Table, frozen=True, kw_only=True):
    cpu: Amount | None = None
    memory_mib: Amount | None = None
    service_ms: Amount | None = None


class ConcentratorTable(ServiceTable, frozen=True, kw_only=True):
    cpu_per_household: Amount | None = None
    memory_mib_per_household: Amount = 0.0


class OptionalServiceTable(ServiceTable, frozen=True, kw_only=True):
    share: Share = 1.0


class BenchmarkTable(Table, frozen=True):
    results: str
    case: str | None = None


class FailuresTable(Table, frozen=True):
    repeats: Annotated[int, Meta(ge=1, le=1000)] = 10
    survive: Annotated[int, Meta(ge=0, le=MAX_SERVERS)] = 1
    target: Annotated[float, Meta(gt=0, lt=1)] | None = None
    failover_s: Amount | None = None


class StationTable(Table, frozen=True):
    service_ms: Amount | None = None
    kbit_s: Positive | None = None
    per: Per = "household"
    cores: Cores = 1


class LatencyTable(Table, frozen=True):
    paths: Annotated[
        dict[str, Annotated[list[str], Meta(min_length=1, max_length=100)]],
        Meta(min_length=1, max_length=20),
    ]
    stations: Annotated[dict[str, StationTable], Meta(max_length=100)] = field(default_factory=dict)
    limit_ms: Positive | None = None
    message_bytes: Positive | None = None
    server_cores: Cores = 1
    link_overhead: Annotated[float, Meta(ge=1, le=100)] = 1.0


class SitesTable(Table, frozen=True):
    rectangle_km: tuple[Positive, Positive] | None = None
    polygon_km: Annotated[list[Point], Meta(min_length=3, max_length=500)] | None = None
    candidates_km: Annotated[dict[str, Point], Meta(min_length=1, max_length=2000)] | None = None
    count: Annotated[int, Meta(ge=1, le=MAX_SITES)] | None = None
    objective: Objective = "max-min"
    outage_radius_km: Positive | None = None


class PartTable(RatesTable, frozen=True, kw_only=True):
    per: Per = "household"
    price: Amount = 0.0
    once: Amount = 0.0
    watts: Amount = 0.0
    repair_per_h: Amount = 0.0


class DesignTable(Table, frozen=True):
    parts: Annotated[dict[str, PartTable], Meta(min_length=1, max_length=30)]
    availability: Share | None = None


class CostTable(Table, frozen=True):
    hours: Positive
    energy_per_kwh: Amount
    hardware: DesignTable
    virtual: DesignTable
    outage_per_household_h: Amount = 0.0
    currency: Annotated[str, Meta(max_length=12)] = "€"


class CapacityPlan(Table, frozen=True):
    """The whole file."""

    households: Annotated[int, Meta(ge=1, le=MAX_HOUSEHOLDS)]
    servers: ServersTable
    neighbourhoods: Annotated[int, Meta(ge=1, le=20_000)] = 1
    # Between a household's readings.
    interval_s: Positive = 60.0
    gateway: ServiceTable = ServiceTable()
    concentrator: ConcentratorTable = ConcentratorTable()
    optional: Annotated[dict[str, OptionalServiceTable], Meta(max_length=MAX_OPTIONAL)] = field(
        default_factory=dict
    )
    benchmark: BenchmarkTable | None = None
    failures: FailuresTable = FailuresTable()
    latency: LatencyTable | None = None
    sites: SitesTable | None = None
    cost: CostTable | None = None
    title: str | None = None
    version: Annotated[int, Meta(ge=1)] = 1

    def __post_init__(self) -> None:
        if self.neighbourhoods > self.households:
            raise InputError("there are more neighbourhoods than households")
        for name in ("gateway", "concentrator"):
            if name in self.optional:
                raise InputError(f"an optional service cannot be called {name!r}")

    @property
    def services(self) -> dict[str, ServiceTable]:
        """In the order of the model's kinds."""
        return {"concentrator": self.concentrator, "gateway": self.gateway, **self.optional}

    def sharing(self, per: Per, servers: int) -> float:
        """How many households share one of something that there is one of `per`."""
        if isinstance(per, int):
            return per
        numbers = {"neighbourhood": self.neighbourhoods, "server": servers, "town": 1}
        return self.households / numbers.get(per, self.households)
