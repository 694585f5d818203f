"""What a result of TAF9 or TAF14 costs a host, with a small journal and with a large one.

Two equal sites have the same two minutes of readings at their journal's end, and the large one has
many more before them. For each measurement a host starts with a new profile for these minutes, so
all its gateways are due together, as they are at the end of each period.
"""

import asyncio
import itertools
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import msgspec

from loadtests.bench import prefill
from loadtests.bench.lab import Lab
from loadtests.load.checker import Verdict
from vsmgw.cli.common import progress_bar
from vsmgw.errors import VsmgwError
from vsmgw.fleet.orchestrators import open_fleet
from vsmgw.fleet.services import Fleet
from vsmgw.metering.periods import MINUTE_US, SECOND_US, Period
from vsmgw.metering.times import format_time, now_us
from vsmgw.site.backend import open_backend

_HOST = "h1"
_MINUTES = 2
_PATIENCE_S = 60
# Each look costs the host a little. Those before the first result are not counted.
_FIRST_LOOKS_S = 0.03
_LATER_LOOKS_S = 0.25


class UseCase(NamedTuple):
    """A TAF with its default samples, and the sign that feeding in has in them."""

    taf: int
    every_s: int
    code: str
    sign: str


USE_CASES = (UseCase(9, 60, "1-0:2.7.0", ""), UseCase(14, 1, "1-0:16.7.0", "-"))

# The gateway, the start of the result's period, the meter, and the sample's time.
_SampleKey = tuple[str, str, str, str]


async def run(lab: Lab, gateways: int, readings: int) -> None:
    end_us = now_us() // MINUTE_US * MINUTE_US - MINUTE_US
    period = Period(end_us - _MINUTES * MINUTE_US, end_us)
    fleets = {
        "small": await _filled_site(lab, gateways, period, 0),
        "large": await _filled_site(lab, gateways, period, readings),
    }
    for round_ in lab.rounds():
        for use_case, (size, fleet) in itertools.product(USE_CASES, fleets.items()):
            name = f"taf{use_case.taf}-{round_}"
            await prefill.configure(fleet.site, _HOST, _profile_file(name, use_case, period))
            costs = await _measure(lab, fleet, gateways * _MINUTES)
            lab.record(f"TAF{use_case.taf}, {size} journal", costs)
            results = _stored_results(fleet, name)
            lab.results.verdict += check(results, _households(fleet), use_case, period)
    for use_case in USE_CASES:
        case = f"TAF{use_case.taf}"
        for metric, whose in (("result_cpu", "host"), ("result_database_cpu", "PostgreSQL")):
            name = f"{case}, {whose}: large / small"
            lab.results.add_ratio(name, metric, f"{case}, large journal", f"{case}, small journal")


def _households(fleet: Fleet) -> list[tuple[str, str]]:
    return sorted((meter.gateway, name) for name, meter in fleet.registry.meters.items())


async def _filled_site(lab: Lab, gateways: int, period: Period, earlier_readings: int) -> Fleet:
    fleet = open_fleet(lab.make_site(gateways))
    households = _households(fleet)
    earlier = Period(period.start_us - earlier_readings // gateways * SECOND_US, period.start_us)
    # Larger commits fill it sooner. No profile looks at these.
    old = prefill.seconds(households, earlier, in_one_commit=True)
    new = prefill.seconds(households, period)
    seconds = (period.end_us - earlier.start_us) // SECOND_US
    with progress_bar("Filling a journal", seconds, quiet_below=100_000 // gateways) as advance:
        await prefill.fill(fleet.site, _HOST, itertools.chain(old, new), advance)
    return fleet


def _profile_file(name: str, use_case: UseCase, period: Period) -> str:
    life = f"since = {format_time(period.start_us)}\nuntil = {format_time(period.end_us)}"
    return f'[[profile]]\nname = "{name}"\ntaf = {use_case.taf}\nperiod = "1m"\n{life}\n'


class _Look(NamedTuple):
    """What the host has sent and used so far."""

    results: int
    has_begun: bool
    cpu_s: float
    resident_bytes: float
    database_cpu_s: float | None


async def _look(lab: Lab, fleet: Fleet) -> _Look:
    status = await fleet.status(_HOST, _PATIENCE_S)
    if status is None:
        raise VsmgwError("the host does not answer")
    figures = status.figures
    return _Look(
        results=int(figures["results"] or 0),
        has_begun=bool(figures["results"] or figures["unsent_results"]),
        cpu_s=figures["cpu_s"] or 0,
        resident_bytes=figures["resident_bytes"] or 0,
        database_cpu_s=lab.database_cpu_s(),
    )


async def _before_and_after(lab: Lab, fleet: Fleet, results: int) -> tuple[_Look, _Look]:
    """The last look without a result, and the first with all of them."""
    before = await _look(lab, fleet)
    if before.has_begun:
        raise VsmgwError("the host had results before the measurement could begin")
    latest = before
    deadline = time.monotonic() + _PATIENCE_S
    while latest.results < results:
        await asyncio.sleep(_LATER_LOOKS_S if latest.has_begun else _FIRST_LOOKS_S)
        look = await _look(lab, fleet)
        if not (look.has_begun or latest.has_begun):
            before = look
        if look.results > latest.results:
            deadline = time.monotonic() + _PATIENCE_S
        if time.monotonic() > deadline:
            raise VsmgwError(f"only {look.results:,} of {results:,} results were sent")
        latest = look
    return before, latest


async def _measure(lab: Lab, fleet: Fleet, results: int) -> dict[str, float]:
    try:
        await fleet.up(lambda _: None)
        before, after = await _before_and_after(lab, fleet, results)
    finally:
        await fleet.down()
    costs = {"result_cpu": (after.cpu_s - before.cpu_s) * 1e6 / results}
    if after.database_cpu_s is not None and before.database_cpu_s is not None:
        database_cpu_s = after.database_cpu_s - before.database_cpu_s
        costs["result_database_cpu"] = database_cpu_s * 1e6 / results
    return costs | {"memory": after.resident_bytes / 2**20}


def _stored_results(fleet: Fleet, profile: str) -> Iterator[Any]:
    with open_backend(fleet.site).reader() as reader:
        for signed in reader.results(None, every_revision=True):
            if f'"{profile}"' in signed.text:
                yield msgspec.json.decode(signed.text)


def check(
    results: Iterable[Any], households: Sequence[tuple[str, str]], use_case: UseCase, period: Period
) -> Verdict:
    """Counts the readings that the results must show, each once and with its value."""
    expected: dict[_SampleKey, str] = {}
    for time_us in range(*period, use_case.every_s * SECOND_US):
        start = format_time(time_us - time_us % MINUTE_US)
        at = format_time(time_us)
        for number, (gateway, meter) in enumerate(households):
            value = prefill.feed_in_w(number, time_us)
            expected[gateway, start, meter, at] = f"{use_case.sign}{value}"
    verdict = Verdict(sent=len(expected), acknowledged=len(expected))
    seen: Counter[_SampleKey] = Counter()
    for key, values in _samples(results):
        seen[key] += 1
        if key not in expected:
            verdict.unexpected += 1
        elif seen[key] > 1:
            verdict.duplicated += 1
        elif values != {use_case.code: {"value": expected[key], "unit": "W"}}:
            verdict.altered += 1
    verdict.lost = len(expected.keys() - seen.keys())
    verdict.delivered = len(expected) - verdict.lost
    return verdict


def _samples(results: Iterable[Any]) -> Iterator[tuple[_SampleKey, Any]]:
    for result in results:
        for part in result["meters"]:
            for row in part["readings"]:
                yield (result["gateway"], result["from"], part["meter"], row["time"]), row["values"]
