"""vsmgw's own failure logs, on the clock of summed host up-time.

A growth model needs one clock, but a log covers many hosts that start and stop. So the clock is
the up-time summed over all hosts: while three are up, it runs three times as fast as the calendar.
Each failure is placed at the reading of that clock when it began. The calendar is each
log's steady time, so a step of the system's clock neither adds up-time nor makes it overlap.
"""

import codecs
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from vsmgw import failurelog
from vsmgw.analysis.units import amount
from vsmgw.durations import SECONDS
from vsmgw.errors import InputError
from vsmgw.failurelog import Exposure, Failure, FailureKind, Fault, Record
from vsmgw.reliability import FailureData
from vsmgw.report.wording import count

Origin = Literal["real", "injected", "both"]
# Whole microseconds, so that sums are exact.
Ticks = NDArray[np.int64]

_EPOCH = datetime(2020, 1, 1, tzinfo=UTC)
_TICK = timedelta(microseconds=1)
# A failure may be dated a little after the last probe that found its host up.
_SLACK_US = 5_000_000
# Stands in the notes of data that hold injected failures. The planner looks for it there.
INJECTED_CAVEAT = "Injected failures test the method, not the gateway's own reliability."


class _HostKey(NamedTuple):
    site: str
    component: str
    host: str


@dataclass(frozen=True)
class Selection:
    """Which failures to use. An empty set allows all."""

    origin: Origin | None = None
    kinds: frozenset[str] = frozenset()
    components: frozenset[str] = frozenset()
    versions: frozenset[str] = frozenset()
    causes: frozenset[str] = frozenset()

    def covers(self, record: Record) -> bool:
        """Component and version narrow the exposure too; kind and cause do not."""
        return _allows(self.components, record.component) and _allows(self.versions, record.version)


def read_logs(
    logs: Iterable[tuple[str, bytes]], unit: str, end: float | str | None, selection: Selection
) -> FailureData:
    notes: list[str] = []
    records = [record for name, content in logs for record in _parse(name, content, notes)]
    faults = [record for record in records if isinstance(record, Fault)]
    causes = {(fault.site, fault.id): fault.kind for fault in faults}
    _check(selection, records, causes.values())
    exposures = [record for record in records if isinstance(record, Exposure)]
    up = _up_periods(filter(selection.covers, exposures))
    if not up:
        is_narrowed = selection.components or selection.versions
        whose = " for this component and version" if is_narrowed else ""
        raise InputError(f"the log records no up-time{whose}, so no failure rate follows from it")
    failures, used = _choose(_distinct(records), causes, selection)

    ticks_per_unit = SECONDS[unit] * 1e6
    periods = np.concatenate(list(up.values()))
    starts, ends = periods.T
    total = float((ends - starts).sum()) / ticks_per_unit
    moments = np.array(sorted(_ticks(failure.start) for failure in failures), dtype=np.int64)
    times = (_exposure_until(periods, moments) / ticks_per_unit).clip(0, total)
    repairs = [
        (failure.recovered - failure.start) / _TICK / ticks_per_unit
        for failure in failures
        if failure.recovered
    ]

    notes += [used, f"Time is up-time, summed over {count(len(up), 'service')}."]
    if stray := sum(1 for failure in failures if not _was_up(up, failure)):
        notes.append(
            f"{count(stray, 'failure')} began outside the recorded up-time of the host. "
            "If up-time is missing from the log, the rate is overstated."
        )
    if unrepaired := len(failures) - len(repairs):
        notes.append(f"The MTTR leaves out {count(unrepaired, 'failure')} without a recovery time.")
    if end is not None:
        notes.append(f"The end was given; the log itself records {total:.6g} {unit} of up-time.")
        total = amount(end, unit, "--end")
    data = FailureData.from_times(times, total, repairs=repairs, unit=unit)
    components = tuple(sorted({host.component for host in up}))
    return replace(data, notes=tuple(notes), components=components)


def _parse(name: str, content: bytes, notes: list[str]) -> list[Record]:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode()
    records = failurelog.parse(content.splitlines(), name, lambda text: notes.append(text + "."))
    for record in records:
        what = f"{name}: the {type(record).__name__.lower()} of {record.host} at"
        if isinstance(record, Exposure) and record.end < record.start:
            raise InputError(f"{what} {record.start.isoformat()} ends before it starts")
        if isinstance(record, Failure) and record.recovered and record.recovered < record.start:
            raise InputError(f"{what} {record.start.isoformat()} is recovered before it starts")
    return [failurelog.at_offset(record, 0) for record in records]


def _check(selection: Selection, records: list[Record], causes: Iterable[str]) -> None:
    """A misspelt filter would select nothing, and pass for a run without failures."""
    if selection.origin not in (None, *get_args(Origin)):
        raise InputError(f"the origin must be real, injected or both, not {selection.origin!r}")
    if selection.causes and selection.origin == "real":
        raise InputError("--cause selects injected failures, so it contradicts --origin real")
    for what, wanted, known in (
        ("kind", selection.kinds, set(get_args(FailureKind))),
        ("component", selection.components, {record.component for record in records}),
        ("version", selection.versions, {record.version for record in records}),
        ("cause", selection.causes, set(causes)),
    ):
        if unknown := wanted - known:
            choice = f"choose from {', '.join(sorted(known))}" if known else "it has none"
            raise InputError(f"the log has no {what} {min(unknown)!r}: {choice}")


def _distinct(records: list[Record]) -> list[Failure]:
    """Each failure once, also where one log is an earlier copy of another."""
    found: dict[object, Failure] = {}
    for record in records:
        if isinstance(record, Failure):
            key = (_host(record), record.id, record.start)
            if key not in found or record.recovered:
                found[key] = record
    return list(found.values())


def _choose(
    failures: list[Failure], causes: dict[tuple[str, str], str], selection: Selection
) -> tuple[list[Failure], str]:
    """The selected failures, and a sentence that says which they are."""
    only_injected = bool(failures) and all(failure.injected for failure in failures)
    origin = selection.origin or ("injected" if only_injected or selection.causes else "real")
    matching = [
        failure
        for failure in failures
        if selection.covers(failure)
        and _allows(selection.kinds, failure.kind)
        and _allows(selection.causes, causes.get((failure.site, failure.fault or "")))
    ]
    injected = [failure for failure in matching if failure.injected]
    real = [failure for failure in matching if not failure.injected]
    if origin == "both":
        chosen = matching
        text = f"Used {len(real):,} real and {count(len(injected), 'injected failure')} together."
    else:
        chosen = real if origin == "real" else injected
        other = "injected" if origin == "real" else "real"
        text = f"Used {count(len(chosen), origin + ' failure')}."
        if left := len(matching) - len(chosen):
            text += f" Left out {count(left, other + ' failure')} (see --origin)."
    if filtered := len(failures) - len(matching):
        text += f" The filters left out {count(filtered, 'failure')}."
    if origin != "real" and injected:
        text += f" {INJECTED_CAVEAT}"
    return chosen, text


def _up_periods(exposures: Iterable[Exposure]) -> dict[_HostKey, Ticks]:
    """Each host's up-time as rows of (start, end). What overlaps counts once."""
    merged: dict[_HostKey, list[tuple[int, int]]] = defaultdict(list)
    for exposure in sorted(exposures, key=lambda exposure: exposure.start):
        start = _ticks(exposure.start)
        end = _ticks(exposure.end)
        if end <= start:
            continue
        periods = merged[_host(exposure)]
        if periods:
            last_start, last_end = periods[-1]
            if start <= last_end:
                periods[-1] = (last_start, max(last_end, end))
                continue
        periods.append((start, end))
    return {host: np.array(rows, dtype=np.int64) for host, rows in merged.items()}


def _exposure_until(periods: Ticks, moments: Ticks) -> NDArray[np.float64]:
    # The sum is piecewise linear in calendar time, with the number of hosts up as its slope.
    order = np.argsort(periods.ravel(), kind="stable")
    edges = periods.ravel()[order]
    is_end = order % 2 == 1
    hosts_up = np.cumsum(np.where(is_end, -1, 1))
    sums = np.append(0.0, np.cumsum(np.diff(edges) * hosts_up[:-1].astype(np.float64)))
    last = (np.searchsorted(edges, moments, side="right") - 1).clip(0)
    since = (moments - edges[last]).clip(0).astype(np.float64)
    return np.asarray(sums[last] + since * hosts_up[last], dtype=np.float64)


def _was_up(up: dict[_HostKey, Ticks], failure: Failure) -> bool:
    periods = up.get(_host(failure))
    if periods is None:
        return False
    starts, ends = periods.T
    moment = _ticks(failure.start)
    index = int(np.searchsorted(starts, moment, side="right")) - 1
    return index >= 0 and bool(moment <= ends[index] + _SLACK_US)


def _allows(wanted: frozenset[str], value: str | None) -> bool:
    return not wanted or value in wanted


def _host(record: Record) -> _HostKey:
    return _HostKey(record.site, record.component, record.host)


def _ticks(time: datetime) -> int:
    return (time - _EPOCH) // _TICK
