"""`vsmgw plan capacity`, from the file to the output."""

import json
import sys

import msgspec
import pytest

from loadtests.bench import results as bench
from tests.gateway.helpers import run
from vsmgw.cli import main
from vsmgw.cli.plan.common import examples
from vsmgw.planning.capacity.schema import benchmark

SMALL = """households = 60
neighbourhoods = 3
gateway = { cpu = 5, service_ms = 100 }
concentrator = { cpu = 20 }
optional = { advice = { cpu = 4, share = 0.5 } }
servers = { cpu = 100 }
"""
MEASURED = """households = 6000
interval_s = 10
servers = { cpu = 1, memory_mib = 1000 }
failures = { repeats = 1 }
benchmark = { results = "run" }
"""
COST = """[cost]
hours = 1000
energy_per_kwh = 0
hardware.parts.box = { price = 100, repair_per_h = 10, log = "log.csv" }
virtual.parts.server = { per = "server", price = 500 }
"""
RATED = SMALL.replace("cpu = 100", 'cpu = 100, log = "log.csv"')


@pytest.fixture
def path(tmp_path):
    (tmp_path / "log.csv").write_text("time_h,mttr_h\n30,2\n110,4\n150,3\n290,1\n330,5\n480,3\n")
    return tmp_path / "plan.toml"


@pytest.fixture
def plan(path):
    def solved(text, *flags):
        path.write_text(text)
        return json.loads(run("plan", "capacity", path, "--json", *flags))

    return solved


@pytest.fixture
def refusal(path, monkeypatch, capsys):
    def refused(text):
        path.write_text(text)
        monkeypatch.setattr(sys, "argv", ["vsmgw", "plan", "capacity", str(path)])
        with pytest.raises(SystemExit) as stopped:
            main()
        out, error = capsys.readouterr()
        assert (stopped.value.code, out, error.count("\n")) == (2, "", 1)
        return error

    return refused


def test_passau_shows_the_three_phases(plan):
    found = plan(examples("capacity")["passau"].read_text().replace("repeats = 10", "repeats = 2"))
    assert found["servers"] == 141
    strategies = found["failures"]["strategies"]
    best = strategies["all_for_all"]
    assert (best["nothing_lost_down_to"], best["no_household_lost_down_to"]) == (113, 67)
    at = found["failures"]["servers_left"].index
    assert best["optional_lost"]["low"][at(90)] > best["households_lost"]["high"][at(90)] == 0
    assert best["load"]["low"][at(90)] > 0.99 and best["households_lost"]["low"][at(60)] > 1000
    none, circle, all_for_all = (each["expected_served"] for each in strategies.values())
    assert none < circle < all_for_all
    # The thesis simulates 60.9 and 81.1 ms.
    paths = found["latency"]["paths"]
    assert [each["mean_ms"] for each in paths.values()] == pytest.approx([60.9, 81.1], rel=0.06)
    assert len(found["sites"]["chosen_km"]) == 141
    assert found["cost"]["virtual"]["purchase"] == 13835 * 150 + 141 * 5000 + 300_000


def test_the_measured_example_in_words():
    text = run("plan", "capacity", "--example", "measured")
    assert "nothing is lost down to 3 servers" in text and "proven best" in text


def test_a_seed_repeats(plan):
    assert plan(SMALL) == plan(SMALL)
    assert plan(SMALL)["failures"] != plan(SMALL, "--seed", 2)["failures"]


def test_the_advised_servers_survive(plan):
    advised = plan(SMALL + "failures = { survive = 4 }")["failures"]["survive"]
    servers = advised["servers_losing_nothing"]
    for count, survives in ((servers, True), (servers - 1, False)):
        found = plan(SMALL.replace("cpu = 100", f"cpu = 100, count = {count}"))
        least = found["failures"]["strategies"]["all_for_all"]["nothing_lost_down_to"]
        assert (count - least >= 4) == survives


def test_a_log_gives_intervals(plan):
    found = plan(RATED + "failures = { target = 0.99999 }\n" + COST)
    target = found["failures"]["target"]
    none = found["failures"]["strategies"]["none"]
    assert found["servers"] <= target["servers"] < target["servers_at_lower_end"]
    for table, key in ((none, "expected_served"), (found["cost"], "saving")):
        low, high = table[f"{key}_interval"]
        assert low < table[key] < high
    assert found["cost"]["hardware"]["repairs"] == pytest.approx(60 * 1000 * 10 * 3 / 83)


def test_latency_by_hand(plan):
    text = SMALL.replace("cpu = 100", "cpu = 1000") + "[latency]\nmessage_bytes = 1000\n"
    text += 'stations.line = { kbit_s = 16, per = "town" }\npaths.up = ["line", "gateway"]'
    # A reading a second, through M/D/1 at 500 ms and M/M/1 at 100 ms.
    assert plan(text)["latency"]["paths"]["up"]["mean_ms"] == pytest.approx(750 + 1000 / 9)


def test_the_report_keeps_text_as_text_and_names_an_overload(plan, path):
    text = 'title = "<b>$x$"\n' + RATED + COST + '[sites]\ncandidates_km = { "$^<i>" = [0, 0] }\n'
    text += "[latency]\nlimit_ms = 5\nstations.slow = { service_ms = 2000, per = 60 }\n"
    latency = plan(text + 'paths.up = ["slow"]', "--report", path.with_name("r.html"))["latency"]
    assert latency["overloaded"] == ["slow"]
    assert (latency["paths"]["up"]["mean_ms"], latency["paths"]["up"]["within_limit"]) == (
        None,
        False,
    )
    page = path.with_name("r.html").read_text()
    assert "slow is overloaded: it gets 200 %" in page and page.count("<img") == 5
    assert "<b>$x$" not in page and "$^<i>" not in page


def test_demands_from_a_benchmark(plan, refusal, path):
    def save(results):
        (path.parent / "run").mkdir(exist_ok=True)
        (path.parent / "run" / "results.json").write_bytes(results.as_json())

    assert benchmark.VERSION == bench.VERSION
    results = bench.Results("density", "process", "0", 1, "", {}, {"gateways": 1000})
    results.add("storm, vsmgw", cpu=9000, reconnect=5, memory=900)
    results.add("a peer", reference=True, cpu=1)
    save(results)
    assert "has no CPU time for a reading" in refusal(MEASURED)
    for cpu in (1000, 2000, 9000):
        results.add("1,000 gateways", cpu=cpu, database_cpu=500, memory=100)
    save(results)
    found = plan(MEASURED)
    concentrator, gateway = found["placement"]["services"].values()
    demands = (concentrator["cpu"], gateway["cpu"], gateway["memory_mib"])
    assert demands == pytest.approx((0.3, 0.0002, 0.1)) and found["servers"] == 2
    assert plan(MEASURED + "gateway = { cpu = 0.0004 }")["servers"] == 4
    results.add("other", cpu=5)
    results.problems.append("late")
    save(results)
    assert "set benchmark.case to '1,000 gateways' or 'other'" in refusal(MEASURED)
    chosen = MEASURED.replace('"run"', '"run", case = "other"')
    assert "give gateway.memory_mib" in refusal(chosen)
    assert "failed its own checks" in plan(chosen + "gateway = { memory_mib = 0 }")["notes"][0]
    save(msgspec.structs.replace(results, version=bench.VERSION + 1))
    assert "upgrade vsmgw" in refusal(MEASURED)
    assert "not the results.json" in refusal(MEASURED.replace('"run"', '"log.csv"'))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SMALL.replace("cpu = 20", "cpu = 90"), "concentrator fits no server: it needs 90 %"),
        (SMALL.replace("cpu = 4", "cpu = 78"), "gateway with advice fits no server"),
        (SMALL.replace("cpu = 4", "cpu = -4"), "optional.advice.cpu: Expected `float` >= 0"),
        (SMALL.replace("cpu = 5", "cpu = nan"), "gateway.cpu"),
        (SMALL.replace("cpu = 5", "cpu = 0"), "gateway: give a cpu above 0"),
        (SMALL.replace("share", "shar"), "'shar' in [optional.advice]; did you mean 'share'"),
        (SMALL.replace("advice", "gateway"), "cannot be called 'gateway'"),
        (SMALL.replace("= 3", "= 61"), "more neighbourhoods than households"),
        (SMALL.replace("= 60", "= 60000"), "a plan can have 2,000"),
        (SMALL.replace("= 60", "= 20000") + "failures.repeats = 99", "set repeats to"),
        (SMALL.replace("cpu = 100", "cpu = 100, count = 2"), "2 servers are too few"),
        (SMALL.replace("cpu = 100", "cpu = 100, mttf_h = 9"), "servers: give mttr_h"),
        (SMALL + "version = 2", "upgrade vsmgw"),
        (SMALL + "failures.target = 0.9", "target needs mttf_h"),
        (SMALL + 'latency.paths.up = ["gatway"]', "unknown name 'gatway'"),
        (SMALL + 'latency.paths.up = ["advice"]', "give advice a service_ms"),
        (SMALL + "sites.count = 2", "give one of rectangle_km"),
        (SMALL + "sites.polygon_km = [[0, 0], [1, 1], [2, 2]]", "no area"),
        (SMALL + "sites = { count = 2, candidates_km.a = [0, 0] }", "only 1 possible site"),
        (SMALL + COST + "outage_per_household_h = 1", "needs an availability"),
        (SMALL + COST.replace("500", "-1"), "cost.virtual.parts.server.price"),
        (MEASURED, "No such file"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_bad_model_names_its_cause(refusal, text, cause):
    assert cause in refusal(text)
