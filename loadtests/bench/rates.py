"""Throughput and latency, on throwaway sites or on one that is running."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import NamedTuple

from loadtests.bench.lab import Lab
from loadtests.bench.results import Curve
from loadtests.load.generator import Generator
from vsmgw.cli.common import say
from vsmgw.errors import InputError
from vsmgw.fleet import runtime
from vsmgw.fleet.fleet import Fleet
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.provisioning import provision

_RATE_PER_METER = 10
_FIRST_RATE, _BISECTIONS = 2000, 3
_PREFILL_STEP_S = 20


class Shape(NamedTuple):
    connections: int
    window: int
    hosts: int = 1

    def __str__(self) -> str:
        return f"{self.connections}x{self.window}" + f" on {self.hosts} hosts" * (self.hosts > 1)


class Subject:
    """The site under test. A user's own gets load-test meters, so its real ones stay clean."""

    def __init__(
        self, lab: Lab, shape: Shape, site: Site | None = None, *, sqlite: bool = False
    ) -> None:
        self._lab, self._shape, self.own = lab, shape, site is None
        self._names: list[str] | None = None
        self.keep_data = False
        if site is None:
            self.fleet = lab.fleet(shape.connections, shape.hosts, sqlite=sqlite)
        else:
            self.fleet = Fleet(site, runtime.current_runtime(site))

    async def _join(self) -> None:
        for service_name in self.fleet.service_names:
            # A copy of this site may be answering on its ports.
            if (
                not await self.fleet.running(service_name)
                or await self.fleet.status(service_name) is None
            ):
                raise InputError(f"{service_name} of this site is not running: see `vsmgw up`")
        numbers = range(1, self._shape.connections + 1)
        self._names = [f"loadtest-m-{n:05d}" for n in numbers]
        if missing := [n for n in numbers if self._names[n - 1] not in self.fleet.registry.meters]:
            say(f"Adding {len(missing)} load-test gateways and meters to the site")
            with provision(self.fleet.site) as provisioner:
                for n in missing:
                    gateway = provisioner.add_gateway(f"loadtest-gw-{n:05d}")
                    provisioner.add_meter(gateway, self._names[n - 1])

    @asynccontextmanager
    async def ready(self) -> AsyncIterator[Generator]:
        lab, fleet, window = self._lab, self.fleet, self._shape.window
        if self.own:
            async with (
                lab.running(fleet, keep_data=self.keep_data),
                lab.connected(lab.meters(fleet), window) as generator,
            ):
                yield generator
        else:
            await self._join()
            async with lab.connected(lab.meters(fleet, self._names), window) as generator:
                yield generator


async def _prefill(lab: Lab, subject: Subject, readings: int) -> None:
    subject.keep_data, count = True, 0
    async with subject.ready() as generator:
        step_s = 0.2
        while count < readings:
            stretch = await lab.load("filling", generator, None, step_s)
            await lab.check(subject.fleet, stretch.series)
            count += stretch.acknowledged
            step_s = min(_PREFILL_STEP_S, 0.2 + (readings - count) * step_s / stretch.acknowledged)
            say(f"Stored {count:,} of {readings:,} readings")


async def throughput(lab: Lab, shapes: Sequence[Shape], prefill: int, site: Site | None) -> None:
    subjects = {}
    for shape in shapes:
        subjects[str(shape)] = Subject(lab, shape, site)
        if prefill:
            subjects[f"{shape}, {prefill:,} stored"] = full = Subject(lab, shape)
            await _prefill(lab, full, prefill)
    for _ in lab.rounds():
        for name, subject in subjects.items():
            async with subject.ready() as generator:
                # The round before has left a backlog in a site that keeps its data.
                await lab.settled(subject.fleet)
                await lab.stored(f"{name}, end to end", subject.fleet, generator)
                if subject.own and subject.keep_data:
                    await lab.acks(f"{name}, {CONCENTRATOR} stopped", subject.fleet, generator)
            if subject.own and not subject.keep_data:
                async with subject.ready() as generator:
                    await lab.acks(f"{name}, {CONCENTRATOR} stopped", subject.fleet, generator)
    for shape in shapes if prefill else ():
        for metric, mode in (("stored", "end to end"), ("acks", f"{CONCENTRATOR} stopped")):
            cases = (f"{shape}, {prefill:,} stored, {mode}", f"{shape}, {mode}")
            lab.results.add_ratio(f"{shape}, {mode}: full / empty", metric, *cases)


async def latency(
    lab: Lab, shapes: Sequence[Shape], rates: Sequence[int], site: Site | None
) -> None:
    subjects = {shape: Subject(lab, shape, site) for shape in shapes}
    cases: dict[Shape, str] = {}
    for _ in lab.rounds():
        for shape, subject in subjects.items():
            async with subject.ready() as generator:
                for rate in rates or [_RATE_PER_METER * shape.connections]:
                    hosts = len(subject.fleet.registry.hosts)
                    case = f"{hosts} host(s), {shape.connections} meter(s), {rate}/s"
                    cases.setdefault(shape, case)
                    found = await lab.paced(case, subject.fleet, generator, rate, lab.duration_s)
                    lab.record(case, reference=False, **found)
    if (first := shapes[0]).hosts != (last := shapes[-1]).hosts:
        for metric in ("p50", "ack_p50"):
            name = f"{metric}: {last.hosts} hosts / {first.hosts}"
            lab.results.add_ratio(name, metric, cases[last], cases[first])


async def _highest_rate(
    lab: Lab,
    subject: Subject,
    generator: Generator,
    limit_ms: float,
    line: list[tuple[float, float]],
) -> dict[str, float]:
    """Doubles the rate until p99 passes the limit, and then bisects."""
    good, bad, bisections, rate = 0, None, 0, _FIRST_RATE
    best = {"rate": 0.0}
    while bisections <= _BISECTIONS and rate > good:
        found = await lab.paced(f"{rate}/s", subject.fleet, generator, rate, lab.duration_s)
        p99_ms = found.get("p99", limit_ms + 1)
        say(f"  {rate:,}/s: p99 {p99_ms:,.1f} ms")
        line.append((rate, p99_ms))
        if p99_ms <= limit_ms:
            good, best = rate, {"rate": rate, **found}
        else:
            bad = rate
        bisections += bad is not None
        rate = 2 * rate if bad is None else (good + bad) // 2
        await asyncio.sleep(0.2)
    return best


async def ramp(lab: Lab, shapes: Sequence[Shape], limit_ms: float, site: Site | None) -> None:
    subjects = {shape: Subject(lab, shape, site) for shape in shapes}
    curve = Curve("The ramp's steps", "Readings a second", "p99, meter to concentrator (ms)", True)
    lab.results.curves.append(curve)
    for _ in lab.rounds():
        for shape, subject in subjects.items():
            async with subject.ready() as generator:
                line = curve.lines.setdefault(str(shape), [])
                best = await _highest_rate(lab, subject, generator, limit_ms, line)
            lab.record(f"{shape}, p99 within {limit_ms:g} ms", reference=False, **best)
