import json
from datetime import UTC, datetime, timedelta

import msgspec
import numpy as np
import pytest

from tests.gateway.helpers import run
from vsmgw import failurelog
from vsmgw.cli.plan.common import examples
from vsmgw.errors import InputError
from vsmgw.failurelog import Exposure
from vsmgw.planning import uncertainty
from vsmgw.planning.files import RatesTable
from vsmgw.planning.sources import Sources
from vsmgw.planning.wording import duration, percent

TABLE = "time_h,mttr_min\n30,20\n110,40\n150,30\n290,10\n330,50\n480,30\n"


@pytest.fixture
def rates(tmp_path):
    (tmp_path / "log.csv").write_text(TABLE)
    (tmp_path / "bare.csv").write_text("time\n5\n9\n")
    sources = Sources(tmp_path)
    return lambda name="part", **keys: sources.rates(name, msgspec.convert(keys, RatesTable))


def test_typed_times_and_rates_are_exact(rates):
    for part in (rates(mttf_h=99, mttr_h=1), rates(failures_per_h=1 / 99, repairs_per_h=1)):
        assert part.unavailability.value == pytest.approx(0.01)
        assert part.unavailability.interval is None


def test_a_typed_interval_comes_out_as_it_went_in(rates):
    part = rates(mttf_h=100, mttf_interval_h=[80, 400], mttr_h=1)
    assert part.mttf_h.interval == pytest.approx((80, 400), rel=0.01)
    assert part.unavailability.interval == pytest.approx((1 / 401, 1 / 81), rel=0.01)


def test_a_log_gives_both_times_and_its_parts_err_together(rates):
    one = rates("a", log="log.csv", end=600)
    other = rates("b", log="log.csv", end=600)
    assert (one.mttf_h.value, one.mttr_h.value) == pytest.approx((100, 0.5))
    assert one.mttf_h.interval[0] < 60 and one.mttf_h.interval[1] > 200
    assert np.array_equal(one.unavailability.draws, other.unavailability.draws)
    assert abs(np.corrcoef(one.mttf_h.draws, one.mttr_h.draws)[0, 1]) < 0.15
    assert rates(log="log.csv", mttr_h=2).mttr_h.interval is None


@pytest.mark.parametrize("when", ["now", "later"])
def test_a_fit_keeps_its_intervals(rates, tmp_path, when):
    text = run("fit", tmp_path / "log.csv", "--unit=min", "--model=power_law", "--json")
    (tmp_path / "fit.json").write_text(text)
    found = json.loads(text)["predictions"]
    part = rates(fit="fit.json", when=when)
    for ours, theirs in ((part.mttf_h, found[when]["mttf"]), (part.mttr_h, found["mttr"])):
        assert 60 * ours.value == pytest.approx(theirs["value"])
        assert 60 * np.array(ours.interval) == pytest.approx(theirs["interval"], rel=0.02)


def test_the_interval_of_a_count_holds_the_truth_as_often_as_it_says():
    generator = np.random.default_rng(1)
    quantiles = uncertainty.levels(1, "")
    rates = generator.uniform(3, 30, 4000)
    counts = generator.poisson(rates)
    intervals = {n: uncertainty.from_count(n, 1, quantiles).interval for n in set(counts)}
    held = []
    for n, rate in zip(counts, rates, strict=True):
        low, high = intervals[n]
        held.append(low < 1 / rate < high)
    assert 0.93 < np.mean(held) < 0.97


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"mttf_h": -1, "mttr_h": 1}, "mttf_h must be a positive number"),
        ({"mttf_h": float("nan"), "mttr_h": 1}, "mttf_h must be a positive number"),
        ({"failures_per_h": -0.1, "mttr_h": 1}, "failures_per_h must be a positive number"),
        ({"mttf_h": 1, "repairs_per_h": 0}, "never recovers"),
        ({"mttf_h": 1}, "never recovers"),
        ({"mttr_h": 1}, "give mttf_h"),
        ({"mttf_h": 1, "failures_per_h": 1}, "not both"),
        ({"mttf_h": 9, "mttf_interval_h": [1, 2], "mttr_h": 1}, "around 9"),
        ({"mttf_h": 9, "mttr_h": 1, "component": "gateway"}, "component needs a log"),
        ({"mttf_h": 9, "mttr_h": 1, "log": "log.csv"}, "would not be used"),
        ({"log": "none.csv"}, "No such file"),
        ({"fit": "none.json"}, "No such file"),
        ({"fit": "log.csv"}, "not what `vsmgw fit --json` prints"),
        ({"log": "fit.json"}, "goes under fit"),
        ({"log": "bare.csv"}, "names no unit"),
        ({"log": "bare.csv", "unit": "h"}, "no repair time"),
    ],
)
def test_bad_rates_name_the_part_and_the_cause(rates, keys, words):
    with pytest.raises(InputError, match=f"^part: .*{words}"):
        rates(**keys)


def test_a_log_of_unlike_parts_is_not_pooled(rates, tmp_path):
    for component, hours in (("gateway", 10), ("database", 30)):
        about = {"site": "s", "component": component, "host": "h", "version": "1"}
        now = datetime.now(UTC)
        record = Exposure(**about, start=now - timedelta(hours=hours), end=now)
        failurelog.append(tmp_path / "failures.jsonl", record)
    with pytest.raises(InputError, match="one of database, gateway"):
        rates(log=".", mttr_h=1)
    assert rates(log=".", component="gateway", mttr_h=1).mttf_h.value == pytest.approx(20)


@pytest.mark.parametrize(
    ("asked", "kind"),
    [("capacity", "service"), ("service", "availability"), ("availability", "capacity")],
)
def test_another_commands_file_is_sent_there(asked, kind):
    with pytest.raises(InputError, match=f"vsmgw plan {kind}"):
        run("plan", asked, next(iter(examples(kind).values())))


def test_the_examples_are_copied_whole_and_overwrite_nothing(tmp_path):
    run("plan", "examples", tmp_path)
    copy = tmp_path / "availability" / "household-virtual.toml"
    assert run("plan", "availability", copy, "--json") == run(
        "plan", "availability", "--example", copy.stem, "--json"
    )
    with pytest.raises(InputError, match="not empty"):
        run("plan", "examples", tmp_path)


def test_wording_never_rounds_an_outage_away():
    shares = (1, 0.96757, 0.9999987, 1 - 1e-14)
    assert list(map(percent, shares)) == ["100 %", "96.757 %", "99.999870 %", "> 99.99999999 %"]
    hours = (0, 1 / 3600, 0.5, 24, 8000)
    assert list(map(duration, hours)) == ["0 h", "1 s", "30 min", "24 h", "8,000 h"]
