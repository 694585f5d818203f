"""What every testbed's schedule builds on: the seeded faults, and the run's clock and goals."""

import random
import time
from collections import Counter
from collections.abc import Iterator, Sequence

from loadtests.faults.kinds import FaultSpec, usual_amount
from loadtests.scenario_schema import RandomFaults, Scenario
from vsmgw.failurelog import Fault
from vsmgw.site import CONCENTRATOR

_MAX_MISSES_IN_A_ROW = 10


class RunClock:
    """The time since the load began, and whether the user has asked the run to wind up."""

    def __init__(self) -> None:
        self.cut_short = False
        self._began = time.monotonic()

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._began


def draw(plan: RandomFaults, hosts: list[str], seed: int) -> Iterator[tuple[float, FaultSpec]]:
    """An endless sequence of faults, each with the seconds to pause before it.

    Every kind has its turn before any comes again, and alternates between the targets.
    """
    source = random.Random(seed)
    kinds = list(dict.fromkeys(plan.kinds))
    turns = {kind: source.randrange(2) for kind in kinds}
    while True:
        source.shuffle(kinds)
        for kind in kinds:
            turns[kind] += 1
            target = plan.targets[turns[kind] % len(plan.targets)]
            service_name = CONCENTRATOR if target == CONCENTRATOR else source.choice(hosts)
            lasts_s = source.uniform(*plan.lasts_s)
            amount = usual_amount(kind, source)
            pause_s = source.uniform(*plan.pause_s)
            yield pause_s, FaultSpec(kind, service_name, lasts_s, amount)


def shortfall(scenario: Scenario, injected: Sequence[Fault], acknowledged: int) -> str | None:
    """What the scenario's [at_least] still lacks."""
    wanted = scenario.at_least
    counts = Counter(fault.kind for fault in injected if fault.effect)
    if counts.total() < wanted.faults:
        return f"{counts.total()} of {wanted.faults} faults took effect"
    if scenario.random_faults:
        for kind in scenario.random_faults.kinds:
            if counts[kind] < wanted.of_each_kind:
                return f"{counts[kind]} of {wanted.of_each_kind} {kind} faults took effect"
    if acknowledged < wanted.readings:
        return f"{acknowledged:,} of {wanted.readings:,} readings were acknowledged"
    return None


def worth_extending(scenario: Scenario, injected: Sequence[Fault], acknowledged: int) -> bool:
    """A run goes on past its duration for [at_least], unless its faults keep missing."""
    latest = injected[-_MAX_MISSES_IN_A_ROW:]
    if len(latest) == _MAX_MISSES_IN_A_ROW and not any(fault.effect for fault in latest):
        return False
    return shortfall(scenario, injected, acknowledged) is not None
