"""How long a household waits for its readings, as hosts are added and as one host fills up.

In each case the same request is made at the same rate, so that only the neighbours differ. A few
households first get a history, and every meter sends once. Then all meters keep sending, while
those households' tenants ask for their history.
"""

import asyncio
import sys
from collections.abc import AsyncIterator, Awaitable, Sequence
from contextlib import asynccontextmanager, suppress
from decimal import Decimal
from typing import NamedTuple
from urllib.parse import urlencode

import msgspec

from loadtests import sites, waiting
from loadtests.bench import latencies
from loadtests.bench.lab import Lab
from loadtests.bench.results import Curve
from loadtests.bench.tenants import Outcome, Plan, Tenant
from loadtests.load.client import Meter
from loadtests.load.latency import Latencies
from loadtests.load.series import Series
from vsmgw.errors import VsmgwError
from vsmgw.fleet.orchestrators import open_fleet
from vsmgw.fleet.services import Fleet
from vsmgw.metering import body
from vsmgw.metering.times import format_time
from vsmgw.report.wording import count

# As many as a day has quarter-hours.
READINGS_ASKED_FOR = 96
# One on each host of the thesis's largest case.
_MOST_TENANTS = 14
_HISTORY_RATE_EACH = 400
_HISTORY_TIMEOUT_S = 60
_WINDOW = 100


class Size(NamedTuple):
    """So many gateways on so many hosts."""

    hosts: int
    gateways: int

    def __str__(self) -> str:
        return f"{count(self.hosts, 'host')}, {count(self.gateways, 'gateway')}"


class _Value(msgspec.Struct):
    value: Decimal
    unit: str | None


class _Reading(msgspec.Struct):
    gateway: str
    meter: str
    time: str
    values: dict[str, _Value]


class _Page(msgspec.Struct):
    readings: list[_Reading]
    next: str | None


def _time_of(history: Series, meter: int, number: int) -> str:
    return format_time(history.schedule.due_us(meter, number))


def _expected_page(history: Series, meter: int) -> _Page:
    """From what the meter sent, and not from what a store holds."""
    gateway, name = history.meters[meter]
    readings = []
    for number in range(READINGS_ASKED_FOR):
        sent = body.unpack(0, history.body(meter, number))
        values = {code: _Value(each.value, each.unit) for code, each in sent.values.items()}
        readings.append(_Reading(gateway, name, _time_of(history, meter, number), values))
    return _Page(readings, None)


def _is_page(answer: str, expected: _Page) -> bool:
    try:
        return msgspec.json.decode(answer, type=_Page) == expected
    except msgspec.DecodeError:
        return False


def wrong_answers(history: Series, outcome: Outcome) -> int:
    """A right one has the household's own readings: all of them, in order, with exact values."""
    wrong = 0
    for meter, (gateway, _) in enumerate(history.meters):
        expected = _expected_page(history, meter)
        answers = outcome.answers[gateway]
        wrong += sum(times for text, times in answers.items() if not _is_page(text, expected))
    return wrong


def _spread_sample(meters: Sequence[Meter]) -> list[Meter]:
    tenants = min(len(meters), _MOST_TENANTS)
    return [meters[place * len(meters) // tenants] for place in range(tenants)]


async def _send_history(lab: Lab, fleet: Fleet, meters: Sequence[Meter]) -> Series:
    async with lab.connected(meters, _WINDOW) as generator:

        def has_enough() -> bool:
            load = generator.result
            return load is not None and min(load.series.acknowledged) >= READINGS_ASKED_FOR

        stop = asyncio.Event()
        async with asyncio.TaskGroup() as group:
            sending = group.create_task(generator.run(_HISTORY_RATE_EACH * len(meters), stop))
            if not await waiting.until(has_enough, _HISTORY_TIMEOUT_S):
                raise VsmgwError("the households' first readings were not acknowledged")
            stop.set()
        await generator.drain(_HISTORY_TIMEOUT_S)
    history = sending.result().series
    await lab.check(fleet, history)
    return history


def _tenants(fleet: Fleet, history: Series) -> list[Tenant]:
    tenants = []
    for meter, (gateway, _) in enumerate(history.meters):
        query = {
            "from": _time_of(history, meter, 0),
            "to": _time_of(history, meter, READINGS_ASKED_FOR),
        }
        address = sites.han_address(fleet, gateway)
        tenants.append(Tenant(gateway, address, f"/api/readings?{urlencode(query)}"))
    return tenants


async def _outcome_of(process: asyncio.subprocess.Process) -> Outcome:
    printed, complaint = await process.communicate()
    if process.returncode:
        cause = complaint.decode(errors="replace").strip().rpartition("\n")[2]
        raise VsmgwError(f"a tenant's request failed: {cause or 'its process was ended'}")
    return msgspec.json.decode(printed, type=Outcome)


@asynccontextmanager
async def _asking(plan: Plan) -> AsyncIterator[Awaitable[Outcome]]:
    """Enters when the tenants are connected and begin to ask. Gives their outcome to await."""
    # In a session of its own, so that Ctrl-C is ours to handle.
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "loadtests.bench.tenants"),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
        start_new_session=True,
    )
    assert process.stdin is not None and process.stdout is not None
    try:
        process.stdin.write(msgspec.json.encode(plan) + b"\n")
        await process.stdout.readline()
        async with asyncio.TaskGroup() as group:
            yield group.create_task(_outcome_of(process))
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def _measure(
    lab: Lab, case: str, fleet: Fleet, rate: float, interval_s: float
) -> dict[str, float]:
    async with lab.running(fleet):
        meters = lab.meters(fleet)
        history = await _send_history(lab, fleet, _spread_sample(meters))
        plan = Plan(str(fleet.site.root), _tenants(fleet, history), rate, lab.duration_s)
        async with lab.connected(meters, _WINDOW) as generator:
            await lab.warm_up(fleet, generator, interval_s)
            async with _asking(plan) as pending:
                load = await lab.load(case, generator, len(meters) / interval_s, lab.duration_s)
                outcome = await pending
        await lab.check(fleet, load.series)
    lab.require_acks(case, load)
    if wrong := wrong_answers(history, outcome):
        lab.results.problems.append(
            f"{case}: {wrong:,} of {len(outcome.ended_s):,} answers were not what the meter sent"
        )
    measured = latencies.of_samples(outcome.ended_s, outcome.latencies_ms)
    lab.results.add_latency(case, "to the whole answer", measured)
    histogram = Latencies()
    histogram.add([round(1000 * each) for each in outcome.latencies_ms])
    summary_ms = histogram.summary_ms()
    return {"request_p50": summary_ms["p50"], "request_p99": summary_ms["p99"]}


async def run(
    lab: Lab, hosts: Sequence[int], gateways: Sequence[int], rate: float, interval_s: float
) -> None:
    """`hosts` have one gateway each, and `gateways` share one host."""
    alone = Size(1, 1)
    y_label = "Request to whole answer (ms)"
    more_hosts = Curve("As hosts are added", "Hosts, each with one gateway", y_label)
    more_gateways = Curve("As gateways are added to one host", "Gateways", y_label)
    sweeps = [
        (more_hosts, {alone, *(Size(each, each) for each in hosts)}),
        (more_gateways, {alone, *(Size(1, each) for each in gateways)}),
    ]
    sweeps = [(curve, sizes) for curve, sizes in sweeps if len(sizes) > 1]
    lab.results.curves += [curve for curve, _ in sweeps]
    others = [size for _, sizes in sweeps for size in sorted(sizes - {alone})]
    fleets = {
        size: open_fleet(lab.make_site(size.gateways, size.hosts)) for size in (alone, *others)
    }
    for _ in lab.rounds():
        for size, fleet in fleets.items():
            values = await _measure(lab, str(size), fleet, rate, interval_s)
            lab.record(str(size), values)
            for curve, sizes in sweeps:
                if size in sizes:
                    curve.line("Median").append((size.gateways, values["request_p50"]))
                    curve.line("p99").append((size.gateways, values["request_p99"]))
    for size in others:
        lab.results.add_ratio(f"{size} / alone", "request_p50", str(size), str(alone))
