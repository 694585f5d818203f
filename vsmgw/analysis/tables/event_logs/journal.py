"""The output of `journalctl`: short, short-iso or json. Failures are those that systemd reports."""

import re
from typing import NamedTuple

from vsmgw.analysis.tables.event_logs.lines import Line
from vsmgw.analysis.tables.event_logs.records import Record, unix_date
from vsmgw.analysis.tables.grid import Grid

_LINE = re.compile(r"(?:(?P<host>\S+) )??(?P<program>[^\s\[:]+)(?:\[\d+\])?: (?P<message>.*)")
_UNIT = r"(?P<unit>\S+\.(?:service|socket|mount|scope|timer|path|swap))"
# systemd reports one failure in several lines. Only the first form that a unit has counts.
_FAILURE_FORMS = {
    "Failed with result": re.compile(rf"{_UNIT}: Failed with result"),
    "entered failed state": re.compile(rf"(?:Unit )?{_UNIT}:? (?:Unit )?entered failed state"),
    "Main process exited": re.compile(
        rf"{_UNIT}: [Mm]ain process exited, code=\w+, status=(?!0\b|15/TERM|143\b)"
    ),
}
_STARTED = re.compile(rf"(?:Started|Finished) (?:{_UNIT}(?: - .*|\.)?$)?")
_ASK_FOR_JSON = "The output of journalctl -o json names the unit."
_NAMES = ["time", "event", "service", "origin", "program", "message"]


class _Entry(NamedTuple):
    line: int
    time: str
    host: str
    program: str
    message: str
    # Only JSON names the unit apart from the message.
    unit: str = ""


def from_lines(lines: list[Line]) -> Grid | None:
    entries = []
    for line in lines:
        if match := _LINE.fullmatch(line.text):
            host = match["host"] or ""
            entries.append(_Entry(line.number, line.time, host, match["program"], match["message"]))
        else:
            entries.append(_Entry(line.number, line.time, "", "", line.text))
    return _grid(entries) if any(entry.program == "systemd" for entry in entries) else None


def from_records(records: list[Record]) -> Grid | None:
    if not all("__REALTIME_TIMESTAMP" in record for _, record in records):
        return None
    entries = [
        _Entry(
            line,
            unix_date(line, record["__REALTIME_TIMESTAMP"], per_second=10**6),
            record.get("_HOSTNAME", ""),
            record.get("SYSLOG_IDENTIFIER", ""),
            record.get("MESSAGE", ""),
            record.get("UNIT") or record.get("USER_UNIT", ""),
        )
        for line, record in records
    ]
    return _grid(entries)


def _grid(entries: list[_Entry]) -> Grid:
    of_systemd = [entry for entry in entries if entry.program in ("systemd", "")]
    failures, forms = _failures(of_systemd)
    notes: list[str] = []
    starts = _starts(of_systemd, set(failures.values()), notes)
    has_several_hosts = len({entry.host for entry in entries if entry.host}) > 1
    rows = []
    for entry in entries:
        # Where systemd reports no failure, a program's own lines may, which only the user can tell.
        event = "other" if failures else "unknown"
        if entry in failures:
            event = "failed"
        elif entry in starts:
            event = "started"
        unit = failures.get(entry) or starts.get(entry, "")
        service = f"{unit} on {entry.host}" if unit and has_several_hosts else unit
        cells = [entry.time, event, service, entry.host, entry.program, entry.message]
        rows.append((entry.line, cells))
    note = "Read as a journal."
    if forms:
        note += f" A unit failed where systemd says {' or '.join(map(repr, forms))}."
    return Grid(iter(rows), names=_NAMES, kind_columns=("event", "message"), notes=[note, *notes])


def _failures(entries: list[_Entry]) -> tuple[dict[_Entry, str], list[str]]:
    """The unit for each entry that counts as a failure, and the forms that those have."""
    failures: dict[_Entry, str] = {}
    forms = []
    for form, pattern in _FAILURE_FORMS.items():
        settled = {(entry.host, unit) for entry, unit in failures.items()}
        matches = {entry: pattern.match(entry.message) for entry in entries}
        found = {
            entry: match["unit"]
            for entry, match in matches.items()
            if match and (entry.host, match["unit"]) not in settled
        }
        if found:
            failures.update(found)
            forms.append(form)
    return failures, forms


def _starts(entries: list[_Entry], failing: set[str], notes: list[str]) -> dict[_Entry, str]:
    """The unit for each entry that starts a unit which also fails."""
    matches = {entry: _STARTED.match(entry.message) for entry in entries}
    starts = {entry: entry.unit or match["unit"] for entry, match in matches.items() if match}
    # An older systemd gives only a unit's description, which is enough if there is just one.
    descriptions = {entry.message for entry, unit in starts.items() if not unit}
    unnamed = failing - set(starts.values())
    if unnamed and len(descriptions) == len(failing) == 1:
        [only] = failing
        [description] = descriptions
        notes.append(f"{description[:80]!r} was taken for the start of {only}. {_ASK_FOR_JSON}")
        starts = {entry: unit or only for entry, unit in starts.items()}
    elif unnamed and descriptions:
        notes.append(
            "No repair time is known, as this systemd says 'Started' without the unit's name. "
            + _ASK_FOR_JSON
        )
        return {}  # Pairing only some would leave the others down for ever.
    return {entry: unit for entry, unit in starts.items() if unit in failing}
