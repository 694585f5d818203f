"""`vsmgw campaign --check`: refuses what a run would refuse, and says what it would do."""

from collections.abc import Iterator

from loadtests.campaign.feasibility import adapt
from loadtests.operations.main import plan_steps
from loadtests.scenario_schema import AtLeast, Operations, Scenario
from loadtests.testbed.infrastructure import Placement, runtime_of
from loadtests.testbed.subject import Subject
from vsmgw.errors import InputError
from vsmgw.site import config
from vsmgw.site.setup import edited


def check(scenario: Scenario, placement: Placement, subject: Subject) -> list[str]:
    """The summary's lines. It starts nothing, and writes nothing."""
    placement = placement._replace(runtime=subject.runtime_for(placement.runtime))
    for plan in [*map(scenario.under, scenario.variant)] or [scenario]:
        edited(config.TEMPLATE, plan.site_settings())
    if scenario.operations:
        return list(_operations(scenario, scenario.operations, placement))
    placement.check()
    if placement.runtime == "auto":
        runtime, _ = runtime_of("auto")
        placement = placement._replace(runtime=runtime)
    scenario, left_out = adapt(scenario, placement)
    notes = [*left_out, *_late(scenario, placement), *_reversed_ranges(scenario)]
    return [*_head(scenario, placement), *_load_and_faults(scenario), *notes]


def _head(scenario: Scenario, placement: Placement) -> Iterator[str]:
    store = "PostgreSQL" if placement.uses_postgres else "SQLite"
    yield f"Title: {scenario.title}"
    yield f"Runtime: {placement.runtime}, on {store}"
    site = scenario.site
    parts = [f"{site.gateways:,} gateway(s) on {site.hosts} host(s)"]
    if site.replicas:
        parts.append(f"{site.replicas} replica(s)")
    if site.taf7:
        parts.append("TAF7 on")
    if not site.fsync:
        parts.append("no fsync")
    yield f"Site: {', '.join(parts)}"


def _operations(scenario: Scenario, plan: Operations, placement: Placement) -> Iterator[str]:
    steps, left_out = plan_steps(plan, placement)
    if placement.runtime == "auto":
        placement = placement._replace(runtime="process")
    yield from _head(scenario, placement)
    yield f"Operations: {plan.days} day(s), with the steps: {', '.join(steps) or 'none'}"
    yield from left_out


def _load_and_faults(scenario: Scenario) -> Iterator[str]:
    load = scenario.load
    rate = "as many readings as possible" if load.rate == "max" else f"{load.rate:,g} readings/s"
    duration = f", for {scenario.duration_s:,g} s" if scenario.duration_s else ""
    yield f"Load: {rate}, as {', '.join(load.formats)}{duration}"
    if not scenario.kinds:
        yield "Faults: none, so it is a soak test"
    if scenario.fault:
        kinds = dict.fromkeys(fault.kind for fault in scenario.fault)
        yield f"Timed faults: {len(scenario.fault):,}, of {', '.join(kinds)}"
    if plan := scenario.random_faults:
        yield f"Random faults: {plan.at_once} at once, of {', '.join(plan.kinds)}"
    if growth := scenario.growth:
        yield f"Growth: kills over {growth.up_time_s:,g} s of the hosts' summed up-time"
    wanted = scenario.at_least
    if wanted != AtLeast():
        yield (
            f"At least: {wanted.faults:,} faults, {wanted.of_each_kind:,} of each kind, "
            f"{wanted.readings:,} readings"
        )
    if scenario.variant:
        yield f"One run for each variant: {'; '.join(each.name for each in scenario.variant)}"


def _reversed_ranges(scenario: Scenario) -> Iterator[str]:
    """They are no error, since such files have always run."""
    plan = scenario.random_faults
    if plan is None:
        return
    for name, (first, second) in (("pause_s", plan.pause_s), ("lasts_s", plan.lasts_s)):
        if first > second:
            yield (
                f"Warning: [random_faults] {name} has its longer time first, "
                f"and is taken as [{second:g}, {first:g}]."
            )


def _late(scenario: Scenario, placement: Placement) -> list[str]:
    """A note on the timed faults that the run would not reach. It fails if that is all of them."""
    late = [fault for fault in scenario.fault if fault.at_s >= scenario.duration_s]
    if not late:
        return []
    end = f"the run ends at {scenario.duration_s:g} s"
    first_s = min(fault.at_s for fault in late)
    has_others = len(late) < len(scenario.fault) or scenario.random_faults is not None
    # A swarm's timetable ends with the duration, even if the run goes on.
    may_come = scenario.at_least != AtLeast() and placement.runtime != "swarm"
    if not has_others and not scenario.at_least.readings:
        raise InputError(f"{end}, and its first fault is at {first_s:g} s: raise duration_s")
    faults = f"{len(late):,} timed fault(s) from {first_s:g} s on"
    if may_come:
        return [f"Note: {faults} come only if [at_least] makes the run last that long."]
    return [f"Warning: {end}, so {faults} will not come."]
