"""Decides when which fault comes. The seed fixes their order, and the machine their exact times."""

import asyncio
import random
from collections.abc import Iterator, Mapping

from loadtests.faults.kinds import FaultSpec, usual_amount
from loadtests.load.generator import Generator
from loadtests.scenario_schema import Growth, Scenario, TimedFault
from loadtests.testbed.local.injector import LocalInjector
from loadtests.testbed.scheduling import RunClock, draw, worth_extending
from vsmgw.fleet.local.monitor import ServiceMonitor
from vsmgw.reliability import musa_okumoto_times
from vsmgw.site import CONCENTRATOR

_TICK_S = 0.01


class Schedule:
    """Runs a scenario's timed, random and growth faults, several at once if it says so."""

    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        clock: RunClock,
        injector: LocalInjector,
        monitors: Mapping[str, ServiceMonitor],
        load: Generator,
    ) -> None:
        self._scenario = scenario
        self._seed = seed
        self._clock = clock
        self._injector = injector
        self._monitors = monitors
        self._load = load
        self._hosts = [name for name in monitors if name != CONCENTRATOR]

    async def run(self) -> None:
        """Returns when the run is over, and its last fault too."""
        scenario = self._scenario
        source = random.Random(self._seed)
        # The supervisor logs no failure for a service that dies before it was first seen up.
        while not all(each.outages.is_up or each.alarm for each in self._monitors.values()):
            await asyncio.sleep(_TICK_S)
        async with asyncio.TaskGroup() as group:
            for fault in scenario.fault:
                group.create_task(self._inject_timed(fault, usual_amount(fault.kind, source)))
            if plan := scenario.random_faults:
                drawn = draw(plan, self._hosts, self._seed)
                for _ in range(plan.at_once):
                    group.create_task(self._inject_drawn(drawn))
            if scenario.growth:
                await self._inject_growth(scenario.growth, group)
            while not self._is_over():
                await asyncio.sleep(0.1)

    def _has_alarm(self) -> bool:
        return any(monitor.alarm for monitor in self._monitors.values())

    def _is_over(self) -> bool:
        if self._clock.cut_short or self._has_alarm():
            return True
        if self._clock.elapsed_s < self._scenario.duration_s:
            return False
        return not worth_extending(self._scenario, self._injector.injected, self._load.acknowledged)

    async def _wait_until(self, elapsed_s: float) -> bool:
        """Returns whether the run is still going on."""
        while self._clock.elapsed_s < elapsed_s and not self._is_over():
            await asyncio.sleep(_TICK_S)
        return not self._is_over()

    async def _inject_timed(self, fault: TimedFault, default_amount: float | None) -> None:
        if not await self._wait_until(fault.at_s):
            return
        time_left_s = max(self._scenario.duration_s - fault.at_s, 0)
        lasts_s = min(fault.lasts_s, time_left_s)
        amount = default_amount if fault.amount is None else fault.amount
        await self._injector.inject(FaultSpec(fault.kind, fault.target, lasts_s, amount))

    async def _inject_drawn(self, drawn: Iterator[tuple[float, FaultSpec]]) -> None:
        """One fault after another. Several of these tasks share the one iterator."""
        for pause_s, spec in drawn:
            if not await self._wait_until(self._clock.elapsed_s + pause_s):
                return
            await self._injector.inject(spec)

    async def _inject_growth(self, growth: Growth, group: asyncio.TaskGroup) -> None:
        """Kills hosts by their summed up-time, to the very end.

        A quiet time that the schedule did not draw would bias the fit of the log.
        """
        source = random.Random(self._seed)
        kill_times_s = musa_okumoto_times(growth.lambda0, growth.theta, self._seed)
        next_kill_s = next(kill_times_s)
        while not self._has_alarm():
            await asyncio.sleep(_TICK_S)
            idle = [host for host in self._hosts if self._injector.is_idle(host)]
            up_time_s = sum(self._monitors[host].outages.up_s for host in self._hosts)
            if up_time_s >= next_kill_s and idle:
                group.create_task(self._injector.inject(FaultSpec("kill", source.choice(idle))))
                next_kill_s = next(kill_times_s)
            elif idle == self._hosts and up_time_s >= growth.up_time_s and self._is_over():
                return
