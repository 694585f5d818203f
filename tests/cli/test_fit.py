import json
import subprocess
import sys

import pytest
from click.testing import CliRunner

from tests.analysis.test_logs import two_hosts
from tests.support import real_data, vsmgw
from vsmgw import failurelog
from vsmgw.cli.fit import command
from vsmgw.errors import InputError
from vsmgw.reliability import checks


@pytest.fixture(autouse=True)
def few_refits(monkeypatch):
    """The one-step-ahead refits take most of a run, and have tests of their own."""
    monkeypatch.setattr(checks, "_REFITS", 2)


def fit(*args):
    """In this process, which spares each test the import of scipy."""
    return CliRunner().invoke(command, list(map(str, args)), catch_exceptions=False).stdout


def test_least_squares_reproduces_the_thesis():
    found = json.loads(fit("--example", "--method", "lse", "--json"))
    due = {"theta": 0.583709, "lambda0": 0.196455}
    assert found["models"]["musa_okumoto"]["params"] == pytest.approx(due, abs=5e-7)
    assert (found["n"], found["end"], found["predictions"]["mttr"]["value"]) == (7, 600, 1.75)


def test_the_default_run_explains_the_thesis_and_draws_it(tmp_path):
    text = fit("--example", "--report", tmp_path / "r.html")
    assert "lie at t = 0" in text
    assert "Musa-Okumoto, by least squares" in text
    html = (tmp_path / "r.html").read_text()
    assert html.index("Reliability is growing") < html.index("<h2>")
    assert html.count("<img") == 7


def test_plots_are_saved_in_both_formats(tmp_path):
    (tmp_path / "none.csv").write_text("time\n")
    fit(tmp_path / "none.csv", "--end", 100, "--plots", tmp_path / "p")
    assert [b"<svg" in file.read_bytes() for file in tmp_path.glob("p/*.svg")] == [True] * 4
    assert [file.read_bytes()[1:4] for file in tmp_path.glob("p/*.png")] == [b"PNG"] * 4


def test_the_end_of_observation_counts():
    found = json.loads(fit(real_data("failures") / "dacs_sys1.csv", "--end", 91208, "--json"))
    model = found["models"]["musa_okumoto"]
    assert model["params"] == pytest.approx({"theta": 0.02364466, "lambda0": 0.01109166}, abs=5e-9)
    assert all(
        low < model["params"][name] < high for name, (low, high) in model["intervals"].items()
    )
    assert len(found["ranking"]) == 7


def test_given_parameters():
    asked = ["--given", "lambda0=0.2,theta=0.58", "--unit", "h", "--mttr", "109.98min", "--at", 1e4]
    later = json.loads(fit(*asked, "--json"))["predictions"]["later"]
    assert later["intensity"]["value"] == pytest.approx(1.72265e-4, rel=1e-5)
    assert "99.968 %, which meets the required 98 %" in " ".join(fit(*asked).split())
    assert "misses" in fit(*asked, "--requirement", "99.99")


def test_a_failure_log_needs_no_flag(tmp_path):
    for record in two_hosts():
        failurelog.append(tmp_path / "failures.jsonl", record)
    text = fit(tmp_path / "failures.jsonl")
    assert "2 failures in 62 s" in text
    assert "Used 2 injected failures" in text


def test_bad_input_is_one_line(tmp_path):
    (tmp_path / "bad.csv").write_text("gap\n3\n-1\n")
    done = vsmgw("fit", tmp_path / "bad.csv", code=2)
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)
    assert "bad.csv: row 3" in done.stderr


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        ([], "give a FILE"),
        (["absent.csv"], "absent.csv: No such file"),
        (["a.csv", "--report", "a.csv"], "overwrite the input"),
        (["--example", "--model", "musa"], "choose from musa_okumoto"),
        (["--example", "--mttr", "soon"], "--mttr must be a time"),
        (["--example", "--mttr", "-1"], "mttr must be a positive"),
        (["--example", "--requirement", "100"], "below 100 %"),
        (["--example", "--confidence", "nan"], "confidence level"),
        (["--example", "--unit", "moons"], "no unit of time"),
        (["--given", "lambda0=1,theta=1"], "--at"),
    ],
)
def test_bad_usage(args, cause):
    with pytest.raises(InputError, match=cause):
        fit(*args)


def test_help_needs_no_extra():
    code = "import sys, vsmgw.cli.fit; print({'numpy', 'scipy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    "command", [["fit", "--example"], ["plan", "capacity", "--example", "measured"]]
)
def test_only_a_report_loads_matplotlib(command):
    args = [sys.executable, "-X", "importtime", "-m", "vsmgw", *command]
    imported = subprocess.run(args, capture_output=True, text=True, check=True).stderr
    assert "scipy" in imported
    assert "matplotlib" not in imported


def test_m_is_minutes_after_a_number_but_names_no_unit_alone():
    asked = ["--given", "lambda0=0.2,theta=0.58", "--at", 100, "--json"]
    found = json.loads(fit(*asked, "--unit", "h", "--mttr", "90m"))
    assert found["predictions"]["mttr"]["value"] == 1.5
    with pytest.raises(InputError, match="no unit of time"):
        fit(*asked, "--unit", "m")


@pytest.mark.parametrize(("mttr", "code"), [("1", 0), ("10", 1)])
def test_check_is_a_release_gate(tmp_path, mttr, code):
    (tmp_path / "none.csv").write_text("time\n")
    args = [str(tmp_path / "none.csv"), "--end", "1000", "--mttr", mttr, "--json"]
    gated = CliRunner().invoke(command, [*args, "--check"])
    assert gated.exit_code == code
    assert json.loads(gated.stdout)["verdict"] == ["met", "undecided"][code]
    assert CliRunner().invoke(command, args).exit_code == 0


def test_a_test_is_planned_without_data():
    found = json.loads(fit("--target-mttf", "1000h", "--failures-allowed", 2, "--json"))
    assert [plan["time"] for plan in found["test_time"]] == pytest.approx([2995.732, 6295.794])
    assert "2,996 h" in fit("--target-mttf", "1000h")
    assert "293.6 h" in fit("--mttr", "2", "--unit", "h")


def verdict_on(line):
    name, *options = line.split()
    return json.loads(fit(real_data("verdicts") / name, *options, "--json"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "observed", "mttf", "said"),
    [
        ("dead-host.jsonl", 0.656, 157, "h2"),
        ("regression.jsonl --unit h", 0.984, 8.07, "1.1, had 7 failures"),
        ("campaign.jsonl --component gateway", 0.9265, None, "92.7 %"),
        ("three-early.csv --end 100 --mttr 5", 0.8696, None, "87.0 %"),
        ("bad-host.jsonl --unit h", 0.9916, 118, "h0 had all 84 failures"),
        ("lost.jsonl --mttr 3s --unit h", 1, 40, "lost data"),
        ("worsening.csv --end 1000 --mttr .1 --target-mttf 15", 0.996, 8.3, "MTTF of 15 h"),
    ],
)
def test_records_that_look_better_than_they_are(line, observed, mttf, said):
    found = verdict_on(line)
    assert (found["verdict"], found["predictions"]["now"]["verdict"]) == ("missed", "missed")
    assert found["observed"]["availability"] == pytest.approx(observed, abs=5e-4)
    assert mttf is None or found["predictions"]["now"]["mttf"]["value"] == pytest.approx(
        mttf, rel=0.06
    )
    assert said in " ".join(found["reasons"])


@pytest.mark.slow
def test_a_power_cut_fakes_no_growth_and_ageing_no_common_cause():
    found = verdict_on("common-cause.jsonl --unit h")
    assert (found["n"], found["trend"]["verdict"], found["recommended"]) == (17, "none", "constant")
    low, high = found["predictions"]["now"]["mttf"]["interval"]
    assert low < 500 < high
    found = verdict_on("ageing.jsonl")
    assert (found["n"], found["ageing"]["finding"], found["verdict"]) == (40, "rises", "met")
