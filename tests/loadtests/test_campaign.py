import json
import re
import signal
import subprocess
from contextlib import asynccontextmanager, closing, contextmanager

import docker
import pytest

from loadtests.faults.instrumentation import find_libfaketime, shim_works_here
from loadtests.faults.kinds import LOCAL_KINDS
from loadtests.testbed import registry
from loadtests.testbed.interface import Findings
from loadtests.testbed.local.testbed import LocalTestbed
from tests.fleet.helpers import attempt
from tests.gateway.helpers import run
from tests.rig import eventually
from tests.support import ROOT, VSMGW, need
from vsmgw import __version__, failurelog
from vsmgw.errors import InputError
from vsmgw.fleet.engine import engine_problem
from vsmgw.fleet.local import processes
from vsmgw.fleet.local.containers import SITE_LABEL
from vsmgw.service.build import running_build

FILES = ["failures.jsonl", "report.html", "results.json"]
SMALL = """
[site]
hosts = 1
gateways = 4
[load]
rate = 50
[supervision]
probe_s = 0.05
slow_s = 20
timeout_s = 20
hang_s = 20
"""


def arguments(folder, text, *flags, runtime="process"):
    (folder / "s.toml").write_text(text)
    return ["campaign", folder / "s.toml", "--out", folder / "out", "--runtime", runtime, *flags]


def campaign(folder, text, *flags, code=0, **options):
    done = attempt(*arguments(folder, text, *flags, **options))
    assert done.exit_code == code, done.output
    assert sorted(path.name for path in (folder / "out").iterdir()) == FILES
    return json.loads((folder / "out" / "results.json").read_text())


def assert_clean(results):
    assert results["acknowledged"] == results["delivered"] > 0
    assert [results[key] for key in ("lost", "duplicated", "altered", "unexpected")] == [0] * 4


def logged(folder):
    log = folder / "out" / "failures.jsonl"
    return failurelog.read(log) if log.exists() else []


@pytest.mark.slow
def test_every_kind_of_fault_takes_effect_and_harms_no_reading(tmp_path):
    need(find_libfaketime() and shim_works_here(), "libfaketime or the SQLite shim is missing")
    text = """
        [rejuvenation]
        memory_mb = 130
        min_age_s = 1
        [random_faults]
        at_once = 4
        pause_s = [0, 0.1]
        lasts_s = [0.3, 0.6]
        [at_least]
        of_each_kind = 1
    """
    results = campaign(tmp_path, SMALL + text, "--seed", 7, "--duration", "1s")
    assert_clean(results)
    assert {kind for kind, each in results["coverage"].items() if each["proof"]} == set(LOCAL_KINDS)
    faults = {r.id for r in logged(tmp_path) if isinstance(r, failurelog.Fault)}
    failures = [r for r in logged(tmp_path) if isinstance(r, failurelog.Failure)]
    assert failures and all(f.injected and f.fault in faults for f in failures)


@pytest.mark.slow
@pytest.mark.xdist_group("docker")
def test_a_campaign_in_containers(tmp_path):
    need(not engine_problem(), "no Docker engine answers")
    faults = [("lost_reply", "concentrator"), ("power_loss", "h1"), ("kill", "concentrator")]
    text = "".join(f'[[fault]]\nkind = "{kind}"\ntarget = "{to}"\n' for kind, to in faults)
    results = campaign(tmp_path, SMALL + text, "--duration", "6s", runtime="docker")
    assert_clean(results)
    assert results["runtime"] == "docker"
    assert [each["took_effect"] for each in results["coverage"].values()] == [1] * 3
    with closing(docker.from_env()) as client:
        labels = [each["Labels"].get(SITE_LABEL, "") for each in client.api.containers(all=True)]
    assert not [label for label in labels if logged(tmp_path)[0].site in label]


@pytest.mark.parametrize("fsync", [pytest.param(True, marks=pytest.mark.slow), False])
def test_power_loss_loses_readings_only_without_fsync(tmp_path, fsync):
    need(shim_works_here(), "this Python hides its SQLite")
    manual = (ROOT / "docs/guides/load-test/campaigns.md").read_text()
    text = re.search(r"```toml\n(.*?)```", manual, re.S)[1]
    text = text.replace("fsync = true", f"fsync = {str(fsync).lower()}")
    text = text.replace("at_s = 2", "at_s = 0").replace("at_s = 5", "at_s = 1.5")
    results = campaign(tmp_path, text, "--duration", "3s", code=0 if fsync else 1)
    assert results["coverage"]["power_loss"]["took_effect"] == 1
    logged_loss = any(getattr(record, "kind", None) == "lost" for record in logged(tmp_path))
    if fsync:
        assert results["passed"] and not results["lost"] and not logged_loss
    else:
        assert not results["passed"] and results["lost"] and logged_loss


def test_a_plain_fit_of_a_growth_log_agrees_with_the_report(tmp_path):
    text = "[growth]\nlambda0 = 10\ntheta = 0.6\nup_time_s = 1.5\n[at_least]\nfaults = 3"
    results = campaign(tmp_path, "duration_s = 0" + SMALL + text, "--label", "tuned")
    assert_clean(results)
    assert results["vsmgw"] == __version__
    assert {each.version for each in logged(tmp_path)} == {f"tuned+{running_build()}"}
    assert "As asked" not in (tmp_path / "out" / "report.html").read_text()
    fit = json.loads(run("fit", tmp_path / "out" / "failures.jsonl", "--unit", "s", "--json"))
    assert fit["n"] == results["failures"] == results["faults"] >= 3
    assert (fit["end"], fit["models"]) == (results["fit"]["end"], results["fit"]["models"])
    observed = results["dependability"]["gateway"]["availability"]
    assert fit["observed"]["availability"] == pytest.approx(observed)
    assert results["truth"] == {"lambda0": 10, "theta": 0.6}


@pytest.mark.slow
def test_variants_are_compared(tmp_path):
    text = """
        [[variant]]
        name = "none"
        [[variant]]
        name = "timed"
        rejuvenation = { every_s = 0.1, strategy = "migrate" }
    """
    results = campaign(tmp_path, SMALL + text, "--duration", "3s")
    assert_clean(results)
    rejuvenated = [name for name, each in results["variants"].items() if each["rejuvenations"]]
    assert rejuvenated == ["timed"]
    assert results["failures"] == 0


class ToyFindings(Findings):
    def figures(self):
        return {"toy": {"answer": 42}}

    def write_files(self, figures, out, suffix, *, append):
        (out / f"toy{suffix}.txt").write_text(str(figures["toy"]["answer"]))

    def add_sections(self, page, figures, *, with_heading):
        page.text(f"The toy found {figures['toy']['answer']}")


class ToyTestbed(LocalTestbed):
    @asynccontextmanager
    async def observe(self, load):
        async def findings(_load):
            return ToyFindings(["the toy is unhappy"])

        async with super().observe(load) as observation:
            observation.findings = findings
            yield observation


def test_a_testbed_adds_its_own_problems_figures_files_and_sections(tmp_path, monkeypatch):
    monkeypatch.setitem(registry.TESTBEDS, "process", lambda: ToyTestbed)
    text = SMALL + '[[variant]]\nname = "only"'
    done = attempt(*arguments(tmp_path, text, "--no-faults", "--duration", "0.5s"))
    out = tmp_path / "out"
    results = json.loads((out / "results.json").read_text())
    assert_clean(results)
    assert done.exit_code == 1
    assert results["problems"] == ["in only, the toy is unhappy"]
    assert results["variants"]["only"]["toy"] == {"answer": 42}
    assert (out / "toy-1.txt").read_text() == "42"
    assert "The toy found 42" in (out / "report.html").read_text()


def test_a_fault_run_refuses_to_replace_a_log_of_real_failures(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "failures.jsonl").write_text("evidence")
    with pytest.raises(InputError, match="another --out"):
        attempt(*arguments(tmp_path, "[random_faults]"))
    assert (tmp_path / "out" / "failures.jsonl").read_text() == "evidence"


@contextmanager
def interrupted(folder, *args):
    """Ctrl-C comes at the end of the block, and then no service may be left."""
    command = [*VSMGW, *map(str, arguments(folder, *args, "--duration", "1h"))]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
            services = [processes.find(p) for p in folder.glob("out/.*/site/run/pids/*.pid")]
        finally:
            process.send_signal(signal.SIGINT)
            assert "Traceback" not in process.communicate()[1]
    assert services and not any(each.alive() for each in services)


@pytest.mark.slow
def test_a_soak_appends_and_a_fault_run_keeps_off_its_log(tmp_path):
    first = campaign(tmp_path, SMALL, "--no-faults", "--duration", "1s")
    before = logged(tmp_path)
    page = (tmp_path / "out" / "report.html").read_text()
    assert "verdict open" in page and not re.search(r"100(\.0+)? %", page)
    assert [each["component"] for each in first["fit"]["other_components"]] == ["concentrator"]
    with interrupted(tmp_path, SMALL, "--no-faults") as process:
        eventually(lambda: len(logged(tmp_path)) > len(before), 90)
    second = json.loads((tmp_path / "out" / "results.json").read_text())
    after = logged(tmp_path)
    assert process.returncode == 0
    assert after[: len(before)] == before
    up_s = sum(each["dependability"]["gateway"]["up_time_s"] for each in (first, second))
    assert second["whole_log"]["gateway"]["up_time_s"] == pytest.approx(up_s)
    with pytest.raises(InputError, match="another --out"):
        attempt(*arguments(tmp_path, "[random_faults]"))
    assert logged(tmp_path) == after


def test_ctrl_c_leaves_nothing_behind(tmp_path):
    with interrupted(tmp_path, SMALL + '[[fault]]\nkind = "stop"\nlasts_s = 1000') as process:
        eventually(lambda: list(tmp_path.glob("out/.*/failures.jsonl")), 90)
    assert process.returncode == 130 and not list((tmp_path / "out").iterdir())
