"""No planner says "met" on a record that cannot bear it."""

import json
from dataclasses import replace

import pytest

from tests.gateway.helpers import run
from tests.planning.logs import write_log
from tests.reliability.fleets_by_age import weibull_fleet
from vsmgw.analysis.logs import INJECTED_CAVEAT
from vsmgw.errors import InputError
from vsmgw.planning.files import RatesTable
from vsmgw.planning.sources import Sources
from vsmgw.planning.uncertainty import Uncertain, from_interval, levels
from vsmgw.planning.verdict import judge
from vsmgw.planning.wording import percent_like, ranged_percent

SOUND = weibull_fleet(1, [100] * 3, 800)
INJECTED = replace(
    SOUND, outages=tuple(each._replace(fault=str(each.start)) for each in SOUND.outages)
)
PLANS = {
    "availability": """structure = "parallel(a, b)"
target = 0.999
components = { a = { SOURCE }, b = { SOURCE } }""",
    "service": "service = { SOURCE }",
    "capacity": """households = 60
neighbourhoods = 3
gateway = { cpu = 5 }
concentrator = { cpu = 20 }
servers = { cpu = 100, count = 8, SOURCE }
failures = { repeats = 1, target = 0.99 }""",
}


def plan_file(folder, kind, source):
    path = folder / f"{kind}.toml"
    path.write_text(PLANS[kind].replace("SOURCE", source))
    return path


def solved(folder, kind, source):
    return json.loads(run("plan", kind, plan_file(folder, kind, source), "--json"))


def fit_rates(folder, mttf=None, model="constant", **keys):
    moment = {"mttf": mttf or {"value": 100, "interval": [50, 200]}}
    mttr = {"value": 0.1, "interval": None}
    predictions = {"model": model, "now": moment, "later": moment, "mttr": mttr}
    (folder / "fit.json").write_text(json.dumps({"unit": "h", "predictions": predictions, **keys}))
    return Sources(folder).rates("part", RatesTable(fit="fit.json"))


@pytest.mark.parametrize(("fleet", "verdict"), [(SOUND, "met"), (INJECTED, "undecided")])
def test_injected_failures_leave_a_target_undecided(tmp_path, fleet, verdict):
    write_log(tmp_path / "log.jsonl", fleet)
    diagram = solved(tmp_path, "availability", 'log = "log.jsonl"')
    town = solved(tmp_path, "capacity", 'log = "log.jsonl"')
    assert diagram["verdict"] == town["failures"]["target"]["verdict"] == verdict
    assert diagram["duplicates"]["reached"] == (verdict == "met")
    assert bool(diagram["caveats"]) == bool(town["caveats"]) == (verdict != "met")


@pytest.mark.slow
@pytest.mark.parametrize("kind", PLANS)
@pytest.mark.parametrize("source", ['log = "log.jsonl"', 'fit = "fit.json"'])
def test_each_planner_shows_the_caveats_everywhere(tmp_path, kind, source):
    log = write_log(tmp_path / "log.jsonl", INJECTED)
    (tmp_path / "fit.json").write_text(run("fit", log, "--json"))
    page = tmp_path / "page.html"
    text = run("plan", kind, plan_file(tmp_path, kind, source), "--report", page)
    for output in (text, page.read_text()):
        assert "Undecided" in output and "injected" in output and " is met" not in output
    assert "injected" in solved(tmp_path, kind, source)["caveats"][0]


def test_a_service_passes_its_caveats_to_a_diagram(tmp_path):
    write_log(tmp_path / "log.jsonl", INJECTED)
    plan_file(tmp_path, "service", 'log = "log.jsonl"')
    assert solved(tmp_path, "availability", 'service = "service.toml"')["verdict"] == "undecided"


def test_version_chooses_a_release_and_ends_the_caveat_about_it(tmp_path):
    write_log(tmp_path / "log.jsonl", weibull_fleet(1, [200] * 4, 2000, second_release=0.1))
    sources = Sources(tmp_path)
    both = sources.rates("part", RatesTable(log="log.jsonl"))
    running = sources.rates("part", RatesTable(log="log.jsonl", version="2"))
    assert any("running release" in text for text in both.caveats)
    assert running.mttf_h.value == pytest.approx(20, rel=0.15)
    assert running.caveats == ()
    with pytest.raises(InputError, match="no version '3'"):
        sources.rates("part", RatesTable(log="log.jsonl", version="3"))


def test_a_rising_rate_is_a_caveat_unless_the_mttf_is_typed(tmp_path):
    times = "\n".join(f"{100 * n**0.25},1" for n in range(1, 31))
    (tmp_path / "log.csv").write_text(f"time_h,mttr_h\n{times}")
    assert "rises" in Sources(tmp_path).rates("part", RatesTable(log="log.csv")).caveats[0]
    assert not Sources(tmp_path).rates("part", RatesTable(log="log.csv", mttf_h=5)).caveats


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"notes": [f"Used 4 injected failures. {INJECTED_CAVEAT}"]}, "Injected failures"),
        ({"notes": ["The MTTR leaves out 1 failure without a recovery time."]}, "leaves out"),
        ({"notes": ["Time is up-time, summed over 1 service."]}, "without checking hosts"),
        ({"warnings": ["Only 4 failures."]}, "Only 4"),
        ({"caveats": ["One bad host."]}, "One bad host"),
        ({"caveats": [], "n": 3, "model": "weibull"}, "3 failures cannot show"),
        ({"caveats": [], "trend": {"verdict": "worsening"}}, "rises"),
        ({"caveats": [], "mttf": {"value": 9, "interval": [0, 20]}}, "far worse"),
    ],
)
def test_the_caveats_of_a_fit(tmp_path, keys, words):
    (caveat,) = fit_rates(tmp_path, **keys).caveats
    assert caveat.startswith("fit.json: ") and words in caveat


def test_a_plan_says_how_a_table_was_read(tmp_path):
    (tmp_path / "log.csv").write_text("time_h,status\n10,Down\n11,Up\n50,Down\n52,Up\n")
    assert "Not counted: 'Up' (2)" in " ".join(
        solved(tmp_path, "availability", 'log = "log.csv"')["notes"]
    )
    assert not fit_rates(tmp_path, notes=["Columns used: FT for the time."]).caveats
    notes = solved(tmp_path, "availability", 'fit = "fit.json"')["notes"]
    assert "fit.json: Columns used: FT for the time." in notes


def test_a_missed_verdict_or_a_warning_alone_is_no_caveat(tmp_path):
    assert not fit_rates(tmp_path, caveats=[], verdict="missed", warnings=["Far out."], n=3).caveats


@pytest.mark.parametrize("value", [None, 300])
def test_a_one_sided_interval_keeps_its_bound(tmp_path, value):
    rates = fit_rates(tmp_path, {"value": value, "interval": [50, None]}, caveats=[])
    low, high = rates.mttf_h.interval
    assert rates.mttf_h.value == (value or 50)
    assert low == pytest.approx(50, rel=0.02) and high > 40_000


def test_the_fit_of_a_large_fleet_is_read(tmp_path):
    assert fit_rates(tmp_path, hosts=["x" * 300] * 10_000).mttf_h.value == 100


def test_a_verdict_needs_the_whole_interval():
    share = from_interval(0.9, 0.89, 0.91, levels(1, ""))
    verdicts = [judge(share, target, ()) for target in (0.88, 0.895, 0.905, 0.92)]
    assert verdicts == ["met", "undecided", "undecided", "missed"]


@pytest.mark.parametrize(
    ("down", "text"),
    [
        ((1.52e-9, 1e-13, 7e-5), "> 99.9999 % (99.9933 % to > 99.9999 %)"),
        ((0.0312345, 0.01, 0.09), "96.9 % (91.0 % to 99.0 %)"),
    ],
)
def test_no_more_digits_than_the_interval_supports(down, text):
    missing = from_interval(*down, levels(1, ""))
    share = Uncertain(1 - missing.value, 1 - missing.draws)
    assert ranged_percent(share) == text
    assert text.startswith(percent_like(share.value, share))


def test_a_rise_over_releases_is_met_with_the_advice_to_choose_one(tmp_path):
    write_log(tmp_path / "log.jsonl", weibull_fleet(1, [200] * 4, 2000, second_release=0.1))
    from_log = Sources(tmp_path).rates("part", RatesTable(log="log.jsonl"))
    from_fit = fit_rates(tmp_path, caveats=[], trend={"verdict": "worsening"}, versions=[{}, {}])
    for rates in (from_log, from_fit):
        assert "rises" in rates.caveats[-1] and "with version" in rates.caveats[-1]


@pytest.mark.parametrize(("model", "advice"), [("weibull", '"later"'), ("constant", "type mttf_h")])
def test_later_is_advised_only_where_it_ends_the_caveat(tmp_path, model, advice):
    now = fit_rates(tmp_path, model=model, caveats=[], trend={"verdict": "worsening"})
    later = Sources(tmp_path).rates("part", RatesTable(fit="fit.json", when="later"))
    assert advice in now.caveats[0]
    assert bool(later.caveats) == (model == "constant")
