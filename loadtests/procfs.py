"""What Linux's /proc says about a process."""

import os
import resource
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


class ProcessStat(NamedTuple):
    state: str
    parent: int
    cpu_s: float
    # Of its children that have ended.
    children_cpu_s: float
    resident_bytes: int


def stat(pid: int) -> ProcessStat | None:
    """None if there is no such process."""
    try:
        line = Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return None
    # The fields of proc_pid_stat(5) from the third on. The second is a name that may hold spaces.
    fields = line.rpartition(")")[2].split()
    if not fields:
        return None
    user, system, children_user, children_system = map(int, fields[11:15])
    ticks_per_s = os.sysconf("SC_CLK_TCK")
    return ProcessStat(
        state=fields[0],
        parent=int(fields[1]),
        cpu_s=(user + system) / ticks_per_s,
        children_cpu_s=(children_user + children_system) / ticks_per_s,
        resident_bytes=int(fields[21]) * resource.getpagesize(),
    )


def is_alive(pid: int) -> bool:
    found = stat(pid)
    return found is not None and found.state not in ("Z", "X")


def children(parent: int) -> list[int]:
    pids = []
    for folder in Path("/proc").glob("[0-9]*"):
        found = stat(int(folder.name))
        if found is not None and found.parent == parent:
            pids.append(int(folder.name))
    return pids


def written_bytes(pid: int) -> int:
    """What it has sent to the disk, or 0 where the kernel does not tell."""
    with suppress(OSError):
        for line in Path(f"/proc/{pid}/io").read_text().splitlines():
            name, _, value = line.partition(":")
            if name == "write_bytes":
                return int(value)
    return 0


def peak_resident_bytes(pid: int) -> int:
    """The most that it has ever had in memory."""
    for line in Path(f"/proc/{pid}/status").read_text().splitlines():
        name, _, value = line.partition(":")
        if name == "VmHWM":
            kibibytes, _ = value.split()
            return int(kibibytes) << 10
    return 0
