"""Whether readings arrive within wide-area monitoring's 10 ms, at that application's rates."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from loadtests.bench import latencies, requirements
from loadtests.bench.lab import Lab
from loadtests.bench.requirements import METER_READING, MONITORING, PRICING, Round
from loadtests.bench.results import TO_ACK, TO_STORE
from loadtests.load import checker
from loadtests.load.source import LoadSource
from vsmgw.fleet.orchestrators import open_fleet
from vsmgw.fleet.services import Fleet
from vsmgw.site.setup import Settings

_SETTINGS: dict[str, Settings] = {
    "default settings": {},
    "latency_ms=0": {"gateway": {"latency_ms": 0}},
}
_JUDGED = (
    (MONITORING, TO_ACK),
    (MONITORING, TO_STORE),
    (METER_READING, TO_STORE),
    (PRICING, TO_STORE),
)
_METRIC_PREFIXES = {TO_STORE: "", TO_ACK: "ack_"}
_WINDOW = 100


async def _measure(
    lab: Lab, case: str, fleet: Fleet, generator: LoadSource, rate: float
) -> dict[str, Round]:
    """By span. A reading that gets no ack fails the run."""
    load = await lab.load(case, generator, rate, lab.duration_s)
    await lab.check(fleet, load.series)
    lab.require_acks(case, load)
    times = checker.store_times(fleet.site, load.series)
    lab.results.add_latency(case, TO_ACK, latencies.to_ack(load))
    lab.results.add_latency(case, TO_STORE, latencies.of_store_times(times, load.series.start_us))
    lateness_ms = load.lateness.summary_ms().get("max", 0)
    return {
        TO_ACK: Round(load.latencies, load.due, lateness_ms),
        TO_STORE: Round(times.latencies(), load.due, lateness_ms),
    }


def _values(by_span: Mapping[str, Round]) -> dict[str, float]:
    values = {}
    for span, prefix in _METRIC_PREFIXES.items():
        measured = by_span[span]
        values[prefix + "within"] = requirements.percent_within(MONITORING.limit_ms, [measured])
        summary_ms = measured.latencies.summary_ms()
        values |= {prefix + name: summary_ms[name] for name in ("p50", "p99") if name in summary_ms}
    return values


async def run(lab: Lab, gateways: int, intervals_ms: Sequence[int]) -> None:
    fleets = {
        name: open_fleet(lab.make_site(gateways, settings=settings))
        for name, settings in _SETTINGS.items()
    }
    # By the settings' name and the span, and then by the load's name.
    rounds: dict[tuple[str, str], dict[str, list[Round]]] = defaultdict(lambda: defaultdict(list))
    for _ in lab.rounds():
        for name, fleet in fleets.items():
            async with lab.running(fleet), lab.connected(lab.meters(fleet), _WINDOW) as generator:
                await lab.warm_up(fleet, generator, max(intervals_ms) / 1000)
                for interval_ms in intervals_ms:
                    load_name = f"every {interval_ms} ms"
                    case = f"{name}, {load_name}"
                    rate = 1000 * gateways / interval_ms
                    by_span = await _measure(lab, case, fleet, generator, rate)
                    lab.record(case, _values(by_span))
                    for span, measured in by_span.items():
                        rounds[name, span][load_name].append(measured)
    for requirement, span in _JUDGED:
        for name in fleets:
            finding = requirements.judge_worst(name, requirement, span, rounds[name, span])
            lab.results.findings.append(finding)
