"""`vsmgw plan service`, and a service as a part."""

import json
import tomllib

import numpy as np
import pytest
from pytest import approx

from tests.gateway.helpers import run
from tests.planning.service_helpers import FRAIL, chain_of, write
from vsmgw.cli import main
from vsmgw.cli.plan.common import examples
from vsmgw.planning.files import RatesTable
from vsmgw.planning.service.solve import as_part
from vsmgw.planning.sources import Sources

EXAMPLES = examples("service")
ONE = "[service]\nmttf_h = 100\nmttr_h = 2\n"
VM = "[vm]\nmttf_h = 100\nmttr_h = 2\nageing_h = 9\nrestart_s = 5\n"


def solved(*args):
    return json.loads(run("plan", "service", *args, "--json"))


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example_stands_as_a_part(tmp_path, name):
    sources = Sources(tmp_path)
    assert 0.001 < as_part(EXAMPLES[name], sources).unavailability.value < 0.02
    assert EXAMPLES[name].resolve() in sources.files


def test_the_virtual_gateway(tmp_path):
    found = solved("--example", "virtual-gateway")
    part = as_part(EXAMPLES["virtual-gateway"], Sources(tmp_path))
    assert part.unavailability.value == approx(1 - found["availability"], rel=1e-12)
    assert found["availability"] == approx(0.99678, abs=5e-6)
    assert found["availability_interval"] is None
    assert sum(found["downtime_h_per_year_by_cause"].values()) == approx(
        found["downtime_h_per_year"]
    )
    assert found["best_interval"]["for_performability"]["interval_h"] == approx(21.2, rel=0.02)
    cold, warm, migrate = (
        each["availability"] for each in found["strategies"]["threshold"].values()
    )
    assert found["strategies"]["never"]["availability"] < cold < warm < migrate
    replicas = {
        (each["kind"], each["replicas"]): each["availability"] for each in found["replicas"]
    }
    assert found["availability"] == replicas[None, 0] < replicas["cold", 1] < replicas["hot", 1]


@pytest.mark.parametrize(("factor", "availability"), [(0, 0.98836), (1, 0.98646)])
def test_both_readings_of_the_thesis_hardware_gateway(tmp_path, factor, availability):
    plan = tomllib.loads(EXAMPLES["hardware-gateway"].read_text()) | {"rejuvenation": {}}
    plan["service"]["modes"]["persistent"]["aged_factor"] = factor
    assert chain_of(tmp_path, plan).solve().availability == approx(availability, abs=1e-4)


def test_a_log_gives_intervals_and_errs_with_its_other_parts(tmp_path):
    (tmp_path / "log.csv").write_text("time\n" + "\n".join(str(100 * i) for i in range(1, 21)))
    given = {"log": "log.csv", "unit": "h", "mttr_h": 2}
    path = write(tmp_path, {"service": given})
    found = solved(path)
    part = as_part(path, Sources(tmp_path / "elsewhere"))
    direct = Sources(tmp_path).rates("service", RatesTable(**given))
    assert found["mttf_h_interval"] == approx(direct.mttf_h.interval, rel=0.1)
    assert part.unavailability.interval == approx(found["unavailability_interval"])
    assert part.mttf_h.draws[:200] == approx(direct.mttf_h.draws[:200])
    assert np.corrcoef(part.mttf_h.draws, direct.mttf_h.draws)[0, 1] > 0.98


def test_the_report_keeps_text_as_text(tmp_path):
    service = FRAIL["service"] | {"modes": {"<i>$x^$": {"mttf_h": 50, "mttr_h": 1}}}
    path = write(tmp_path, {"title": "<b>mine</b>", "service": service})
    text = run("plan", "service", path, "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<b>mine</b>" in text and "The best timer" in text
    assert "&lt;b&gt;mine" in page and "<i>$" not in page
    assert page.count("<figure") == 3


def test_a_comparison_that_lacks_inputs_says_which(tmp_path):
    path = tmp_path / "plan.toml"
    path.write_text(VM + ONE + "restart_s = 1")
    found = solved(path)
    assert list(found["strategies"]["timer"]) == ["cold"]
    assert any("service.migrate_s" in note for note in found["notes"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "at least one layer"),
        ("version = 2\n" + ONE, "upgrade vsmgw"),
        ("[servce]", "did you mean 'service'"),
        ("[service]", "service: give mttf_h"),
        (ONE + "aging_h = 1", "did you mean 'ageing_h'"),
        (ONE + "[standby]\nlayer = 'vm'", "standby.layer is vm, but the file has only service"),
        (ONE + "[standby]\nkind = 'tepid'", "use one of cold, hot, warm"),
        ("[vm]\nfailures_per_h = -1\nmttr_h = 1", "vm: failures_per_h must be a positive"),
        (ONE + "ageing_h = nan", "service.ageing_h must be a positive"),
        (ONE + "ageing_h = 1\naged_loss = 30", "service.aged_loss must be from 0 to 1"),
        (ONE + "aged_factor = 2", "needs service.ageing_h"),
        (ONE + "[standby]\ncoverage = 95", "standby.coverage must be from 0 to 1"),
        ("[vm]\nmttf_h = 1\nrepairs_per_h = 0", "vm: with repairs_per_h = 0 it never recovers"),
        ("[vm]\nmttf_h = 1\nmttr_h = inf", "vm: with mttr_h = inf it never recovers"),
        (VM + "aged_factor = 0", "vm: with aged_factor = 0 it never recovers from ageing"),
        (ONE + "modes.bug = { mttf_h = 5 }", "service.bug: give mttr_h"),
        (ONE + "[rejuvenation]\ninterval_h = 5", "cold rejuvenation needs service.restart_s"),
        (ONE + "[rejuvenation]\nthreshold = 1", "between 0 and 1"),
        (ONE + "[rejuvenation]\nstrategy = 'warm'", "and there are none"),
        (ONE + "[standby]\nfalse_alarms_per_h = 1", "a false alarm needs service.restart_s"),
        (ONE + "[standby]\nreplicas = 1000000", "too many states"),
        (VM + "stages = 99\n" + ONE + "ageing_h = 1\nstages = 99", "too many states: over 3,000"),
    ],
)
def test_a_bad_model_gets_one_line(tmp_path, monkeypatch, capsys, text, message):
    path = tmp_path / "bad.toml"
    path.write_text(text)
    monkeypatch.setattr("sys.argv", ["vsmgw", "plan", "service", str(path)])
    with pytest.raises(SystemExit, match="2"):
        main()
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
