"""What Linux's /proc says about a process."""

import os
import resource
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

# The kind of CPU clock that counts nanoseconds on a core: CPUCLOCK_SCHED in the kernel.
_SCHEDULER_CLOCK = 2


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


def family(pid: int) -> list[int]:
    """The process and its living descendants."""
    parents = {}
    for folder in Path("/proc").glob("[0-9]*"):
        if found := stat(int(folder.name)):
            parents[int(folder.name)] = found.parent
    members = [pid]
    for member in members:
        members.extend(child for child, parent in parents.items() if parent == member)
    return members


def family_cpu_s(pid: int) -> float:
    """Of a process and its descendants. Only those that have ended are counted in ticks."""
    total_s = 0.0
    for member in family(pid):
        # As clock_getcpuclockid(3) makes it, which Python does not offer.
        clock = ~member << 3 | _SCHEDULER_CLOCK
        with suppress(OSError):
            total_s += time.clock_gettime(clock)
        if found := stat(member):
            total_s += found.children_cpu_s
    return total_s


def family_resident_bytes(pid: int) -> int:
    return sum(found.resident_bytes for found in map(stat, family(pid)) if found)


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
