"""The figures of a run, as results.json has them."""

import statistics
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, TypeVar

import msgspec

from loadtests.campaign.runner import RunResult
from loadtests.load.checker import Verdict
from loadtests.load.latency import Timeline
from vsmgw import failurelog
from vsmgw.failurelog import Action, Exposure, Failure, Fault, Record

R = TypeVar("R")


def of_type(record_type: type[R], records: Iterable[Record]) -> list[R]:
    return [record for record in records if isinstance(record, record_type)]


def _ends_of_runs(records: Sequence[Record], run: RunResult) -> dict[str, datetime]:
    """When each site of a log was last watched. Every run has a site of its own."""
    ends = {record.site: run.ended for record in run.records}
    for record in records:
        latest = failurelog.latest_time_of(record)
        ends[record.site] = max(latest, ends.get(record.site, latest))
    return ends


def _unrepaired_s(failures: Sequence[Failure], ends: Mapping[str, datetime]) -> float:
    """An outage that never ended counts until the end of its run."""
    return sum(
        (ends[failure.site] - failure.start).total_seconds()
        for failure in failures
        if not failure.recovered and failure.kind in ("unavailable", "slow")
    )


def _dependability(records: Sequence[Record], ends: Mapping[str, datetime]) -> dict[str, Any]:
    """Availability is up-time over up-time plus outages. Planned pauses count as neither."""
    exposures = of_type(Exposure, records)
    failures = of_type(Failure, records)
    up_s = sum((exposure.end - exposure.start).total_seconds() for exposure in exposures)
    repairs_s = [
        (failure.recovered - failure.start).total_seconds()
        for failure in failures
        if failure.recovered
    ]
    total_s = up_s + sum(repairs_s) + _unrepaired_s(failures, ends)
    return {
        "up_time_s": up_s,
        "failures": len(failures),
        "injected": sum(1 for failure in failures if failure.injected),
        "mttf_s": up_s / len(failures) if failures else None,
        "mttr_s": statistics.mean(repairs_s) if repairs_s else None,
        "availability": up_s / total_s if total_s else None,
    }


def dependability_by_component(
    logged: Sequence[Record], run: RunResult
) -> dict[str, dict[str, Any]]:
    """Of the records of `run`, or of a log that also has earlier runs."""
    records = [failurelog.at_offset(record, 0) for record in logged]
    ends = _ends_of_runs(records, run)
    return {
        component: _dependability([each for each in records if each.component == component], ends)
        for component in ("gateway", "concentrator")
    }


def _medians_by_quarter(timeline: Timeline, name: str) -> list[float]:
    """The median in each quarter of the run, which shows a drift."""
    _, values = timeline.series(name)
    count = len(values)
    quarters = [values[index * count // 4 : (index + 1) * count // 4] for index in range(4)]
    return [round(statistics.median(quarter), 1) for quarter in quarters if quarter]


def _coverage(run: RunResult) -> dict[str, dict[str, Any]]:
    """For each kind of fault: how often it came, and what it did."""
    failures_by_fault = Counter(failure.fault for failure in of_type(Failure, run.records))
    coverage: dict[str, dict[str, Any]] = {}
    for kind in run.scenario.kinds:
        faults = [fault for fault in of_type(Fault, run.records) if fault.kind == kind]
        proofs = [fault.effect for fault in faults if fault.effect]
        coverage[kind] = {
            "injected": len(faults),
            "took_effect": len(proofs),
            "on_concentrator": sum(1 for fault in faults if fault.component == "concentrator"),
            "failures": sum(failures_by_fault[fault.id] for fault in faults),
            "proof": proofs[0] if proofs else None,
        }
    return coverage


def summarize(run: RunResult) -> dict[str, Any]:
    actions = [action.kind for action in of_type(Action, run.records)]
    return {
        "passed": run.passed,
        "problems": run.problems,
        **msgspec.structs.asdict(run.verdict),
        "failures": len(of_type(Failure, run.records)),
        "faults": len(of_type(Fault, run.records)),
        "restarts": actions.count("restart") + actions.count("recreate"),
        "rejuvenations": sum(1 for kind in actions if kind.startswith("rejuvenate")),
        "duration_s": run.load.seconds,
        "acks_per_s": run.load.acks_per_s,
        "ack_latency_ms": run.load.latencies.summary_ms(),
        "meter_offline_s": run.offline_s,
        "startup_s": run.startup_s,
        "dependability": dependability_by_component(run.records, run),
        "coverage": _coverage(run),
        "resources_by_quarter": {
            service_name: {
                name: _medians_by_quarter(timeline, name) for name in ("mb", "descriptors")
            }
            for service_name, timeline in run.resources.items()
        },
        "scenario": msgspec.to_builtins(run.scenario),
        **run.findings.figures(),
    }


def totals(runs: Mapping[str, RunResult]) -> dict[str, Any]:
    """The figures of a scenario with variants: their sums, and each one's own."""
    variants = {name: summarize(run) for name, run in runs.items()}
    verdict = sum((run.verdict for run in runs.values()), Verdict())
    return {
        "passed": all(run.passed for run in runs.values()),
        "problems": [f"in {name}, {text}" for name, run in runs.items() for text in run.problems],
        **msgspec.structs.asdict(verdict),
        "failures": sum(figures["failures"] for figures in variants.values()),
        "variants": variants,
    }
