"""What a block diagram predicts from a run's parts, to set beside what its meters observed."""

from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from loadtests.testbed.interface import Figures
from vsmgw import files
from vsmgw.planning import uncertainty
from vsmgw.planning.availability.report import to_json
from vsmgw.planning.availability.solve import solve
from vsmgw.planning.files import VERSION
from vsmgw.planning.sources import Sources
from vsmgw.reliability.repairs import mean_repair

_HOUR_S = 3600


def _failover_component(cluster: Figures) -> dict[str, Any] | None:
    """A component that stands for the meters' waits while they move to another replica."""
    failovers = [each for each in cluster["failovers"] if each["kind"] != "database_crash"]
    waits_h = np.array([each["unserved_s"] for each in failovers if each["meters"]]) / _HOUR_S
    wait = mean_repair(waits_h, uncertainty.CONFIDENCE)
    if cluster["replicas"] == 1 or wait is None:
        return None
    up_h = cluster["observed_s"] / _HOUR_S - float(waits_h.sum())
    time_between = uncertainty.from_count(len(waits_h), max(up_h, 1e-6), uncertainty.levels(1, ""))
    return {
        "mttf_h": time_between.value,
        "mttf_interval_h": time_between.interval,
        "mttr_h": wait.value,
        "mttr_interval_h": (wait.low, wait.high),
    }


def predict(cluster: Figures, log: Path) -> dict[str, Any] | None:
    """Writes the diagram beside the log of parts. None if no part both failed and was repaired."""
    path = log.with_suffix(".toml")
    parts = cluster["parts"]
    replicas = [f"gateway_{number + 1}" for number in range(cluster["replicas"])]
    components: dict[str, dict[str, Any]] = {}
    in_series = []
    for kind, names in (("gateway", replicas), ("database", ["database"])):
        if parts.get(kind, {}).get("mttr_s"):
            source = {"log": log.name, "component": kind, "origin": "both"}
            components |= dict.fromkeys(names, source)
            in_series.append(f"parallel({', '.join(names)})" if len(names) > 1 else names[0])
    if not in_series:
        return None
    # The inverse of the availability of the failover component.
    gain_without_failover = 1.0
    if failover := _failover_component(cluster):
        components["failover"] = failover
        in_series.append("failover")
        gain_without_failover += failover["mttr_h"] / failover["mttf_h"]
    plan = {
        "version": VERSION,
        "title": "A campaign's meters, from the rates of its parts",
        "structure": f"series({', '.join(in_series)})",
        "observed": cluster["availability"],
        "components": components,
    }
    files.replace(path, tomlkit.dumps(plan).encode())
    found = to_json(solve(path, Sources(path.parent)))
    return {
        "plan": path.name,
        "availability": found["availability"],
        "availability_interval": found["availability_interval"],
        "without_failover": found["availability"] * gain_without_failover,
    }
