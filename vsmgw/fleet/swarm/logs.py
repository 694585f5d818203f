"""The logs of a service's replicas, which the manager gathers from their nodes."""

import json
import queue
import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress

from vsmgw.fleet.local.containers import ENGINE_ERRORS
from vsmgw.fleet.swarm.stack import Stack

# The manager waits for ever for a node that is down.
_SILENCE_S = 3
_TIME = re.compile(rb'"time": ?"([^"]+)"')
_TASK = re.compile(rb"com\.docker\.swarm\.task\.id=(\w+)")


def _entries(
    stack: Stack, service_name: str, tail: int | None, follow: bool
) -> Iterator[tuple[str, bytes]]:
    """Each line with its task's id."""
    found: queue.Queue[bytes | None] = queue.Queue(1000)

    def read() -> None:
        with suppress(*ENGINE_ERRORS):
            for line in stack.api.service_logs(
                f"{stack.name}_{service_name}",
                details=True,
                follow=follow,
                stdout=True,
                stderr=True,
                tail="all" if tail is None else tail,
            ):
                found.put(line)
        found.put(None)

    threading.Thread(target=read, name="logs", daemon=True).start()
    with suppress(queue.Empty):
        while (line := found.get(timeout=None if follow else _SILENCE_S)) is not None:
            details, _, text = line.partition(b" ")
            if task := _TASK.search(details):
                yield task[1].decode(), text


def lines(stack: Stack, service_name: str, tail: int | None, *, follow: bool) -> Iterator[bytes]:
    """A JSON line also says which replica wrote it."""
    names: dict[str, str] = {}
    entries: Iterable[tuple[str, bytes]] = _entries(stack, service_name, tail, follow)
    if not follow:
        # They come replica by replica. Lines that are not JSON are last words, and go last.
        entries = sorted(entries, key=lambda entry: _TIME.findall(entry[1])[:1] or [b"~"])
    for id, text in entries:
        if id not in names:
            nodes = stack.nodes()
            for task in stack.history(service_name):
                node = nodes.get(task.get("NodeID"))
                slot = f".{task['Slot']}" if "Slot" in task else ""
                names[task["ID"]] = f"{service_name}{slot}@{node.name if node else '?'}"
        if text.startswith(b"{") and text.endswith(b"}\n"):
            name = json.dumps(names.setdefault(id, id)).encode()
            text = b'%s, "replica": %s}\n' % (text[:-2], name)
        yield text


def last_words(stack: Stack, service_name: str, task_id: str) -> str:
    said = [text for id, text in _entries(stack, service_name, 1, False) if id == task_id]
    return b"".join(said[-1:]).decode(errors="replace").strip().removeprefix("vsmgw: ")
