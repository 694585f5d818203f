"""The logs of a service's replicas, which the manager gathers from their nodes."""

import json
import queue
import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from vsmgw.fleet.engine import ENGINE_ERRORS
from vsmgw.fleet.swarm.stack import Stack

# The manager waits for ever for a node that is down, so a silence this long ends the log.
_SILENCE_S = 3
_QUEUED_LINES = 1000
_TIME = re.compile(rb'"time": ?"([^"]+)"')
_TASK_ID = re.compile(rb"com\.docker\.swarm\.task\.id=(\w+)")


class _Entry(NamedTuple):
    task_id: str
    text: bytes


def _entries(
    stack: Stack, service_name: str, tail: int | None, *, follow: bool
) -> Iterator[_Entry]:
    # None marks the end.
    received: queue.Queue[bytes | None] = queue.Queue(_QUEUED_LINES)

    def receive() -> None:
        with suppress(*ENGINE_ERRORS):
            for line in stack.api.service_logs(
                stack.full_name(service_name),
                details=True,
                follow=follow,
                stdout=True,
                stderr=True,
                tail="all" if tail is None else tail,
            ):
                received.put(line)
        received.put(None)

    threading.Thread(target=receive, name="logs", daemon=True).start()
    timeout_s = None if follow else _SILENCE_S
    with suppress(queue.Empty):
        while (line := received.get(timeout=timeout_s)) is not None:
            details, _, text = line.partition(b" ")
            if task_id := _TASK_ID.search(details):
                yield _Entry(task_id[1].decode(), text)


def _time_of(entry: _Entry) -> bytes:
    """A line with no time is what a replica printed as it died, and sorts last."""
    time = _TIME.search(entry.text)
    return time[1] if time else b"~"


def _replica_names(stack: Stack, service_name: str) -> dict[str, str]:
    """Names such as h1.2@node3, by task id."""
    nodes = stack.nodes()
    names = {}
    for task in stack.history(service_name):
        node = nodes.get(task.get("NodeID"))
        slot = f".{task['Slot']}" if "Slot" in task else ""
        names[task["ID"]] = f"{service_name}{slot}@{node.name if node else '?'}"
    return names


def lines(stack: Stack, service_name: str, tail: int | None, *, follow: bool) -> Iterator[bytes]:
    """A JSON line also says which replica wrote it."""
    entries: Iterable[_Entry] = _entries(stack, service_name, tail, follow=follow)
    if not follow:
        # They come replica by replica.
        entries = sorted(entries, key=_time_of)
    names: dict[str, str] = {}
    for task_id, text in entries:
        if task_id not in names:
            names |= _replica_names(stack, service_name)
        if text.startswith(b"{") and text.endswith(b"}\n"):
            name = json.dumps(names.setdefault(task_id, task_id)).encode()
            text = b'%s, "replica": %s}\n' % (text.removesuffix(b"}\n"), name)
        yield text


def last_line(stack: Stack, service_name: str, task_id: str) -> str:
    """What one task printed last, or nothing."""
    last = b""
    for entry in _entries(stack, service_name, tail=1, follow=False):
        if entry.task_id == task_id:
            last = entry.text
    return last.decode(errors="replace").strip().removeprefix("vsmgw: ")
