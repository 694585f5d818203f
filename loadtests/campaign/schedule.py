"""Decides when which fault strikes. The seed fixes their order; the machine, their exact times."""

import asyncio
import heapq
import random
import time
from collections import Counter
from collections.abc import Iterator, Sequence

from loadtests.campaign.scenario import Growth, RandomFaults, Scenario, TimedFault
from loadtests.faults.injector import FaultSpec, Injector, usual_amount
from loadtests.load.generator import Generator
from vsmgw.failurelog import Fault
from vsmgw.reliability import musa_okumoto_times
from vsmgw.site import CONCENTRATOR

_TICK_S, _LEAST_APART_S = 0.01, 1
# If faults keep missing, the counts of [at_least] will never be reached.
_MAX_MISSES_IN_A_ROW = 10


def draw(plan: RandomFaults, hosts: list[str], seed: int) -> Iterator[tuple[float, FaultSpec]]:
    """Pauses and faults. Every kind has its turn before any comes again, on alternating targets."""
    source, kinds = random.Random(seed), list(dict.fromkeys(plan.kinds))
    turns = {kind: source.randrange(2) for kind in kinds}
    while True:
        source.shuffle(kinds)
        for kind in kinds:
            turns[kind] += 1
            target = plan.targets[turns[kind] % len(plan.targets)]
            service_name = CONCENTRATOR if target == CONCENTRATOR else source.choice(hosts)
            blow = FaultSpec(
                kind, service_name, source.uniform(*plan.lasts_s), usual_amount(kind, source)
            )
            yield source.uniform(*plan.pause_s), blow


def shortfall(scenario: Scenario, done: Sequence[Fault], generator: Generator) -> str | None:
    """What [at_least] still lacks."""
    wanted, stretch = scenario.at_least, generator.stretch
    counts = Counter(fault.kind for fault in done if fault.effect)
    if counts.total() < wanted.faults:
        return f"{counts.total()} of {wanted.faults} faults took effect"
    plan = scenario.random_faults
    for kind in plan.kinds if plan else ():
        if counts[kind] < wanted.of_each_kind:
            return f"{counts[kind]} of {wanted.of_each_kind} {kind} faults took effect"
    if (count := stretch.acknowledged if stretch else 0) < wanted.readings:
        return f"{count:,} of {wanted.readings:,} readings were acknowledged"
    return None


def keep_missing(done: Sequence[Fault]) -> bool:
    latest = done[-_MAX_MISSES_IN_A_ROW:]
    return len(latest) == _MAX_MISSES_IN_A_ROW and not any(fault.effect for fault in latest)


def timetable(scenario: Scenario, seed: int) -> Iterator[tuple[float, FaultSpec]]:
    """A cluster's faults with their times, which no recovery moves: all variants get the same."""

    def drawn(plan: RandomFaults) -> Iterator[tuple[float, FaultSpec]]:
        at_s = 0.0
        for pause_s, blow in draw(plan, [f"h{n + 1}" for n in range(scenario.site.hosts)], seed):
            yield at_s + pause_s, blow
            at_s += max(pause_s + blow.lasts_s, _LEAST_APART_S)

    timed = [
        (fault.at_s, FaultSpec(fault.kind, fault.target, fault.lasts_s))
        for fault in sorted(scenario.fault, key=lambda fault: fault.at_s)
        if fault.at_s < scenario.duration_s
    ]
    plan = scenario.random_faults
    return heapq.merge(timed, drawn(plan) if plan else (), key=lambda each: each[0])


class Schedule:
    def __init__(
        self, scenario: Scenario, seed: int, injector: Injector, generator: Generator
    ) -> None:
        self.cut_short = False
        self._scenario, self._seed = scenario, seed
        self._injector, self._generator = injector, generator
        self._hosts = [
            service_name for service_name in injector.watches if service_name != CONCENTRATOR
        ]
        self._began = time.monotonic()

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._began

    @property
    def up_time_s(self) -> float:
        return sum(
            self._injector.watches[service_name].account.up_s for service_name in self._hosts
        )

    def shortfall(self) -> str | None:
        return shortfall(self._scenario, self._injector.done, self._generator)

    def _over(self) -> bool:
        missing = keep_missing(self._injector.done)
        if self.cut_short or any(watch.alarm for watch in self._injector.watches.values()):
            return True
        return self.elapsed_s >= self._scenario.duration_s and (missing or not self.shortfall())

    async def run(self) -> None:
        scenario, source = self._scenario, random.Random(self._seed)
        # A supervisor takes what dies before its first look for something never started.
        while not all(each.account.is_up or each.alarm for each in self._injector.watches.values()):
            await asyncio.sleep(0.01)
        async with asyncio.TaskGroup() as group:
            for fault in scenario.fault:
                group.create_task(self._timed(fault, usual_amount(fault.kind, source)))
            if plan := scenario.random_faults:
                blows = draw(plan, self._hosts, self._seed)
                for _ in range(plan.at_once):
                    group.create_task(self._lane(blows))
            if scenario.growth:
                await self._grow(scenario.growth, group)
            while not self._over():
                await asyncio.sleep(0.1)

    async def _wait(self, until_s: float) -> bool:
        while self.elapsed_s < until_s and not self._over():
            await asyncio.sleep(_TICK_S)
        return not self._over()

    async def _timed(self, fault: TimedFault, usual: float | None) -> None:
        if await self._wait(fault.at_s):
            left_s = max(self._scenario.duration_s - fault.at_s, 0)
            amount = usual if fault.amount is None else fault.amount
            await self._injector.inject(
                FaultSpec(fault.kind, fault.target, min(fault.lasts_s, left_s), amount)
            )

    async def _lane(self, blows: Iterator[tuple[float, FaultSpec]]) -> None:
        for pause_s, blow in blows:
            if not await self._wait(self.elapsed_s + pause_s):
                return
            await self._injector.inject(blow)

    async def _grow(self, growth: Growth, group: asyncio.TaskGroup) -> None:
        """The schedule runs on up-time to the very end, so the log has no unscheduled quiet."""
        source = random.Random(self._seed)
        times = musa_okumoto_times(growth.lambda0, growth.theta, self._seed)
        due = next(times)
        while not any(watch.alarm for watch in self._injector.watches.values()):
            await asyncio.sleep(_TICK_S)
            idle = [
                service_name for service_name in self._hosts if self._injector.idle(service_name)
            ]
            if self.up_time_s >= due and idle:
                group.create_task(self._injector.inject(FaultSpec("kill", source.choice(idle))))
                due = next(times)
            elif idle == self._hosts and self.up_time_s >= growth.up_time_s and self._over():
                return
