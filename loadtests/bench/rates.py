"""Throughput and latency, on throwaway sites or on one that is running."""

import asyncio
from collections.abc import Sequence

from loadtests.bench.lab import Lab
from loadtests.bench.results import Curve
from loadtests.bench.targets import Shape, Target, ThrowawaySite, choose_target
from loadtests.load.source import LoadSource
from vsmgw.cli.common import say
from vsmgw.fleet.services import Fleet
from vsmgw.site import Site

_RATE_PER_METER = 10
_FIRST_RATE = 2000
_BISECTIONS = 3
_SHORTEST_FILL_S = 0.2
_LONGEST_FILL_S = 20
# The last part of a case's name.
_END_TO_END = "end to end"
_ACKS_ONLY = "concentrator stopped"


async def _prefilled_site(lab: Lab, shape: Shape, readings: int) -> ThrowawaySite:
    """Fills it in steps, each as long as the last step's rate suggests."""
    target = ThrowawaySite(lab, shape, keeps_data=True)
    stored = 0
    step_s = _SHORTEST_FILL_S
    async with target.connected() as generator:
        while stored < readings:
            load = await lab.load("filling", generator, None, step_s)
            await lab.check(target.fleet, load.series)
            stored += load.acknowledged
            remaining_s = (readings - stored) * step_s / load.acknowledged
            step_s = min(_LONGEST_FILL_S, _SHORTEST_FILL_S + remaining_s)
            say(f"Stored {stored:,} of {readings:,} readings")
    return target


async def throughput(lab: Lab, shapes: Sequence[Shape], prefill: int, site: Site | None) -> None:
    targets: dict[str, Target] = {}
    for shape in shapes:
        targets[str(shape)] = choose_target(lab, shape, site)
        if prefill:
            targets[f"{shape}, {prefill:,} stored"] = await _prefilled_site(lab, shape, prefill)
    for _ in lab.rounds():
        for name, target in targets.items():
            await target.measure_throughput(f"{name}, {_END_TO_END}", f"{name}, {_ACKS_ONLY}")
    if not prefill:
        return
    for shape in shapes:
        for metric, mode in (("stored", _END_TO_END), ("acks", _ACKS_ONLY)):
            full = f"{shape}, {prefill:,} stored, {mode}"
            empty = f"{shape}, {mode}"
            lab.results.add_ratio(f"{empty}: full / empty", metric, full, empty)


async def latency(
    lab: Lab, shapes: Sequence[Shape], rates: Sequence[int], site: Site | None
) -> None:
    targets = {shape: choose_target(lab, shape, site) for shape in shapes}
    first_cases: dict[Shape, str] = {}
    for _ in lab.rounds():
        for shape, target in targets.items():
            async with target.connected() as generator:
                for rate in rates or [_RATE_PER_METER * shape.connections]:
                    hosts = len(target.fleet.registry.hosts)
                    case = f"{hosts} host(s), {shape.connections} meter(s), {rate}/s"
                    first_cases.setdefault(shape, case)
                    lab.record(case, await lab.latency_at(case, target.fleet, generator, rate))
    first = shapes[0]
    last = shapes[-1]
    if first.hosts != last.hosts:
        for metric in ("p50", "ack_p50"):
            name = f"{metric}: {last.hosts} hosts / {first.hosts}"
            lab.results.add_ratio(name, metric, first_cases[last], first_cases[first])


async def _highest_rate(
    lab: Lab, shape: Shape, fleet: Fleet, generator: LoadSource, limit_ms: float, curve: Curve
) -> dict[str, float]:
    """Doubles the rate until p99 passes the limit, and then bisects.

    Returns the values at the highest good rate, and adds each step's rate and p99 to `curve`.
    """
    best = {"rate": 0.0}
    highest_good = 0
    lowest_bad = None
    bisections = 0
    rate = _FIRST_RATE
    while bisections <= _BISECTIONS and rate > highest_good:
        values = await lab.latency_at(f"{shape}, {rate:,}/s", fleet, generator, rate)
        p99_ms = values.get("p99", limit_ms + 1)
        say(f"  {rate:,}/s: p99 {p99_ms:,.1f} ms")
        curve.line(str(shape)).append((rate, p99_ms))
        if p99_ms <= limit_ms:
            highest_good = rate
            best = {"rate": rate, **values}
        else:
            lowest_bad = rate
        if lowest_bad is None:
            rate *= 2
        else:
            rate = (highest_good + lowest_bad) // 2
            bisections += 1
        await asyncio.sleep(0.2)
    return best


async def ramp(lab: Lab, shapes: Sequence[Shape], limit_ms: float, site: Site | None) -> None:
    targets = {shape: choose_target(lab, shape, site) for shape in shapes}
    for shape, target in targets.items():
        budget_ms = target.fleet.site.config.gateway.latency_ms
        if budget_ms > limit_ms:
            text = f"gateway.latency_ms is {budget_ms:g}, so even a low rate may miss --limit"
            lab.results.warn(f"{shape}, limit", text)
    curve = Curve(
        "The ramp's steps", "Readings a second", "p99, meter to concentrator (ms)", logarithmic=True
    )
    lab.results.curves.append(curve)
    for _ in lab.rounds():
        for shape, target in targets.items():
            async with target.connected() as generator:
                best = await _highest_rate(lab, shape, target.fleet, generator, limit_ms, curve)
            lab.record(f"{shape}, p99 within {limit_ms:g} ms", best)
