"""What a results file says about the machine and the run that it comes from."""

import os
import platform
import sqlite3
import ssl
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from vsmgw import __version__

_RUNTIME_TITLES = {"process": "processes", "swarm": "a swarm", "kubernetes": "pods on Kubernetes"}


def _cpu_model() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            name, _, value = line.partition(":")
            if name.startswith("model name"):
                return value.strip()
    return platform.processor() or platform.machine()


def _usable_cores() -> int | None:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count()


def provenance(seed: int) -> dict[str, Any]:
    memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    machine = {
        "cpu": _cpu_model(),
        "cores": _usable_cores(),
        "memory_gib": round(memory_bytes / 2**30, 1),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "openssl": ssl.OPENSSL_VERSION.split()[1],
        "sqlite": sqlite3.sqlite_version,
    }
    date = f"{datetime.now(UTC):%FT%TZ}"
    return {"vsmgw": __version__, "seed": seed, "date": date, "machine": machine}


def describe_run(results: Mapping[str, Any]) -> str:
    machine = results["machine"]
    where = _RUNTIME_TITLES.get(results["runtime"], "Docker containers")
    if results.get("nodes"):
        where += f" of {results['nodes']} nodes in containers"
    if results.get("store") == "postgresql":
        where += ", with PostgreSQL,"
    release = results["vsmgw"]
    if results.get("label", release) != release:
        release += f" (label {results['label']})"
    return (
        f"vsmgw {release}, seed {results['seed']}, {results['date']}, in "
        f"{where} on {machine['cpu']} ({machine['cores']} cores), Python {machine['python']}"
    )
