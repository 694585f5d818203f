"""What a block diagram predicts from a run's parts, to set beside what its meters observed."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from vsmgw import files
from vsmgw.planning import uncertainty
from vsmgw.planning.availability import solve
from vsmgw.planning.sources import VERSION, Sources
from vsmgw.reliability.answers import mean_repair

Results = Mapping[str, Any]
_HOUR_S = 3600


def _failover(cluster: Results) -> dict[str, Any] | None:
    """A replica that has a partner still costs its meters a wait. This part stands for those."""
    moves = [each for each in cluster["failovers"] if each["kind"] != "database_crash"]
    waits_h = np.array([each["unserved_s"] for each in moves if each["meters"]]) / _HOUR_S
    wait = mean_repair(waits_h, uncertainty.CONFIDENCE)
    if cluster["replicas"] == 1 or wait is None:
        return None
    up_h = cluster["observed_s"] / _HOUR_S - float(waits_h.sum())
    between = uncertainty.from_count(len(waits_h), max(up_h, 1e-6), uncertainty.levels(1, ""))
    return {
        "mttf_h": between.value,
        "mttf_interval_h": between.interval,
        "mttr_h": wait.value,
        "mttr_interval_h": (wait.low, wait.high),
    }


def predict(cluster: Results, log: Path) -> dict[str, Any] | None:
    """Writes the diagram beside the log of parts. None if no part both failed and was repaired."""
    path, parts = log.with_suffix(".toml"), cluster["parts"]
    replicas = [f"gateway_{number + 1}" for number in range(cluster["replicas"])]
    components: dict[str, dict[str, Any]] = {}
    chain = []
    for kind, names in (("gateway", replicas), ("database", ["database"])):
        if parts.get(kind, {}).get("mttr_s"):
            source = {"log": log.name, "component": kind, "origin": "both"}
            components |= dict.fromkeys(names, source)
            chain.append(f"parallel({', '.join(names)})" if len(names) > 1 else names[0])
    if not chain:
        return None
    without = 1.0
    if failover := _failover(cluster):
        components["failover"] = failover
        chain.append("failover")
        without += failover["mttr_h"] / failover["mttf_h"]
    plan = {
        "version": VERSION,
        "title": "A campaign's meters, from the rates of its parts",
        "structure": f"series({', '.join(chain)})",
        "observed": cluster["availability"],
        "components": components,
    }
    files.replace(path, tomlkit.dumps(plan).encode())
    found = solve(path, Sources(path.parent)).to_json()
    return {
        "plan": path.name,
        "availability": found["availability"],
        "availability_interval": found["availability_interval"],
        "without_failover": found["availability"] * without,
    }
