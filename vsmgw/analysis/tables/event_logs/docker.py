"""The output of `docker events`, plain or with `--format json`."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from vsmgw.analysis.tables.event_logs.lines import Line
from vsmgw.analysis.tables.event_logs.records import Record, unix_date
from vsmgw.analysis.tables.grid import Grid, Row
from vsmgw.analysis.tables.table import tally

_LINE = re.compile(
    r"(?P<type>builder|config|container|daemon|image|network|node|plugin|secret|service|volume)"
    r" (?P<action>[a-z_-]+(?::.*)?) (?P<id>\S+)"
)
_OPENS_ATTRIBUTES = re.compile(r" \((?=[^\s=]+=)")
_ATTRIBUTE = re.compile(r"(?:^|, )([\w.-]+)=([^,]*)")
_ATTRIBUTES = "Actor.Attributes."
# SIGINT, SIGQUIT and SIGTERM, with which `docker stop` asks a container to end.
_STOP_SIGNALS = ("2", "3", "15")
_UNHEALTHY = "health_status: unhealthy"
_HEALTHY = "health_status: healthy"
# The service and the slot, or the node, and then the task's id.
_TASK_NAME = re.compile(r"[^.]+\.\w+\.[a-z0-9]{25}")
_NAMES = ["time", "event", "action", "container", "image", "exitCode"]
_NOTE = (
    "Read as docker events. A container failed if it died with an exit code other than 0, "
    "and had not been asked to stop."
)


class _Event(NamedTuple):
    line: int
    time: str
    type: str
    action: str
    id: str
    attributes: dict[str, str]


def from_lines(lines: list[Line]) -> Grid | None:
    events = []
    for line in lines:
        event = _parse(line)
        if event is None:
            return None
        events.append(event)
    return _grid(events)


def _parse(line: Line) -> _Event | None:
    # In two steps, since one pattern for both takes quadratic time on a long command.
    text = line.text
    attributes = {}
    if text.endswith(")") and (opening := _OPENS_ATTRIBUTES.search(text)):
        attributes = dict(_ATTRIBUTE.findall(text[opening.end() : -1]))
        text = text[: opening.start()]
    match = _LINE.fullmatch(text)
    if match is None:
        return None
    action = _without_command(match["action"])
    return _Event(line.number, line.time, match["type"], action, match["id"], attributes)


def _without_command(action: str) -> str:
    return action if action in (_UNHEALTHY, _HEALTHY) else action.partition(":")[0]


def from_records(records: list[Record]) -> Grid | None:
    if not all(record.keys() >= {"Type", "Action", "timeNano"} for _, record in records):
        return None
    events = []
    for line, record in records:
        time = unix_date(line, record["timeNano"], per_second=10**9)
        action = _without_command(record["Action"])
        attributes = {
            key.removeprefix(_ATTRIBUTES): value
            for key, value in record.items()
            if key.startswith(_ATTRIBUTES)
        }
        actor = record.get("Actor.ID", "")
        events.append(_Event(line, time, record["Type"], action, actor, attributes))
    return _grid(events)


def _grid(events: list[_Event]) -> Grid:
    kinds = ("event", "exitCode", "action")
    notes = [_NOTE]
    if spells := [_container(event) for event in events if event.action == _UNHEALTHY]:
        notes.append(
            f"Spells of being unhealthy: {tally(spells)}. "
            "They are failures only with --where 'action~unhealthy'."
        )
    return Grid(_rows(events), names=_NAMES, kind_columns=kinds, notes=notes)


def _rows(events: list[_Event]) -> Iterator[Row]:
    asked_to_stop = set()
    unhealthy = set()
    for event in events:
        action = event.action if event.type == "container" else f"{event.type} {event.action}"
        exit_code = event.attributes.get("exitCode", "")
        finding = "other"
        if action == "kill" and event.attributes.get("signal") in _STOP_SIGNALS:
            asked_to_stop.add(event.id)
        elif action == "die" and exit_code != "0" and event.id not in asked_to_stop:
            finding = "failed while unhealthy" if event.id in unhealthy else "failed"
        elif action == _UNHEALTHY:
            unhealthy.add(event.id)
            finding = "unhealthy"
        elif action == _HEALTHY:
            unhealthy.discard(event.id)
            finding = "healthy"
        elif action == "start":
            asked_to_stop.discard(event.id)
            unhealthy.discard(event.id)
            finding = "started"
        elif action == "destroy" and not _is_swarm_task(event):
            finding = "removed"
        image = event.attributes.get("image", "")
        yield event.line, [event.time, finding, action, _container(event), image, exit_code]


def _container(event: _Event) -> str:
    if event.type != "container":
        return ""
    name = event.attributes.get("name", event.id[:12])
    # Swarm replaces a task by one whose name differs only in the task's id.
    return name.rsplit(".", 1)[0] if _is_swarm_task(event) else name


def _is_swarm_task(event: _Event) -> bool:
    has_label = any(key.startswith("com.docker.swarm.") for key in event.attributes)
    return has_label or bool(_TASK_NAME.fullmatch(event.attributes.get("name", "")))
