"""What a scenario file may say."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import replace

from loadtests.faults.injector import CLUSTER_KINDS, KINDS, Kind
from vsmgw.errors import InputError
from vsmgw.site import CONCENTRATOR
from vsmgw.site.config import Rejuvenation, Seconds, Supervision
from vsmgw.tomlfile import Table, parse_toml, read_toml

VERSION = 1
Count = Annotated[int, Meta(ge=0, le=10**12)]
Moment = Annotated[float, Meta(ge=0, le=1e9)]
Replicas = Annotated[int, Meta(ge=1, le=16)]
Target = Literal["gateway", "concentrator"]


class SitePlan(Table, frozen=True):
    hosts: Annotated[int, Meta(ge=1, le=32)] = 2
    gateways: Annotated[int, Meta(ge=1, le=15_000)] = 20
    memory_mb: Annotated[int, Meta(ge=64)] = 1024
    retention_days: Annotated[float, Meta(ge=0, le=36500)] = 60
    taf7: bool = False
    # False shows that the power-loss fault has teeth.
    fsync: bool = True
    # Of each host and of the concentrator, on a swarm.
    replicas: Replicas | None = None


class Load(Table, frozen=True):
    rate: Annotated[float, Meta(ge=0.001, le=1e6)] | Literal["max"] = 500.0
    window: Annotated[int, Meta(ge=1, le=4096)] = 100
    # On a swarm, both have defaults. Elsewhere, meters wait for as long as TCP does.
    keep_alive_s: Annotated[int, Meta(ge=1, le=65535)] | None = None
    connect_timeout_s: Annotated[float, Meta(ge=0.1, le=3600)] | None = None


class RandomFaults(Table, frozen=True):
    kinds: Annotated[tuple[Kind, ...], Meta(min_length=1)] = KINDS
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


class Variant(Table, frozen=True):
    name: Annotated[str, Meta(min_length=1, max_length=60)]
    rejuvenation: Rejuvenation = Rejuvenation()
    replicas: Replicas | None = None


class Scenario(Table, frozen=True):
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

    def __post_init__(self) -> None:
        if self.site.gateways < self.site.hosts:
            raise InputError("[site] has fewer gateways than hosts")
        service_names = [CONCENTRATOR, *(f"h{n + 1}" for n in range(self.site.hosts))]
        for fault in self.fault:
            if fault.target not in service_names:
                raise InputError(
                    f"a fault's target {fault.target!r} is none of {', '.join(service_names)}"
                )
            if (
                fault.kind != "clock_jump"
                and fault.amount is not None
                and not 0 < fault.amount <= 1000
            ):
                raise InputError(f"the amount of a {fault.kind} lies between 0 and 1000")
        if self.growth and (self.random_faults or self.fault):
            raise InputError(
                "[growth] cannot be combined with other faults, which would spoil its fit"
            )
        if len({variant.name for variant in self.variant}) < len(self.variant):
            raise InputError("two variants have the same name")
        wanted = self.at_least
        if (wanted.faults and not (self.growth or self.random_faults)) or (
            wanted.of_each_kind and not self.random_faults
        ):
            raise InputError("[at_least] asks for faults that this scenario does not draw")

    @property
    def kinds(self) -> list[Kind]:
        used = {fault.kind for fault in self.fault} | ({"kill"} if self.growth else set())
        used |= set(self.random_faults.kinds if self.random_faults else ())
        return [kind for kind in (*KINDS, *CLUSTER_KINDS) if kind in used]

    @property
    def replicated(self) -> bool:
        counts = (self.site.replicas, *(variant.replicas for variant in self.variant))
        return any((count or 1) > 1 for count in counts)

    def under(self, variant: Variant) -> "Scenario":
        site = replace(self.site, replicas=variant.replicas or self.site.replicas)
        return replace(self, site=site, rejuvenation=variant.rejuvenation)


def built_in() -> dict[str, str]:
    folder = files("loadtests.campaign") / "scenarios"
    return {each.name.removesuffix(".toml"): each.read_text("utf-8") for each in folder.iterdir()}


def load_built_in(name: str) -> Scenario:
    return parse_toml(built_in()[name], name, Scenario, VERSION)


def load(name: str) -> Scenario:
    """A file, or else a built-in scenario."""
    if Path(name).is_file():
        return read_toml(Path(name), Scenario, VERSION)
    if name not in built_in():
        raise InputError(f"{name} is no file, and none of {', '.join(sorted(built_in()))}")
    return load_built_in(name)
