import csv
import json

import pytest

from loadtests.bench import compare, results, thresholds
from loadtests.load import checker
from tests.fleet.helpers import attempt
from tests.support import need_program
from vsmgw.errors import InputError

QUICK = ("--rounds", 1, "--runtime", "process")


@pytest.fixture(autouse=True)
def without_settling(monkeypatch):
    for module in ("lab", "density"):
        monkeypatch.setattr(f"loadtests.bench.{module}._SETTLE_S", 0)


def made(**samples):
    found = results.Results("latency", "process", "0.1.0", 1, "2026-01-01", {}, {})
    for metric, values in samples.items():
        for value in values:
            found.add("case", **{metric: value})
    return found


def bench(out, *arguments, code=0):
    done = attempt("bench", *arguments, *QUICK, "--out", out)
    assert done.exit_code == code, done.output
    assert sorted(p.name for p in out.iterdir()) == ["report.html", "results.csv", "results.json"]
    return results.read(out)


@pytest.mark.parametrize(
    ("text", "missed"),
    [
        ("p99<100ms", 0),
        ("p99 < 0.02s", 1),
        ("p99<40000µs", 0),
        ("CASE:p99>=30", 0),
        ("other:p99<1s", 1),
    ],
)
def test_thresholds_hold_medians(text, missed):
    limit = thresholds.parse(text, ["p99"])
    assert len(thresholds.violations(limit, made(p99=[10, 30, 500]))) == missed


@pytest.mark.parametrize("text", ["p99", "p98<1ms", "p99<1MiB", "p99<-1"])
def test_a_bad_threshold_is_named(text):
    with pytest.raises(InputError, match=text):
        thresholds.parse(text, ["p99"])


@pytest.mark.parametrize(
    ("after", "verdict"),
    [
        ([11, 12, 13], "within noise"),
        ([20, 21, 22], "worse"),
        ([1, 2, 3], "better"),
        ([50], "too few rounds to tell"),
    ],
)
def test_a_change_is_judged_beside_the_noise(after, verdict):
    (change,) = compare.changes(made(p99=[10, 11, 12]), made(p99=after))
    assert change.verdict == verdict


def test_compare_fails_on_a_planted_regression_and_refuses_a_newer_file(tmp_path):
    old = tmp_path / "a.json"
    new = tmp_path / "b.json"
    old.write_bytes(made(acks=[100, 101, 102]).as_json())
    new.write_bytes(made(acks=[50, 51, 52]).as_json())
    assert attempt("bench", "compare", new, old, "--check").exit_code == 0
    worse = attempt("bench", "compare", old, new, "--check")
    assert worse.exit_code == 1
    assert "-49.5%" in worse.stdout
    new.write_text(json.dumps({"version": results.VERSION + 1}))
    with pytest.raises(InputError, match="upgrade"):
        results.read(new)


def test_a_missed_threshold_sets_the_exit_code(tmp_path):
    flags = ("--hosts", 1, "--connections", 3, "--rate", 100, "--duration", "0.5s")
    found = bench(tmp_path, "latency", *flags, "--require", "p99<1us", code=1)
    assert found.verdict.clean and found.verdict.acknowledged >= 45
    [problem] = found.problems
    assert "p99<1us is missed" in problem
    figures = {each.metric: each.median for each in found.figures}
    assert 0 < figures["ack_p50"] <= figures["ack_p99"] and 0 < figures["p50"] <= figures["p99"]
    medians = {each.span: each.percentiles_ms[0][0] for each in found.latencies}
    assert medians == {"to the ack": figures["ack_p50"], "to the store": figures["p50"]}
    rows = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
    assert {row["metric"]: float(row["value"]) for row in rows} == figures


def test_a_planted_loss_fails_the_run(tmp_path, monkeypatch):
    check = checker.check

    def without_the_first(series, entries, **options):
        return check(series, list(entries)[1:], **options)

    monkeypatch.setattr(checker, "check", without_the_first)
    found = bench(tmp_path, "throughput", "--shape", "2x5", "--duration", "0.2s", code=1)
    assert found.verdict.lost == 2
    assert {"acks", "stored", "disk"} <= {each.metric for each in found.figures}


@pytest.mark.slow
def test_stores_compares_the_two_and_checks_both(tmp_path, monkeypatch, postgres):
    check = checker.check
    seen = []

    def without_the_first(series, entries, **options):
        entries = list(entries)
        seen.append(len(entries))
        return check(series, entries[1:], **options)

    monkeypatch.setattr(checker, "check", without_the_first)
    found = bench(tmp_path, "stores", "--shape", "2x5", "--duration", "0.2s", code=1)
    assert found.verdict.lost == len(seen) == 4
    assert found.verdict.acknowledged == sum(seen)
    one, other = (found.find(f"2x5, {each}, acks", "acks") for each in ("PostgreSQL", "SQLite"))
    assert found.find("2x5 acks: PostgreSQL / SQLite", "ratio").median == one.median / other.median
    assert found.find("2x5, PostgreSQL, end to end", "database_cpu").median > 0


@pytest.mark.slow
def test_startup(tmp_path):
    found = bench(tmp_path, "startup", "--hosts", 2)
    assert found.verdict.acknowledged == 5
    assert all(found.find(case, "start") for case in ("first", "2 at once", "after SIGKILL"))


@pytest.mark.slow
def test_density_and_its_storm(tmp_path):
    need_program("mosquitto")
    found = bench(
        tmp_path, "density", "--gateways", 20, "--interval", "0.5s", "--duration", "0.5s", "--taf7"
    )
    assert found.verdict.acknowledged >= 19
    assert found.find("reconnect: vsmgw / Mosquitto", "ratio").median > 0


@pytest.mark.slow
def test_peers(tmp_path, monkeypatch):
    need_program("mosquitto")
    monkeypatch.setattr("loadtests.bench.peers._KILL_AFTER_S", 0.3)
    monkeypatch.setattr("loadtests.bench.peers._PLAIN_DRAIN_S", 0.3)
    found = bench(tmp_path, "peers", "--shape", "2x5", "--duration", "0.3s")
    assert found.find("SIGKILL, vsmgw", "lost").median == 0
    assert found.find("SIGKILL, plain design", "acknowledged").median > 0
    assert found.find("2x5 acks: vsmgw / Mosquitto", "ratio").median > 0
