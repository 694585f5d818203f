"""What a scenario file may say. Each class is a table, and its fields are the keys."""

from typing import Annotated, Literal, get_args

from msgspec import Meta
from msgspec.structs import asdict, replace

from loadtests.faults.kinds import CLUSTER_KINDS, LOCAL_KINDS, Kind
from vsmgw.errors import InputError
from vsmgw.site import CONCENTRATOR
from vsmgw.site.config import Rejuvenation, Seconds, Supervision
from vsmgw.site.setup import Settings
from vsmgw.tomlfile import Table

VERSION = 1
Count = Annotated[int, Meta(ge=0, le=10**12)]
Moment = Annotated[float, Meta(ge=0, le=1e9)]
Replicas = Annotated[int, Meta(ge=1, le=16)]
Target = Literal["gateway", "concentrator"]
LoadFormat = Literal["json", "sml", "p1", "mbus", "dlms"]
StepName = Literal[
    "renew_all",
    "renew_services",
    "backup",
    "restore",
    "meter_add",
    "configure",
    "tariff",
    "rejuvenate",
    "migrate",
    "boot_ahead",
    "clock_ahead",
    "clock_behind",
]
# The emulator deals eight characters of meters.
_FEWEST_HOUSEHOLDS = 8
_MOST_HOUSEHOLDS = 200


class SitePlan(Table, frozen=True):
    hosts: Annotated[int, Meta(ge=1, le=32)] = 2
    gateways: Annotated[int, Meta(ge=1, le=15_000)] = 20
    memory_mb: Annotated[int, Meta(ge=64)] = 1024
    retention_days: Annotated[float, Meta(ge=0, le=36500)] = 60
    taf7: bool = False
    # With False, a power loss must lose readings. That shows that the fault works.
    fsync: bool = True
    # Of each host and of the concentrator, on a swarm.
    replicas: Replicas | None = None


class Load(Table, frozen=True):
    rate: Annotated[float, Meta(ge=0.001, le=1e6)] | Literal["max"] = 500.0
    window: Annotated[int, Meta(ge=1, le=4096)] = 100
    # The meters get these in turn. All but JSON are sent without a time.
    formats: Annotated[tuple[LoadFormat, ...], Meta(min_length=1)] = ("json",)
    # On a swarm, both have defaults. Elsewhere, meters wait for as long as TCP does.
    keep_alive_s: Annotated[int, Meta(ge=1, le=65535)] | None = None
    connect_timeout_s: Annotated[float, Meta(ge=0.1, le=3600)] | None = None

    @property
    def readings_per_s(self) -> float | None:
        """None stands for as many as the windows allow."""
        return None if self.rate == "max" else self.rate


class RandomFaults(Table, frozen=True):
    kinds: Annotated[tuple[Kind, ...], Meta(min_length=1)] = LOCAL_KINDS
    targets: Annotated[tuple[Target, ...], Meta(min_length=1)] = ("gateway", "concentrator")
    at_once: Annotated[int, Meta(ge=1, le=16)] = 2
    pause_s: tuple[Moment, Moment] = (0.0, 1.0)
    lasts_s: tuple[Moment, Moment] = (0.5, 3.0)


class TimedFault(Table, frozen=True):
    kind: Kind
    at_s: Moment = 0
    target: str = "h1"
    lasts_s: Moment = 2
    amount: Annotated[float, Meta(ge=-1e9, le=1e9)] | None = None


class Growth(Table, frozen=True):
    """Kills on a Musa-Okumoto schedule, in seconds of summed host up-time."""

    lambda0: Annotated[float, Meta(gt=0, le=100)]
    theta: Annotated[float, Meta(gt=0, le=100)]
    up_time_s: Seconds


class AtLeast(Table, frozen=True):
    """The run goes on past its duration until it has these. Faults count if they took effect."""

    faults: Count = 0
    of_each_kind: Count = 0
    readings: Count = 0


class Operations(Table, frozen=True):
    """Messy meters under tariffs for so many days, and what happens to their site meanwhile."""

    # A month's bill is final once its start has left the series.
    days: Annotated[int, Meta(ge=1, le=45)] = 35
    steps: tuple[StepName, ...] = get_args(StepName)


class Variant(Table, frozen=True):
    name: Annotated[str, Meta(min_length=1, max_length=60)]
    rejuvenation: Rejuvenation = Rejuvenation()
    replicas: Replicas | None = None


def _given_values(table: Table) -> dict[str, object]:
    return {key: value for key, value in asdict(table).items() if value is not None}


class Scenario(Table, frozen=True):
    """A site, its load and its faults. Each variant is one run of them."""

    version: int = VERSION
    title: str = "Fault campaign"
    duration_s: Moment = 60
    site: SitePlan = SitePlan()
    load: Load = Load()
    supervision: Supervision = Supervision(probe_s=0.1, slow_s=0.5, timeout_s=1, hang_s=2)
    rejuvenation: Rejuvenation = Rejuvenation()
    random_faults: RandomFaults | None = None
    fault: Annotated[tuple[TimedFault, ...], Meta(max_length=10_000)] = ()
    growth: Growth | None = None
    at_least: AtLeast = AtLeast()
    variant: Annotated[tuple[Variant, ...], Meta(max_length=32)] = ()
    operations: Operations | None = None

    def __post_init__(self) -> None:
        if self.site.gateways < self.site.hosts:
            raise InputError("[site] has fewer gateways than hosts")
        for fault in self.fault:
            self._check_timed_fault(fault)
        if self.growth and (self.random_faults or self.fault):
            raise InputError(
                "[growth] cannot be combined with other faults, which would spoil its fit"
            )
        if len({variant.name for variant in self.variant}) < len(self.variant):
            raise InputError("two variants have the same name")
        lacks_faults = self.at_least.faults and not (self.growth or self.random_faults)
        lacks_kinds = self.at_least.of_each_kind and not self.random_faults
        if lacks_faults or lacks_kinds:
            raise InputError("[at_least] asks for faults that this scenario does not draw")
        if self.operations:
            self._check_operations(self.operations)

    def _check_operations(self, plan: Operations) -> None:
        if self.kinds or self.variant:
            raise InputError("[operations] cannot be combined with faults or variants")
        if self.site.hosts != 1 or not _FEWEST_HOUSEHOLDS <= self.site.gateways <= _MOST_HOUSEHOLDS:
            raise InputError(
                f"[operations] needs a [site] with 1 host, and {_FEWEST_HOUSEHOLDS} to "
                f"{_MOST_HOUSEHOLDS} gateways"
            )
        if len(set(plan.steps)) < len(plan.steps):
            raise InputError("[operations] has a step twice")

    def _check_timed_fault(self, fault: TimedFault) -> None:
        service_names = [CONCENTRATOR, *self.hosts]
        if fault.target not in service_names:
            raise InputError(
                f"a fault's target {fault.target!r} is none of {', '.join(service_names)}"
            )
        if fault.amount is None or fault.kind == "clock_jump":
            return
        if not 0 < fault.amount <= 1000:
            raise InputError(f"the amount of a {fault.kind} lies between 0 and 1000")

    @property
    def hosts(self) -> list[str]:
        """The service names of the site's gateway hosts."""
        return [f"h{number}" for number in range(1, self.site.hosts + 1)]

    @property
    def kinds(self) -> list[Kind]:
        """Every kind of fault that it may inject. A soak test has none."""
        used = {fault.kind for fault in self.fault}
        if self.growth:
            used.add("kill")
        if self.random_faults:
            used.update(self.random_faults.kinds)
        return [kind for kind in (*LOCAL_KINDS, *CLUSTER_KINDS) if kind in used]

    @property
    def replicated(self) -> bool:
        counts = [self.site.replicas, *(variant.replicas for variant in self.variant)]
        return any(count is not None and count > 1 for count in counts)

    def site_settings(self) -> Settings:
        """What it sets in the site's vsmgw.toml."""
        return {
            "gateway": {"retention_days": self.site.retention_days},
            "containers": {"memory_mb": self.site.memory_mb},
            "supervision": _given_values(self.supervision),
            "rejuvenation": _given_values(self.rejuvenation),
        }

    def under(self, variant: Variant) -> "Scenario":
        site = replace(self.site, replicas=variant.replicas or self.site.replicas)
        return replace(self, site=site, rejuvenation=variant.rejuvenation)

    def without_faults(self) -> "Scenario":
        """The same site and load as a soak test."""
        return replace(
            self,
            site=replace(self.site, fsync=True),
            random_faults=None,
            fault=(),
            growth=None,
            at_least=AtLeast(readings=self.at_least.readings),
        )
