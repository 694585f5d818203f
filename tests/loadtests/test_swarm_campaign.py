import json
import os

import pytest

from tests.gateway.helpers import run
from vsmgw.fleet import engine

SCENARIO = """
duration_s = 12
site = { hosts = 1, gateways = 12, replicas = 2 }
load = { rate = 120, keep_alive_s = 3, connect_timeout_s = 2 }
fault = [
    { kind = "replica_kill", at_s = 2 },
    { kind = "replica_kill", target = "concentrator", at_s = 3 },
    { kind = "replica_cut", at_s = 4, lasts_s = 8 },
    { kind = "replica_cut", target = "concentrator", at_s = 4.5, lasts_s = 8 },
    { kind = "database_crash", at_s = 5, lasts_s = 1 },
    { kind = "rolling_update", at_s = 6 },
    { kind = "node_loss", at_s = 7 },
]
"""


def engine_state():
    lab = {"label": "vsmgw.lab"}
    with engine.connect() as client:
        found = [
            *client.containers.list(all=True, filters=lab, sparse=True),
            *client.networks.list(filters=lab),
            *client.volumes.list(filters=lab),
        ]
        swarm = client.info()["Swarm"]["LocalNodeState"]
    return {each.id for each in found} | {("swarm", swarm), os.environ.get("DOCKER_HOST")}


@pytest.mark.swarm
@pytest.mark.timeout(400)
def test_a_swarm_loses_replicas_a_node_and_its_database_but_no_reading(tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO)
    out = tmp_path / "out"
    before = engine_state()
    text = run("campaign", tmp_path / "s.toml", "--runtime=swarm", "--nodes=2", f"--out={out}")
    assert "Keep-alive" in text
    results = json.loads((out / "results.json").read_text())
    assert results["passed"] and results["delivered"] == results["acknowledged"] > 1000
    cluster = results["cluster"]
    kill, concentrator, cut, silent, crash, update, loss = cluster["failovers"]
    assert (kill["leader"], cut["leader"]) == (False, True)
    for failover in (kill, cut, update, loss):
        assert failover["reconnected"] >= failover["served"] > 0
    assert concentrator["forwarding_s"] and not concentrator["reconnected"]
    # The meters left a silent replica before it was back.
    assert 1 < cut["failover_s"] < cut["lasted_s"]
    assert 1 < silent["forwarding_s"] < silent["lasted_s"]
    assert crash["meters"] == 12 and crash["failover_s"] > 1
    parts = cluster["parts"]
    assert [parts[name]["failures"] for name in ("gateway", "node", "database")] == [3, 1, 1]
    assert parts["concentrator"]["failures"] and 0 < cluster["availability"] < 1
    for name, part in parts.items():
        fit = json.loads(run("fit", out / cluster["parts_log"], f"--component={name}", "--json"))
        assert fit["n"] == part["failures"]
        assert fit["end"] == pytest.approx(part["up_time_s"], abs=0.01)
    plan = json.loads(run("plan", "availability", out / cluster["predicted"]["plan"], "--json"))
    assert plan["availability"] == cluster["predicted"]["availability"] and "Predicted" in text
    records = [json.loads(line) for line in (out / "failures.jsonl").read_text().splitlines()]
    outages = [each for each in records if each.get("kind") == "unavailable"]
    # The meters' first connections are no outage.
    assert min(outages, key=lambda each: each["start"])["injected"]
    assert "failures" in run("fit", out / "failures.jsonl", "--unit=s").lower()
    # It may also have removed what a killed run left behind.
    assert engine_state() <= before
    files = {"failures.jsonl", "parts.jsonl", "parts.toml", "report.html", "results.json"}
    assert {each.name for each in out.iterdir()} == files
