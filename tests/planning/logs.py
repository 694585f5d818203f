"""Failure logs for the planner's tests."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import msgspec

from vsmgw.failurelog import Exposure, Failure
from vsmgw.reliability.fleet import Fleet, Outage, UpTime


def _at(hours: float) -> datetime:
    return datetime(2026, 1, 1, tzinfo=UTC) + timedelta(seconds=round(3600 * hours))


def _about(each: UpTime | Outage) -> dict[str, object]:
    names = {"site": "soak", "component": "gateway", "host": each.host, "version": each.version}
    return names | {"start": _at(each.start)}


def write_log(path: Path, fleet: Fleet) -> Path:
    """The fleet's times are in hours. An outage with a `fault` is an injected one."""
    records = [Exposure(**_about(run), end=_at(run.end)) for run in fleet.up_times]
    records += [
        Failure(
            **_about(outage),
            id=str(number),
            kind=outage.kind,
            injected=outage.fault is not None,
            fault=outage.fault,
            gateways=1,
            detected=_at(outage.start),
            recovered=_at(outage.start + outage.length),
        )
        for number, outage in enumerate(fleet.outages)
    ]
    records.sort(key=lambda record: record.start)
    path.write_bytes(msgspec.json.Encoder().encode_lines(records))
    return path
