"""vsmgw's own failure logs: which records to use, and the failure data that they make.

Unlike components are never pooled. The data are those of the gateways' hosts, and each other
component rides along in `others`. `failure_history` says what the records mean together.
"""

import codecs
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, get_args

from vsmgw import failurelog
from vsmgw.analysis.log_timeline import Timeline
from vsmgw.analysis.units import amount
from vsmgw.errors import InputError
from vsmgw.failure_history import has_only_injected, on_one_calendar
from vsmgw.failurelog import DATA_KINDS, Component, Exposure, Failure, FailureKind, Fault, Record
from vsmgw.reliability import FailureData
from vsmgw.reliability.fleet import Outage
from vsmgw.report.wording import count

Origin = Literal["real", "injected", "both"]

# Stands in the notes of data that hold injected failures. In JSON from 0.1.0, only it says so.
INJECTED_CAVEAT = "Injected failures test the method, not the gateway's own reliability."


@dataclass(frozen=True)
class Selection:
    """Which failures to use. An empty set allows all."""

    origin: Origin | None = None
    kinds: frozenset[str] = frozenset()
    components: frozenset[str] = frozenset()
    versions: frozenset[str] = frozenset()
    causes: frozenset[str] = frozenset()

    def of_component(self, name: str) -> "Selection":
        return replace(self, components=frozenset([name]))

    def covers(self, record: Record) -> bool:
        """Component and version narrow the exposure too; kind and cause do not."""
        return _allows(self.components, record.component) and _allows(self.versions, record.version)


def read_logs(
    logs: Iterable[tuple[str, bytes]], unit: str, end: float | str | None, selection: Selection
) -> FailureData:
    damage: list[str] = []
    written = [record for name, content in logs for record in _parse(name, content, damage)]
    records = on_one_calendar(written)
    faults = [record for record in records if isinstance(record, Fault)]
    causes = {(fault.site, fault.id): fault.kind for fault in faults}
    _check(selection, records, causes.values())
    selection = replace(selection, versions=_labels_meant(selection.versions, records))
    timeline = Timeline(records, unit)
    failures = timeline.failures
    if selection.origin is None:
        only_injected = has_only_injected(failures)
        origin: Origin = "injected" if only_injected or selection.causes else "real"
        selection = replace(selection, origin=origin)

    components = _components_observed(timeline.runs, selection)
    data, *others = (
        _component_data(timeline, failures, causes, selection.of_component(name))
        for name in components
    )
    notes = []
    if end is not None:
        notes.append(f"The end was given; the log itself records {data.end:.6g} {unit} of up-time.")
        data = _with_end(data, amount(end, unit, "--end"))
    if others:
        notes.append(
            f"The figures are for the {components[0]} services. "
            f"Judged apart from them: {', '.join(components[1:])}."
        )
    on_versions = {each.component for each in records if _allows(selection.versions, each.version)}
    unversioned = {each.component for each in records} - on_versions
    if unversioned:
        notes.append(f"Left out, since it never ran that version: {_list(unversioned)}.")
    # A reading passes every component, so its loss counts whichever is asked about.
    harm = tuple(
        timeline.outage(failure)
        for failure in failures
        if failure.kind in DATA_KINDS
        and (_allows(selection.versions, failure.version) or failure.component in unversioned)
    )
    never_up = {each.component for each in failures if selection.covers(each)} - set(components)
    return replace(
        data,
        notes=(*damage, *data.notes, *notes),
        warnings=tuple(timeline.warnings(selection.components)),
        components=tuple(sorted(components)),
        others=tuple(others),
        harm=harm,
        never_up=tuple(sorted(never_up)),
    )


def _components_observed(runs: list[Exposure], selection: Selection) -> list[str]:
    """The selected components that have up-time, the gateways first."""
    with_up_time = {run.component for run in runs if selection.covers(run)}
    if not with_up_time:
        is_narrowed = selection.components or selection.versions
        whose = " for this component and version" if is_narrowed else ""
        raise InputError(f"the log records no up-time{whose}, so no failure rate follows from it")
    return [name for name in get_args(Component) if name in with_up_time]


def _with_end(data: FailureData, end: float) -> FailureData:
    """Up-time that the log lacks is shared out over each host's last run."""
    checked = FailureData.from_times(data.times, end)
    fleet = data.fleet
    assert fleet
    last_runs = {
        max(host.up_times, key=lambda run: run.end)
        for host in fleet.by_host.values()
        if host.up_times
    }
    share = max(checked.end - data.end, 0) / len(last_runs)
    runs = [
        run._replace(end=run.end + share) if run in last_runs else run for run in fleet.up_times
    ]
    return replace(data, end=checked.end, fleet=replace(fleet, up_times=tuple(runs)))


def _component_data(
    timeline: Timeline,
    failures: list[Failure],
    causes: dict[tuple[str, str], str],
    selection: Selection,
) -> FailureData:
    """The data of the one component that is selected."""
    [component] = selection.components
    own = [failure for failure in failures if failure.component == component]
    chosen, used = _choose(own, causes, selection)
    fleet = timeline.fleet(component, selection.covers, chosen)
    hidden = _that_matter(map(timeline.outage, filter(selection.covers, own)))
    hidden -= _that_matter(fleet.outages)
    data = FailureData.from_fleet(replace(fleet, hidden_outages=hidden))

    notes = [used, f"Time is up-time, summed over {count(len(fleet.hosts), 'service')}."]
    if data.n < len(chosen):
        notes.append(
            f"Outages with a common cause count once, which makes {count(data.n, 'failure')}. "
            "The repair time of such a failure is the down-time of all its hosts."
        )
    if stray := sum(1 for failure in chosen if not timeline.was_up_before(failure)):
        notes.append(
            f"{count(stray, 'failure')} began outside the recorded up-time of the host. "
            "If up-time is missing from the log, the rate is overstated."
        )
    if unrepaired := data.n - len(data.repairs):
        notes.append(f"The MTTR leaves out {count(unrepaired, 'failure')} without a recovery time.")
    return replace(data, notes=tuple(notes))


def _that_matter(outages: Iterable[Outage]) -> int:
    """How many no verdict may overlook. An injected fault is no excuse for never recovering."""
    stops = (outage for outage in outages if outage.kind not in DATA_KINDS)
    return sum(1 for outage in stops if outage.fault is None or outage.is_open)


def _labels_meant(wanted: frozenset[str], records: list[Record]) -> frozenset[str]:
    """A label may be given without its build, the part from `+` on, if only one build has it."""
    known = {record.version for record in records}
    meant = set()
    for name in wanted:
        builds = sorted(label for label in known if label.partition("+")[0] == name)
        if name in known:
            meant.add(name)
        elif len(builds) == 1:
            meant.update(builds)
        elif builds:
            raise InputError(f"several builds have the label {name!r}: choose from {_list(builds)}")
        else:
            raise InputError(f"the log has no version {name!r}: choose from {_list(known)}")
    return frozenset(meant)


def _list(names: Iterable[str]) -> str:
    return ", ".join(sorted(names))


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
    return records


def _check(selection: Selection, records: list[Record], causes: Iterable[str]) -> None:
    """A misspelt filter would select nothing, and pass for a run without failures."""
    if selection.origin not in (None, *get_args(Origin)):
        raise InputError(f"the origin must be real, injected or both, not {selection.origin!r}")
    if selection.causes and selection.origin == "real":
        raise InputError("--cause selects injected failures, so it contradicts --origin real")
    for what, wanted, known in (
        ("kind", selection.kinds, set(get_args(FailureKind))),
        ("component", selection.components, {record.component for record in records}),
        ("cause", selection.causes, set(causes)),
    ):
        if unknown := wanted - known:
            choice = f"choose from {_list(known)}" if known else "it has none"
            raise InputError(f"the log has no {what} {min(unknown)!r}: {choice}")


def _choose(
    failures: list[Failure], causes: dict[tuple[str, str], str], selection: Selection
) -> tuple[list[Failure], str]:
    """The selected failures, and a sentence that says which they are."""
    origin = selection.origin or "real"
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


def _allows(wanted: frozenset[str], value: str | None) -> bool:
    return not wanted or value in wanted
