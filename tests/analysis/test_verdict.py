"""Each test plants one fault in a fleet that is otherwise sound."""

import json
import math

import numpy as np
import pytest

from tests.analysis.fleets import fleet, history, hours, random_history, real, write_log
from tests.analysis.test_logs import failure, up
from vsmgw.analysis import load, write_report
from vsmgw.reliability import Curve, FailureData, Question, analyse, growth
from vsmgw.reliability.caveats import caveats
from vsmgw.reliability.repairs import slowed


@pytest.fixture(autouse=True)
def no_replay(monkeypatch):
    """The one-step-ahead refits take most of a run, and no verdict rests on them."""
    monkeypatch.setattr(growth, "prequential", lambda _fit, _data: None)


@pytest.fixture
def judge(tmp_path):
    def judge(records, question=None, **filters):
        data = load(write_log(tmp_path / "failures.jsonl", records), "h", **filters)
        result = analyse(data, question=question)
        text = json.dumps(result.to_json(), allow_nan=False)
        # No key anywhere may say "met" against the verdict, but that of another component.
        if result.verdict != "met" and not result.others:
            assert '"met"' not in text
        return result

    return judge


def reasons(result):
    return " ".join(result.reasons)


CONCENTRATOR = {"host": "concentrator", "component": "concentrator"}


def test_a_sound_fleet_is_met(judge):
    result = judge(fleet() + history(starts=[], end=1000, **CONCENTRATOR))
    assert (result.verdict, result.answers.now.verdict, result.caveats) == ("met", "met", ())
    assert result.observed.availability == pytest.approx(1 - result.data.n * 0.1 / 10_000)
    assert repr(result).startswith(f"<Analysis of {result.data.n} failures: met, MTTF now ")
    assert result.to_frame("hosts")["failures"].sum() == result.data.n
    assert result.to_columns("predictions")["mttf_low"][0] == result.answers.now.mttf.low


def test_an_open_outage_counts_with_its_length_so_far(judge):
    dead = [hours(up, "dead", 0, 300), real("dead", 300, None)]
    result = judge(history("alive", [100], 1000) + dead)
    assert result.verdict == "missed"
    assert result.observed.availability == pytest.approx(1299.9 / 2000)
    assert "dead was available 30.0 % of the time, and is still down" in reasons(result)


def test_a_given_mttr_does_not_overrule_what_happened(judge):
    result = judge(history("h", [100], 1000, repair=400), Question(mttr=0.001))
    assert (result.verdict, result.observed.availability) == ("missed", pytest.approx(0.6))


@pytest.mark.slow
@pytest.mark.parametrize(("since", "verdict"), [(200, "missed"), (999.99, "undecided")])
def test_one_dead_host_does_not_hide_in_a_large_fleet(judge, since, verdict):
    result = judge([*fleet(100, 5000), hours(up, "dead", 0, since), real("dead", since, None)])
    assert result.observed.availability > 0.99
    assert (result.verdict, "dead" in reasons(result)) == (verdict, True)


def test_the_running_release_answers_for_itself(judge):
    old = history("h", [2**n for n in range(11)], 3000, repair=0.5)
    new = history("h", range(3008, 3090, 8), 3090, repair=0.5, begin=3000, version="1.1")
    result = judge(old + new)
    assert result.observed.availability > 0.99
    assert result.verdict == "missed"
    assert reasons(result).startswith("The running release, 1.1, had 11 failures in 84.5 h")
    assert result.answers.now.mttf.value == pytest.approx(84.5 / 11)
    first, second = result.to_json()["versions"]
    assert (first["running"], first["rate_ratio"], second["running"]) == (False, None, True)
    assert second["rate_ratio"] == pytest.approx(2994.5 / 84.5)


@pytest.mark.slow
def test_a_release_that_has_hardly_run_is_undecided(judge):
    result = judge(fleet() + history("h0", [], 1002, begin=1000, version="1.1"))
    assert result.verdict == "undecided"
    assert "1.1, had 0 failures in 2 h" in reasons(result)
    # −ln 0.05 × 49 × 0.1 h, less the 2 h that it has run.
    assert "About 12.7 h more" in reasons(result)


@pytest.mark.slow
def test_a_release_that_never_came_up_is_missed(judge):
    broken = real("h", 1000, None, version="1.1")
    result = judge(
        [*history("h", [500], 1000), broken, *history(starts=[], end=1001, **CONCENTRATOR)]
    )
    assert result.verdict == "missed"
    assert "1.1, had 1 failure in 0 h" in reasons(result)


@pytest.mark.slow
def test_a_mended_release_is_met_once_it_is_judged_alone(judge):
    old = [*history("h", range(2, 100, 4), 100, repair=1), real("h", 50, 50, kind="lost")]
    records = old + random_history("h", 100, 1100, seed=1, begin=100, version="1.1+abc")
    together = judge(records)
    assert together.verdict == "undecided"
    assert all("--version 1.1+abc" in reason for reason in together.reasons)
    assert judge(records, version="1.1").verdict == "met"


@pytest.mark.slow
def test_one_bad_host_is_named(judge):
    result = judge(fleet(9, math.pow(10, 9)) + random_history("bad", 10, 1000, seed=0, repair=1))
    assert result.observed.availability > 0.99
    assert result.verdict == "missed"
    assert f"bad had all {result.data.n} failures" in reasons(result)


@pytest.mark.parametrize(
    ("harm", "filters"),
    [
        (real("h", 5, 5, kind="lost"), {}),
        (real("h", 5, None, kind="wrong"), {"kind": "unavailable"}),
        (hours(failure, start=5, end=5, kind="lost", **CONCENTRATOR), {"component": "gateway"}),
    ],
)
def test_lost_or_wrong_data_is_never_met_whatever_the_filter(judge, harm, filters):
    records = history("h", [], 10_000) + history(starts=[], end=10_000, **CONCENTRATOR)
    result = judge([*records, harm], Question(mttr=0.001), **filters)
    assert (result.verdict, f"with {harm.kind} data" in reasons(result)) == ("missed", True)


def test_injected_failures_decide_nothing(judge):
    result = judge([hours(up, "h", 0, 10_000), hours(failure, "h", 10_000, 10_000.1)])
    assert (result.verdict, "injected 1 failure" in reasons(result)) == ("undecided", True)


def test_a_filter_cannot_hide_an_outage(judge):
    result = judge(history("h", [100], 10_000, repair=5000), Question(mttr=1), kind="slow")
    assert (result.verdict, "left out 1 real or open outage" in reasons(result)) == (
        "undecided",
        True,
    )


@pytest.mark.slow
def test_the_concentrator_is_judged_apart_from_the_hosts(judge):
    concentrator = history(starts=range(10, 1000, 20), end=1000, repair=2, **CONCENTRATOR)
    result = judge(fleet(20) + concentrator)
    assert result.observed.availability > 0.999
    assert (result.verdict, reasons(result)[:13]) == ("missed", "Concentrator:")


def test_quick_restarts_alone_do_not_show_the_mttr(judge):
    records = history("h", [0.3, 0.9], 1.2, repair=0.0001)
    result = judge(records)
    assert (result.verdict, "Only 2 quick repairs" in reasons(result)) == ("undecided", True)
    assert "MTTR cannot be known from 2 repairs. Up to 78 %" in " ".join(result.warnings)
    assert judge(records, Question(mttr=0.0001)).verdict == "met"


@pytest.mark.slow
def test_growth_within_one_release_earns_no_credit(judge):
    result = judge(
        history("h", [1.12**n for n in range(61)], 1100, repair=0.1), Question(mttr=0.35)
    )
    assert result.answers.now.availability.low > 0.98
    assert (result.verdict, "give each build its own label" in reasons(result)) == (
        "undecided",
        True,
    )
    assert "that growth has no cause" in " ".join(result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("quiet_h", [10, 150])
def test_a_late_burst_is_no_growth(quiet_h):
    times = [*range(20, 950, 23), *(950 + n / 30 for n in range(15))]
    data = FailureData.from_times(times, 950.5 + quiet_h)
    assert analyse(data, question=Question(target_intensity=0.01)).verdict != "met"


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "target", "verdict"), [(1e-4, 0.02, "missed"), (9, 0.5, "met")])
def test_given_parameters_do_not_overrule_the_record(rate, target, verdict):
    data = FailureData.from_times(range(10, 1000, 10), 1000)
    given = Curve.of("constant", rate=rate)
    assert analyse(data, model=given, question=Question(target_intensity=target)).verdict == verdict


@pytest.mark.slow
@pytest.mark.parametrize("question", [Question(target_intensity=1 / 200), Question(mttr=2)])
def test_a_common_cause_does_not_flatter_a_host(judge, question):
    hosts = [history(f"h{n}", range(25, 1000, 25), 1000, repair=0.01) for n in range(20)]
    result = judge([record for records in hosts for record in records], question)
    assert (result.data.n, result.verdict) == (39, "missed")


@pytest.mark.slow
def test_a_worse_release_at_a_site_whose_log_ends_first_is_still_running(judge):
    worse = history("h", range(505, 600, 5), 600, repair=1, begin=500, site="s2", version="1.1")
    result = judge(fleet() + worse)
    assert (result.verdict, "The running release, 1.1" in reasons(result)) == ("missed", True)


@pytest.mark.parametrize("filters", [{}, {"version": "1.1"}])
def test_a_concentrator_that_stays_on_its_release_answers_for_what_it_lost(judge, filters):
    hosts = history("h", [], 100) + history("h", [], 9000, begin=100, version="1.1")
    lost = real(start=8000, end=8000, kind="lost", **CONCENTRATOR)
    records = [*hosts, *history(starts=[], end=9000, **CONCENTRATOR), lost]
    assert judge(records, Question(mttr=0.1), **filters).verdict == "missed"


def test_a_concentrator_that_never_came_up_is_missed(judge):
    records = [*history("h", [], 9000), real(start=0, end=None, **CONCENTRATOR)]
    result = judge(records, Question(mttr=0.1))
    assert result.reasons == ("Failed, and was never seen up: concentrator.",)


def test_an_injected_fault_is_no_excuse_for_staying_down(judge):
    dead = [hours(up, "dead", 0, 5), hours(failure, "dead", 5, None)]
    result = judge(history("h", [4000], 9000) + dead)
    assert (result.verdict, "1 real or open outage" in reasons(result)) == ("undecided", True)


@pytest.mark.slow
def test_two_hosts_in_trouble_do_not_hide_each_other(judge):
    slow = history("a", [100], 1000, repair=700) + history("b", [200], 1000, repair=700)
    result = judge(fleet(100, 1000) + slow, Question(requirement=0.9))
    assert (result.verdict, "available 30.0 %" in reasons(result)) == ("undecided", True)


def test_hosts_without_failures_borrow_the_concentrators_mttr(judge):
    result = judge(history("h", [], 9000) + history(starts=[4000], end=9000, **CONCENTRATOR))
    assert (result.verdict, result.answers.mttr.value) == ("met", pytest.approx(0.1))


@pytest.mark.slow
def test_the_recommended_model_has_predictions_even_if_another_leads():
    times = [0, *(1000 * (n / 41) ** (1 / 3) for n in range(1, 41))]
    result = analyse(FailureData.from_times(times, 1000))
    assert result.answers.fit.model.name not in result.predictions
    assert result.predictions[result.recommended].fit.params


def slowing(**later):
    quick = history("h", range(10, 1800, 10), 1800, repair=0.001)
    return quick + history("h", range(1810, 2000, 10), 2000, repair=0.5, begin=1800, **later)


@pytest.mark.slow
def test_repairs_that_have_become_slow_are_missed(judge):
    result = judge(slowing())
    assert result.observed.availability > 0.99
    assert (result.verdict, "the last 19 took 0.5 h" in reasons(result)) == ("missed", True)


@pytest.mark.slow
def test_a_release_with_slow_repairs_answers_for_itself(judge):
    result = judge(slowing(version="1.1"))
    assert (result.verdict, result.answers.mttr.value) == ("missed", pytest.approx(0.5))
    assert "Repairs of the running release, 1.1, take 0.5 h" in " ".join(result.caveats)


def test_repairs_without_an_order_in_time_cannot_slow_down():
    repairs = [0.01] * 50 + [1] * 20
    assert "slower" in caveats(FailureData.from_counts([5, 10], [35, 35], repairs=repairs))[0]
    assert caveats(FailureData.from_counts([10], [70], repairs=repairs)) == ()


def test_steady_repairs_seldom_seem_to_slow_down():
    samples = np.random.default_rng(0).lognormal(0, 1, (300, 100))
    assert sum(slowed(sample) is not None for sample in samples) <= 6


def test_a_few_early_failures_are_not_met():
    result = analyse(FailureData.from_times([2, 3, 4], 100), question=Question(mttr=4))
    assert (result.verdict, result.observed.availability) == ("missed", pytest.approx(100 / 112))


@pytest.mark.parametrize(("end", "verdict"), [(299, "undecided"), (300, "met")])
def test_a_target_needs_the_time_that_shows_it(end, verdict):
    result = analyse(FailureData.from_times([], end), question=Question(target_intensity=0.01))
    assert result.verdict == verdict


@pytest.mark.slow
def test_a_model_cannot_promise_more_than_the_test_could_show():
    data = FailureData.from_counts([1, 2, 3, 50], [30, 9, 3, 1])
    result = analyse(data, question=Question(target_intensity=0.05))
    assert result.answers.now.intensity.high < 0.05
    assert (result.verdict, "too short" in reasons(result)) == ("undecided", True)


@pytest.mark.slow
def test_a_rising_rate_that_passes_now_is_undecided():
    times = [1000 * (n / 61) ** (1 / 3) for n in range(1, 61)]
    result = analyse(FailureData.from_times(times, 1000), question=Question(mttr=0.04))
    assert result.answers.now.availability.low > 0.98
    assert (result.verdict, "more frequent" in reasons(result)) == ("undecided", True)


@pytest.mark.slow
def test_a_rate_that_has_risen_past_the_target_is_missed():
    times = [1000 * (n / 41) ** (1 / 3) for n in range(1, 41)]
    result = analyse(
        FailureData.from_times(times, 1000), question=Question(target_intensity=1 / 14)
    )
    assert result.answers.now.mttf.high > 14
    assert (result.verdict, "still becoming more frequent" in reasons(result)) == ("missed", True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mttr", "style"), [(0.001, "verdict ok"), (5, "verdict open"), (500, "verdict bad")]
)
def test_the_banner_follows_the_verdict(judge, tmp_path, mttr, style):
    records = history("<b>", [200, 500, 700], 1000) + history("h", [], 1001, begin=1000)
    write_report(judge(records, Question(mttr=mttr)), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.index("3 failures in") < page.index(f'class="{style}"') < page.index("<h2>")
    assert "<b>" not in page


@pytest.mark.slow
def test_fleets_at_the_limit_are_seldom_met_and_sound_ones_nearly_always(judge):
    def met(mttf):
        verdicts = [judge(fleet(4, mttf, 400, seed, repair=1)).verdict for seed in range(20)]
        return verdicts.count("met")

    # With repairs of 1 h, 98 % needs an MTTF of 49 h.
    assert met(48) <= 1
    assert met(300) >= 19
