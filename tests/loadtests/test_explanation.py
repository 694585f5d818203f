"""What a campaign says of itself: its verdict, its colour, and its shares."""

from random import Random
from types import SimpleNamespace

import pytest

from loadtests import wording
from loadtests.campaign.explanation import opening
from loadtests.campaign.figures import dependability_by_component
from tests.loadtests.test_operations_log import HOST, at
from vsmgw.failurelog import Exposure, Failure

SOUND = {"up_time_s": 90, "failures": 0, "injected": 0, "availability": 1.0, "mttf_s": None}
SOAK = {
    "passed": True,
    "problems": [],
    "injected": False,
    "faults": 0,
    "coverage": {},
    "duration_s": 30,
    "acknowledged": 6000,
    **dict.fromkeys(("lost", "duplicated", "altered", "unexpected"), 0),
    "scenario": {"site": {"hosts": 3, "gateways": 100}, "growth": None},
    "dependability": {"gateway": SOUND, "concentrator": SOUND},
    "fit": {"verdict": "undecided", "reasons": ["Too short."]},
}
FAULTS = SOAK | {"injected": True, "faults": 1, "coverage": {"kill": {"took_effect": 1}}}


@pytest.mark.parametrize(
    ("results", "is_good", "why"),
    [
        (SOAK, None, "undecided"),
        (SOAK | {"fit": {"verdict": "met", "reasons": []}}, True, "meets"),
        (SOAK | {"fit": {"verdict": "missed", "reasons": []}}, False, "not reliable enough"),
        (SOAK | {"passed": False, "lost": 2}, False, "Failed: 2 readings lost."),
        (FAULTS, True, "came back from every fault"),
        (FAULTS | {"coverage": {"kill": {"took_effect": 0}}}, None, "no fault took effect"),
        (FAULTS | {"passed": False, "problems": ["h1 stopped"]}, False, "Failed: h1 stopped."),
    ],
)
def test_the_colour_follows_the_verdict(results, is_good, why):
    found = opening(results)
    assert found.is_good is is_good
    assert why in found.verdict


def test_a_run_without_failures_gives_a_bound_and_no_availability():
    text = " ".join(opening(SOAK).meaning)
    assert "no failure in 90 s" in text and "at least 30 s at 95 % confidence" in text
    assert wording.mttf(SOUND) == "≥ 30 s"
    assert wording.mttf(SOUND | {"up_time_s": 89.8}) == "≥ 29 s"
    assert wording.observed(1.0) == "no outage seen"


def test_no_share_reads_as_100_per_cent():
    assert [wording.percent(each) for each in (0.537, 0.99996)] == ["53.70 %", "99.996 %"]
    rng = Random(1)
    for share in [1.0, *(1 - 10 ** -rng.uniform(0, 17) for _ in range(500))]:
        shown = float(wording.percent(share).strip("> %"))
        assert shown < 100 and shown == pytest.approx(100 * share, abs=0.005)


def dying(site, began_s):
    """The only host works for 10 s, and never again."""
    about = HOST | {"site": site}
    times = {"start": at(began_s + 10), "detected": at(began_s + 11)}
    return [
        Exposure(**about, start=at(began_s), end=at(began_s + 10)),
        Failure(**about, **times, id=site, kind="unavailable", injected=False, gateways=1),
    ]


def test_an_open_outage_counts_until_the_end_of_its_own_run():
    run = SimpleNamespace(records=dying("today", 86_400), ended=at(86_440))
    assert dependability_by_component(run.records, run)["gateway"]["availability"] == 10 / 40
    watcher = HOST | {"site": "earlier", "component": "concentrator"}
    log = [*dying("earlier", 0), Exposure(**watcher, start=at(0), end=at(60)), *run.records]
    assert dependability_by_component(log, run)["gateway"]["availability"] == 20 / 100
