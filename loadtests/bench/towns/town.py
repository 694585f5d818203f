"""A whole town on one host: its memory, the quarter-hour, and the highest rate that it keeps up."""

import asyncio
import os
from collections.abc import Collection, Sequence
from functools import partial

from loadtests.bench import latencies
from loadtests.bench.lab import Lab
from loadtests.bench.results import TO_STORE, Curve, Finding
from loadtests.bench.towns.setup import Lineup, serving
from loadtests.bench.towns.subjects import HOST, Turn, Vsmgw
from loadtests.bench.towns.sustained import LIMIT_S, RateSearch, Step, ack_fault, waits_of
from loadtests.load import checker
from loadtests.load.schedule import Rhythm
from vsmgw.cli.common import say
from vsmgw.metering.periods import QUARTER_US, SECOND_US, quarter_of
from vsmgw.metering.times import now_us
from vsmgw.site.backend import open_backend

_MINUTE_S = 60
_QUARTER_HOUR_S = 900
_MEMORY_S = 5
_PROBE_S = 4
_LATENCY_MS = 1000 * LIMIT_S
# In a shorter step, a third may not hold a whole pause between two of the host's requests.
_SHORTEST_SOUND_STEP_S = 2 * LIMIT_S


def _add_ratios(lab: Lab, part: str, metric: str, cases: dict[Vsmgw, str]) -> None:
    ours, *baselines = cases
    for baseline in baselines:
        name = f"{part}: {ours.title} / {baseline.title}"
        lab.results.add_ratio(name, metric, cases[ours], cases[baseline])


async def _measure_memory(lab: Lab, subjects: Sequence[Vsmgw]) -> None:
    say("Memory at one reading a minute")
    cases = {subject: f"once a minute, {subject.title}" for subject in subjects}
    for _ in lab.rounds():
        for subject, case in cases.items():
            rate = subject.households / _MINUTE_S
            await subject.take_turn(case, rate, min(lab.duration_s, _MEMORY_S))
            subject.record(case, subject.memory())
    _add_ratios(lab, "memory", "memory", cases)


async def _lasting_quarter() -> int:
    """The present quarter-hour's number, once it will not end while the meters report."""
    while (quarter_us := quarter_of(now_us())) != quarter_of(now_us() + LIMIT_S * SECOND_US):
        await asyncio.sleep(1)
    return quarter_us // QUARTER_US


async def _report_together(lab: Lab, case: str, subject: Vsmgw) -> None:
    """Makes the present second as much like a true quarter-hour as it can be.

    There, each reading becomes a quarter-hour value. At any other time, a host looks only at a
    connection's first reading, and keeps it only if it has no nearer one. So the meters connect
    anew, and the values of the present quarter-hour are removed.
    """
    subject.generator.disconnect()
    await subject.await_idle()
    await subject.connect()
    backend = open_backend(subject.site)
    quarter = await _lasting_quarter()
    backend.remove_series(HOST, quarter)
    turn = await subject.take_turn(case, subject.households / _QUARTER_HOUR_S, 1, Rhythm.TOGETHER)
    load = turn.load
    lab.results.warn(case, load.warning)
    kept = backend.remove_series(HOST, quarter)
    if kept < subject.households:
        problem = f"{case}: only {kept:,} of {subject.households:,} became quarter-hour values"
        lab.results.problems.append(problem)
    to_store = latencies.to_store(subject.site, load.series)
    lab.results.add_latency(case, TO_STORE, to_store, reference=subject.is_reference)
    values = {
        "all_stored": checker.all_stored_after_s(subject.site, load.series),
        "ack_p99": load.latencies.summary_ms()["p99"],
    }
    subject.record(case, values)


async def _measure_together(lab: Lab, subjects: Sequence[Vsmgw]) -> None:
    say("All households in the same second")
    cases = {subject: f"together, {subject.title}" for subject in subjects}
    for _ in lab.rounds():
        for subject, case in cases.items():
            await _report_together(lab, case, subject)
    _add_ratios(lab, "time until all are stored", "all_stored", cases)


def _cpu_capacity(turn: Turn) -> float:
    """The rate at which one process would fill a core, or all of them the machine."""
    used_s = [*turn.cpu_s.values(), *turn.generators_cpu_s]
    cores = len(os.sched_getaffinity(0))
    return turn.load.acknowledged / max(*used_s, sum(used_s) / cores)


async def _try_rate(lab: Lab, curve: Curve, case: str, subject: Vsmgw, rate: float) -> Step:
    seconds = lab.duration_s
    turn = await subject.take_turn(f"{rate:,.0f}/s, {subject.title}", rate, seconds)
    series = turn.load.series
    waits = waits_of(checker.store_times(subject.site, series), series.start_us, seconds)
    due = sum(series.sent) + turn.load.never_sent
    fault = waits.fault or ack_fault(due - turn.load.acknowledged_in_time, rate, seconds)
    verdict = fault or f"holds, and no reading took over {waits.longest_s:.1f} s"
    say(f"  {subject.title} at {rate:,.0f}/s: {verdict}")
    curve.line(subject.title).append((rate, waits.longest_s))
    capacity = _cpu_capacity(turn)
    if fault:
        lab.results.warn(case, turn.load.warning)
        # The limit may be the disk, which the CPU time does not show.
        overload = max(waits.growth_s, 0) / (seconds / 3)
        capacity = min(capacity, rate / (1 + overload))
    return Step(fault is None, capacity)


def _judge_one_hertz(lab: Lab, case: str, households: int, top_rate: float) -> Finding:
    figure = lab.results.find(case, "sustained")
    assert figure is not None
    finding = partial(Finding, case, "One reading a second from every household")
    rounds = sum(1 for rate in figure.samples if rate >= households)
    reason = f"It held in {rounds} of {len(figure.samples)} round(s)"
    if top_rate < households:
        return finding("undecided", "--max-rate is below it")
    if lab.duration_s < _SHORTEST_SOUND_STEP_S:
        return finding("undecided", f"{reason}, but the steps were too short to tell")
    return finding("met" if figure.median >= households else "missed", reason)


async def _measure_rate(lab: Lab, subjects: Sequence[Vsmgw], max_rate: float) -> None:
    ours, *baselines = subjects
    say(f"The highest rate. Restarting {ours.title} with gateway.latency_ms = {_LATENCY_MS}")
    await ours.restart_with({"gateway": {"latency_ms": _LATENCY_MS}})
    lab.results.settings["highest_rate_latency_ms"] = _LATENCY_MS
    if lab.duration_s < _SHORTEST_SOUND_STEP_S:
        shortest = f"steps below {_SHORTEST_SOUND_STEP_S} s"
        lab.results.warn("highest rate", f"{shortest} cannot tell a pause from an overload")
    curve = Curve("The steps of the search", "Readings a second", "Longest wait (s)")
    lab.results.curves.append(curve)
    cases = {ours: f"highest rate, {ours.title} with latency_ms {_LATENCY_MS}"}
    cases |= {baseline: f"highest rate, {baseline.title}" for baseline in baselines}
    searches = {subject: RateSearch(subject.households, max_rate) for subject in subjects}
    top_rate = searches[ours].top_rate
    for subject, search in searches.items():
        seconds = min(lab.duration_s, _PROBE_S)
        turn = await subject.take_turn(f"first estimate, {subject.title}", top_rate, seconds)
        search.start_near(_cpu_capacity(turn))
    for _ in lab.rounds():
        for subject, case in cases.items():
            rate = await searches[subject].highest(partial(_try_rate, lab, curve, case, subject))
            subject.record(case, {"sustained": rate})
            if rate == top_rate:
                text = (
                    f"it kept up with {rate:,.0f} readings a second, the most that --max-rate lets "
                    "the search try, so its true limit may be higher"
                )
                lab.results.warn(f"{case}, search", text)
    _add_ratios(lab, "highest rate", "sustained", cases)
    lab.results.findings.append(_judge_one_hertz(lab, cases[ours], ours.households, top_rate))


async def run(
    lab: Lab, households: int, parts: Collection[str], max_rate: float, lineup: Lineup
) -> None:
    """Memory comes first, since a process seldom gives back what a peak made it take."""
    async with serving(lab, households, lineup) as subjects:
        if "memory" in parts:
            await _measure_memory(lab, subjects.releases)
        if "together" in parts:
            await _measure_together(lab, subjects.releases)
        if "rate" in parts:
            await _measure_rate(lab, subjects.releases, max_rate)
