"""Fits a scenario to where it is to run: what cannot be done there is left out, or refused."""

from msgspec.structs import replace

from loadtests.faults.kinds import Kind
from loadtests.scenario_schema import Scenario
from loadtests.testbed.infrastructure import Placement
from loadtests.testbed.registry import testbed_for
from vsmgw.errors import InputError


def _notes(obstacles: dict[Kind, str]) -> list[str]:
    kinds_by_obstacle: dict[str, list[str]] = {}
    for kind, obstacle in obstacles.items():
        kinds_by_obstacle.setdefault(obstacle, []).append(kind)
    return [f"Left out {', '.join(kinds)}: {why}." for why, kinds in kinds_by_obstacle.items()]


def adapt(scenario: Scenario, placement: Placement) -> tuple[Scenario, list[str]]:
    """The scenario without the random faults that are impossible here, and notes that say so.

    Raises InputError if the scenario depends on one of them.
    """
    testbed = testbed_for(placement.runtime)
    testbed.check(scenario, placement)
    if placement.uses_postgres and not scenario.site.fsync:
        raise InputError("[site] fsync = false works only with SQLite")
    obstacles: dict[Kind, str] = {}
    for kind in scenario.kinds:
        if obstacle := testbed.obstacle(kind, placement):
            obstacles[kind] = obstacle

    plan = scenario.random_faults
    if plan:
        plan = replace(plan, kinds=tuple(kind for kind in plan.kinds if kind not in obstacles))
    nothing_to_draw = plan is not None and not plan.kinds
    timed_kinds = {fault.kind for fault in scenario.fault}
    for kind, obstacle in obstacles.items():
        if nothing_to_draw or kind in timed_kinds:
            raise InputError(f"cannot inject {kind}: {obstacle}")
    if obstacles and scenario.at_least.of_each_kind:
        kind, obstacle = next(iter(obstacles.items()))
        raise InputError(
            f"cannot inject {kind}: {obstacle}. To run without {', '.join(obstacles)}, "
            "remove of_each_kind from [at_least] in a copy of the scenario's file, "
            "or list only other kinds in [random_faults]"
        )
    return replace(scenario, random_faults=plan), _notes(obstacles)
