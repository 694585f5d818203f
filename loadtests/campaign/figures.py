"""The figures of a run, as results.json has them."""

import statistics
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import msgspec

from loadtests.campaign import failover
from loadtests.campaign.runner import Outcome
from loadtests.load.latency import Timeline
from vsmgw.failurelog import Action, Exposure, Failure, Fault, Record

R = TypeVar("R")


def only(kind: type[R], records: Iterable[Record]) -> list[R]:
    return [record for record in records if isinstance(record, kind)]


def dependability(records: Sequence[Record]) -> dict[str, Any]:
    """Availability is up-time over up-time plus outages. Planned pauses count as neither."""
    up_s = sum((each.end - each.start).total_seconds() for each in only(Exposure, records))
    failures = only(Failure, records)
    repairs_s = [(f.recovered - f.start).total_seconds() for f in failures if f.recovered]
    last = max((each.end for each in only(Exposure, records)), default=None)
    open_s = sum(
        max((last - f.start).total_seconds(), 0)
        for f in failures
        if last and not f.recovered and f.kind in ("unavailable", "slow")
    )
    total_s = up_s + sum(repairs_s) + open_s
    return {
        "up_time_s": up_s,
        "failures": len(failures),
        "injected": sum(failure.injected for failure in failures),
        "mttf_s": up_s / len(failures) if failures else None,
        "mttr_s": statistics.mean(repairs_s) if repairs_s else None,
        "availability": up_s / total_s if total_s else None,
    }


def _drift(timeline: Timeline, name: str) -> list[float]:
    """The medians of the four quarters of the run."""
    values = timeline.series(name)[1]
    quarters = [values[n * len(values) // 4 : (n + 1) * len(values) // 4] for n in range(4)]
    return [round(statistics.median(part), 1) for part in quarters if part]


def summarize(outcome: Outcome) -> dict[str, Any]:
    records, stretch = outcome.records, outcome.stretch
    faults, failures = only(Fault, records), only(Failure, records)
    caused = Counter(failure.fault for failure in failures)
    coverage = {}
    for kind in outcome.scenario.kinds:
        mine = [fault for fault in faults if fault.kind == kind]
        coverage[kind] = {
            "injected": len(mine),
            "took_effect": sum(bool(fault.effect) for fault in mine),
            "on_concentrator": sum(fault.component == "concentrator" for fault in mine),
            "failures": sum(caused[fault.id] for fault in mine),
            "proof": next((fault.effect for fault in mine if fault.effect), None),
        }
    actions = only(Action, records)
    return {
        "passed": outcome.passed,
        "problems": outcome.problems,
        **msgspec.structs.asdict(outcome.verdict),
        "failures": len(failures),
        "faults": len(faults),
        "restarts": sum(action.kind in ("restart", "recreate") for action in actions),
        "rejuvenations": sum(action.kind.startswith("rejuvenate") for action in actions),
        "duration_s": stretch.seconds,
        "acks_per_s": stretch.acknowledged_in_time / max(stretch.seconds, 1e-9),
        "ack_latency_ms": stretch.latencies.summary_ms(),
        "meter_offline_s": outcome.offline_s,
        "startup_s": outcome.startup_s,
        "dependability": {
            part: dependability([record for record in records if record.component == part])
            for part in ("gateway", "concentrator")
        },
        "coverage": coverage,
        "resources_by_quarter": {
            service_name: {name: _drift(timeline, name) for name in ("mb", "descriptors")}
            for service_name, timeline in outcome.resources.items()
        },
        "scenario": msgspec.to_builtins(outcome.scenario),
        **({"cluster": failover.summarize(outcome.cluster)} if outcome.cluster else {}),
    }
