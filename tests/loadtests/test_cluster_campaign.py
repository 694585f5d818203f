import json
import os

import pytest

from tests.gateway.helpers import run

SCENARIO = """
duration_s = 12
site = { hosts = 1, gateways = 12, replicas = 2 }
load = { rate = 120, keep_alive_s = 5 }
fault = [
    { kind = "replica_kill", at_s = 2 },
    { kind = "replica_kill", target = "concentrator", at_s = 3 },
    { kind = "replica_cut", at_s = 4, lasts_s = 6 },
    { kind = "database_crash", at_s = 5, lasts_s = 1 },
]
"""


@pytest.mark.swarm
@pytest.mark.timeout(400)
def test_a_swarm_loses_replicas_and_its_database_but_no_reading(tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO)
    out, engine = tmp_path / "out", os.environ.get("DOCKER_HOST")
    run("campaign", str(tmp_path / "s.toml"), "--runtime=swarm", "--nodes=2", f"--out={out}")
    results = json.loads((out / "results.json").read_text())
    assert results["passed"] and results["delivered"] == results["acknowledged"] > 1000
    cluster = results["cluster"]
    kill, concentrator, cut, crash = cluster["failovers"]
    assert kill["reconnected"] and kill["failover_s"] < kill["repair_s"]
    assert concentrator["forwarding_s"] < concentrator["repair_s"]
    # The door lets go of a silent replica before it is back.
    assert cut["reconnected"] and 1 < cut["failover_s"] < cut["lasted_s"]
    assert crash["meters"] == 12 and crash["failover_s"] > 1
    failures = {name: part["failures"] for name, part in cluster["parts"].items()}
    assert failures == {"gateway": 2, "concentrator": 1, "node": 0, "database": 1}
    assert cluster["parts"]["gateway"]["availability"] < cluster["availability"] < 1
    assert "failures" in run("fit", str(out / "failures.jsonl"), "--unit=s").lower()
    assert os.environ.get("DOCKER_HOST") == engine
    assert {each.name for each in out.iterdir()} == {
        "failures.jsonl",
        "report.html",
        "results.json",
    }
