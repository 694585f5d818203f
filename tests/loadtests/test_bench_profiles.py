"""`vsmgw bench profiles`, and its checker."""

import pytest

from loadtests.bench import prefill, profiles, results
from tests.fleet.helpers import attempt
from vsmgw.errors import InputError
from vsmgw.metering.periods import MINUTE_US, Period

TAF9, _ = profiles.USE_CASES


def result(value=None, gateway="g"):
    watts = str(value or prefill.feed_in_w(0, 0))
    start = "1970-01-01T00:00:00Z"
    row = {"time": start, "values": {TAF9.code: {"value": watts, "unit": "W"}}}
    return {"gateway": gateway, "from": start, "meters": [{"meter": "m", "readings": [row]}]}


@pytest.mark.parametrize(
    ("stored", "fault"),
    [
        ([], "lost"),
        ([result(), result()], "duplicated"),
        ([result(value=7)], "altered"),
        ([result(), result(gateway="other")], "unexpected"),
    ],
)
def test_the_checker_finds_each_fault(stored, fault):
    assert profiles.check([result()], [("g", "m")], TAF9, Period(0, MINUTE_US)).clean
    verdict = profiles.check(stored, [("g", "m")], TAF9, Period(0, MINUTE_US))
    assert getattr(verdict, fault) == 1


def test_too_few_readings_are_refused(tmp_path):
    with pytest.raises(InputError, match="--readings must be"):
        attempt("bench", "profiles", "--readings", 5, "--out", tmp_path)


@pytest.mark.slow
def test_it_measures_and_checks_every_sample(tmp_path):
    options = ("--gateways", 5, "--readings", 500, "--rounds", 1, "--out", tmp_path)
    done = attempt("bench", "profiles", *options)
    assert done.exit_code == 0, done.output
    found = results.read(tmp_path)
    assert found.verdict.delivered == 2 * 5 * (2 + 120)
    for taf in (9, 14):
        assert found.find(f"TAF{taf}, host: large / small", "ratio").median > 0
