"""`vsmgw plan availability`, as its users meet it."""

import json

import pytest

from tests.gateway.helpers import run
from vsmgw.errors import InputError
from vsmgw.planning.availability.model.parser import parse
from vsmgw.planning.availability.report.layout import arrange

PAIR = """structure = "series(meter, parallel(gw_a, gw_b))"
[components]
meter = { mttf_h = 8000, mttr_h = 24 }
gw_a = { availability = 0.999 }
gw_b = { availability = 0.99 }
"""


@pytest.fixture
def write(tmp_path):
    def write(text):
        path = tmp_path / "plan.toml"
        path.write_text(text)
        return path

    return write


def figures(*args):
    return json.loads(run("plan", "availability", *args, "--json"))


@pytest.mark.parametrize(
    ("example", "printed"),
    [
        ("household-hardware", "0.96757"),
        ("bridge", "0.97848"),
        ("nfv-data-centre", "0.982135"),
        ("five-meter-home", "0.8285"),
    ],
)
def test_the_papers_figures(example, printed):
    assert f"{figures('--example', example)['availability']:.{len(printed) - 2}f}" == printed


def test_in_series_the_failure_rates_add_up():
    found = figures("--example", "nfv-data-centre")
    assert found["mttr_h"] / found["mttf_h"] == pytest.approx(9.605030985 / 528.037680, rel=1e-4)
    assert 1 / found["mttf_h"] == pytest.approx(3 / 1996 + 1 / 600000 + 1 / 87600 + 1 / 175200)


def test_of_equal_parts_the_first_is_duplicated():
    assert figures("--example", "household-hardware")["duplicates"]["parts"][0] == "meter"


def test_a_service_stands_as_a_part():
    found = figures("--example", "household-virtual")
    gateway, concentrator = (found["components"][name] for name in ("gateway", "concentrator"))
    expected = 0.99323**2 * gateway["availability"] * concentrator["availability"]
    assert found["availability"] == pytest.approx(expected) and gateway["mttf_h"] > 0


def test_the_json(write):
    found = figures(write(PAIR), "--target", 0.9999)
    down = 1 - 8000 / 8024 * (1 - 1e-5)
    assert found["downtime_h_per_year"] == pytest.approx(8760 * down)
    assert found["availability_interval"] is found["mttf_h"] is found["monte_carlo"] is None
    assert found["cut_sets"] == [["meter"], ["gw_a", "gw_b"]] and found["cut_sets_complete"]
    assert found["importance"]["gw_a"]["birnbaum"] == pytest.approx(0.01 * 8000 / 8024)
    assert found["importance"]["gw_a"]["criticality"] == pytest.approx(1e-5 * 8000 / 8024 / down)
    assert found["duplicate_first"] == "meter" and found["duplicates"]["parts"] == ["meter"]
    assert not figures(write(PAIR), "--cut-sets", 1)["cut_sets_complete"]
    assert "out of reach" in run("plan", "availability", write(PAIR), "--target", 1)
    assert "no duplicate" in run("plan", "availability", write(PAIR), "--target", 0.9)


def test_uncertainty_is_carried_through_and_set_beside_what_was_observed(write):
    path = write("observed = 0.95\n" + PAIR.replace("24 }", "24, mttf_interval_h = [4e3, 16e3] }"))
    found = figures(path)
    ends = [hours / (hours + 24) * (1 - 1e-5) for hours in (4000, 16000)]
    assert found["availability_interval"] == pytest.approx(ends, abs=1e-4)
    low, high = found["importance"]["gw_a"]["criticality_interval"]
    assert low < found["importance"]["gw_a"]["criticality"] < high
    assert found["observed"] == 0.95 and "outside its interval" in run("plan", "availability", path)


@pytest.mark.parametrize("share", [0, 1])
def test_parts_that_are_always_up_or_always_down(write, share):
    path = write(f'structure = "a"\n[components]\na.availability = {share}\nb.availability = 1')
    found = figures(path, "--monte-carlo", "--runs", 50, "--target", 0.5)
    assert found["availability"] == found["monte_carlo"]["availability"] == share
    assert found["duplicate_first"] is None and "left out: b" in found["notes"][0]


def test_a_mean_follows_from_an_availability_or_a_scale(write):
    weibull = 'lifetime = { distribution = "weibull", shape = 0.5, scale_h = 50 }'
    text = PAIR.replace("mttf_h = 8000", weibull).replace("0.99 }", "0.99, mttr_h = 2 }")
    parts = figures(write(text))["components"]
    assert [parts["meter"]["mttf_h"], parts["gw_b"]["mttf_h"]] == pytest.approx([100, 198])


def test_the_seed_fixes_the_simulation():
    flags = ("--example", "wear-out", "--monte-carlo", "--runs", 100, "--seed")
    first, again, other = (figures(*flags, seed)["monte_carlo"] for seed in (1, 1, 2))
    assert first == again != other


def test_the_report_keeps_names_as_text(write, tmp_path):
    name = "'<b>$x^$'"
    text = PAIR.replace("gw_a", name).replace("gw_b))", "gw_b), kofn(2, meter, gw_b, gw_b))")
    page = tmp_path / "report.html"
    run("plan", "availability", write(text), "--monte-carlo", "--runs", 50, "--report", page)
    html = page.read_text()
    assert html.count("image/svg+xml") == 3 and "<b>$x" not in html and "&lt;b&gt;$x" in html


def test_a_large_diagram_is_folded_to_fit():
    names = [f"p{number}" for number in range(200)]
    (row,) = arrange(parse(f"kofn(150, {', '.join(names)})", names))
    assert row.height <= 30 and "171 more" in row.children[0].children[-1].label
    rows = arrange(parse(f"series({', '.join(names[:40])})", names))
    assert [box.label for row in rows for box in row.children] == names[:40]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("(meter,", "(metre,", "unknown part 'metre'; did you mean 'meter'?"),
        ("8000", "-8000", "meter: mttf_h must be a positive number"),
        ("mttr_h", "mtr_h", "meter: unknown key 'mtr_h'; did you mean 'mttr_h'?"),
        (", mttr_h = 24", "", "never recovers"),
        ("0.999", "99.9", "gw_a: availability must be from 0 to 1, not 99.9; for 99.9 % write"),
        ("0.999", "nan", "gw_a: availability must be from 0 to 1"),
        ("0.999", '"high"', "gw_a: availability: Expected"),
        ("{ availability = 0.999 }", "0.999", "gw_a: expected a table"),
        ("{ availability = 0.999 }", "{}", "gw_a: give availability"),
        ("availability = 0.999", 'service = "gone.toml"', "gone.toml"),
        ("24 }", '24, service = "s.toml" }', "its own figures"),
        ("24 }", "24, availability = 0.9 }", "does not go with mttf_h and mttr_h"),
        ("24 }", "24, cost = -1 }", "meter: cost must be"),
        ("24 }", '24, lifetime.distribution = "weibull" }', "needs shape"),
        ("24 }", '24, lifetime.distribution = "gamma" }', "use one of exponential"),
        ("24 }", '24, repair = { distribution = "normal", sd_h = 99 } }', "too wide"),
        ("0.99 }", "0.99 }\ntarget = 0.9", "target belongs at the top"),
        ("structure", "version = 2\nstructure", "upgrade vsmgw"),
    ],
)
def test_a_bad_model_names_its_cause(write, old, new, message):
    with pytest.raises(InputError) as caught:
        figures(write(PAIR.replace(old, new)))
    assert message in str(caught.value) and "\n" not in str(caught.value)
