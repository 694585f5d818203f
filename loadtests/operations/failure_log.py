"""The failure log of an operations campaign: the supervisor's, with the run's steps and findings.

Only the host's clock is faked. The supervisor and the harness keep true time, so up-time is the
seconds that the run took, and not the weeks that it replayed.
"""

import secrets
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from loadtests.operations.findings import Finding, OperationsResult
from loadtests.operations.steps import STEPS
from vsmgw import failurelog
from vsmgw.failurelog import Component, Exposure, Failure, Fault, Record
from vsmgw.site import CONCENTRATOR

# A restore or a revocation cuts connections, and the supervisor sees that a moment later.
_BRIEF_OUTAGE = timedelta(seconds=10)
_AFTERMATH = timedelta(seconds=2)


def write(path: Path, site_id: str, supervised: Sequence[Record], run: OperationsResult) -> None:
    """`supervised` is the supervisor's log. Its outages that no step excuses become findings."""

    def about(component: Component) -> dict[str, Any]:
        host = CONCENTRATOR if component == CONCENTRATOR else "h1"
        return {"site": site_id, "component": component, "host": host, "version": run.label}

    faults = [
        Fault(
            **about(STEPS[step.name].component),
            id=secrets.token_hex(8),
            kind=step.name,
            start=step.began,
            end=step.ended,
            effect=step.effect,
        )
        for step in run.steps
    ]
    records: list[Record] = list(faults)
    for finding in run.findings:
        failure = Failure(
            **about(finding.component),
            id=secrets.token_hex(8),
            kind=finding.kind,
            injected=False,
            gateways=finding.gateways,
            start=_within_up_time(finding, supervised),
            detected=finding.detected,
            recovered=finding.recovered,
            detail=finding.detail,
        )
        records.append(failure)
    for record in supervised:
        if isinstance(record, Failure):
            if cause := _cause_of(record, faults):
                record = replace(record, injected=True, fault=cause.id)
            else:
                run.findings.append(_as_finding(record))
        # The supervisor is of the release under test, which may know no labels.
        records.append(replace(record, version=run.label))
    for record in sorted(records, key=lambda record: record.start):
        failurelog.append(path, record)


def _within_up_time(finding: Finding, supervised: Sequence[Record]) -> datetime:
    """Harm to data that falls into a restart is dated to the nearest moment of up-time."""
    if finding.kind not in ("lost", "wrong"):
        return finding.start
    candidates = [
        min(max(finding.start, record.start), record.end)
        for record in supervised
        if isinstance(record, Exposure)
        and record.component == finding.component
        and record.start <= finding.detected
    ]
    return min(candidates, key=lambda moment: abs(moment - finding.start), default=finding.start)


def _as_finding(outage: Failure) -> Finding:
    detail = f"{outage.host} was {outage.kind}: {outage.detail}"
    return Finding(
        outage.kind, detail, outage.gateways, outage.component, outage.start, outage.detected
    )


def _cause_of(outage: Failure, faults: Sequence[Fault]) -> Fault | None:
    """The step that excuses an outage: one that it began in, if it was over soon."""
    if outage.recovered is None or outage.recovered - outage.start > _BRIEF_OUTAGE:
        return None
    for fault in faults:
        if fault.end is not None and fault.start <= outage.start <= fault.end + _AFTERMATH:
            return fault
    return None
