"""A load of the user's choosing, with results for each of its stages.

A latency counts for the stage in which its reading was due. Acks and CPU time count for the stage
in which they happened, and the last stage also pays for what is left to do at its end.
"""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loadtests.bench import latencies
from loadtests.bench.lab import Lab
from loadtests.bench.results import PAUSE, TO_ACK, TO_STORE, number
from loadtests.bench.targets import Shape, ThrowawaySite
from loadtests.bench.usage import Usage, costs_of
from loadtests.load.checker import StoreTimes, store_times
from loadtests.load.latency import Latencies
from loadtests.load.result import LoadResult, StageResult, Times
from loadtests.load.schedule import Rhythm
from loadtests.load.series import Series
from loadtests.load.source import LoadSource
from loadtests.load.stages import Stage
from vsmgw.fleet.services import Fleet
from vsmgw.metering.times import now_us


class Traffic(NamedTuple):
    """Who sends, and when."""

    shape: Shape
    rhythm: Rhythm
    stages: Sequence[Stage]

    @property
    def cases(self) -> list[str]:
        """A name for each stage."""
        return [f"{place}. {self._name(stage)}" for place, stage in enumerate(self.stages, 1)]

    def _name(self, stage: Stage) -> str:
        """Bursts that are over a second apart go by their size, since no second has their rate."""
        households = self.shape.connections
        if self.rhythm != Rhythm.TOGETHER or not stage.readings:
            return str(stage)
        if min(stage.from_rate, stage.to_rate) >= households:
            return str(stage)
        if stage.from_rate != stage.to_rate:
            return f"{stage} in bursts of {households:,}"
        interval = number(households / stage.to_rate)
        return f"{stage.kind} {stage.seconds:g} s, {households:,} together every {interval} s"


async def _usage_between_stages(lab: Lab, fleet: Fleet, generator: LoadSource) -> list[Usage]:
    """At the start of each stage but the first, in a run that is about to begin."""
    while generator.result is None:
        await asyncio.sleep(0.01)
    usages = []
    for part in generator.result.stages[1:]:
        await asyncio.sleep((part.start_us - now_us()) / 1e6)
        usages.append(await lab.usage(fleet))
    return usages


def _percentiles(prefix: str, found: Latencies) -> dict[str, float]:
    summary_ms = found.summary_ms()
    return {prefix + name: summary_ms[name] for name in ("p99", "p50") if summary_ms}


def _burst_starts_us(series: Series, due_us: Times) -> Times:
    """For each of these readings, when the first of its round was due."""
    rounds = range(max(series.sent))
    starts_us = np.array([series.schedule.due_us(0, each) for each in rounds])
    return starts_us[np.searchsorted(starts_us, due_us, side="right") - 1]


def _stage_values(
    part: StageResult, series: Series, stored: StoreTimes, rhythm: Rhythm
) -> dict[str, float]:
    is_in_stage = part.covers(stored.due_us)
    in_stage = StoreTimes(stored.due_us[is_in_stage], stored.stored_us[is_in_stage])
    # The report leads with the first metric.
    values = {}
    if rhythm == Rhythm.TOGETHER and is_in_stage.any():
        waits_us = in_stage.stored_us - _burst_starts_us(series, in_stage.due_us)
        values["all_stored"] = int(waits_us.max()) / 1e6
    return {
        **values,
        **_percentiles("", in_stage.latencies()),
        **_percentiles("ack_", part.latencies),
        "offered": part.offered / part.stage.seconds,
        "acks": part.acks / part.stage.seconds,
    }


def _record(
    lab: Lab, traffic: Traffic, load: LoadResult, stored: StoreTimes, usages: Sequence[Usage]
) -> None:
    """`usages` are from before each stage, and from after the last."""
    counts = [part.acks for part in load.stages]
    counts[-1] += load.acknowledged - sum(counts)
    for index, part in enumerate(load.stages):
        case = traffic.cases[index]
        values = _stage_values(part, load.series, stored, traffic.rhythm)
        after = usages[index + 1]
        if counts[index]:
            values |= costs_of(usages[index], after, counts[index])
        values["memory"] = after.hosts_mib
        lab.record(case, values)
        lab.results.warn(case, part.warning)


def _plot(lab: Lab, case: str, load: LoadResult, stored: StoreTimes) -> None:
    start_us = load.series.start_us
    marks = [
        ((part.start_us - start_us) / 1e6, part.stage.kind if part.stage.readings else PAUSE)
        for part in load.stages
    ]
    lab.results.add_latency(case, TO_ACK, latencies.to_ack(load), marks)
    lab.results.add_latency(case, TO_STORE, latencies.of_store_times(stored, start_us), marks)


async def _measure(lab: Lab, traffic: Traffic, fleet: Fleet, generator: LoadSource) -> None:
    case = f"{traffic.shape.connections:,} household(s)"
    before = await lab.usage(fleet)
    async with asyncio.TaskGroup() as group:
        between = group.create_task(_usage_between_stages(lab, fleet, generator))
        load = await lab.load_in_stages(case, generator, traffic.stages, traffic.rhythm)
    await lab.await_forwarding(fleet)
    after = await lab.usage(fleet)
    await lab.check(fleet, load.series)
    lab.require_acks(case, load)
    stored = store_times(fleet.site, load.series)
    _record(lab, traffic, load, stored, [before, *between.result(), after])
    _plot(lab, case, load, stored)


async def run(lab: Lab, traffic: Traffic) -> None:
    target = ThrowawaySite(lab, traffic.shape)
    for _ in lab.rounds():
        async with target.connected() as generator:
            await _measure(lab, traffic, target.fleet, generator)
