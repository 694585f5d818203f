"""Service models for the tests, as the tables of a TOML file."""

import tomlkit

from vsmgw.planning.service.model.chain import Chain
from vsmgw.planning.service.schema import read_plan
from vsmgw.planning.sources import Sources

_PAUSES = {"suspend_s": 200, "resume_s": 400, "migrate_s": 300}
# Everything happens often, so that a short simulation meets every rule.
FRAIL = {
    "hardware": {"mttf_h": 80, "mttr_h": 2, "restart_s": 600},
    "hypervisor": {"mttf_h": 60, "mttr_h": 1, "ageing_h": 12, "aged_loss": 0.1, "aged_factor": 3}
    | {"restart_s": 1500},
    "vm": {"mttf_h": 25, "mttr_h": 3, "ageing_h": 8, "aged_loss": 0.2, "aged_factor": 2}
    | {"restart_s": 1800, **_PAUSES},
    "service": {"mttf_h": 15, "mttr_h": 1.5, "ageing_h": 6, "aged_loss": 0.4, "aged_factor": 4}
    | {"stages": 2, "modes": {"patch": {"mttf_h": 60, "mttr_h": 5}}, "restart_s": 900, **_PAUSES},
}
STANDBY = {
    "layer": "vm",
    "replicas": 1,
    "cold_switch_s": 2400,
    "warm_switch_s": 900,
    "hot_switch_s": 100,
    "dormancy": 0.4,
    "coverage": 0.8,
    "false_alarms_per_h": 0.05,
}


def write(folder, plan):
    path = folder / "service.toml"
    path.write_text(tomlkit.dumps(plan))
    return path


def chain_of(folder, plan):
    return Chain(read_plan(write(folder, plan), Sources(folder)).model)
