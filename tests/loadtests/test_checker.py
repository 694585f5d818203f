import pytest

from loadtests.load.checker import Verdict, check
from loadtests.load.series import Series


@pytest.fixture
def series():
    found = Series([("g0", "m0"), ("g1", "m1")], 1, 10**15, 1000)
    found.sent = [5, 5]
    found.acknowledged = [5, 4]
    return found


def entry(series, meter, number, *, gateway=None, body=None):
    own_gateway, name = series.meters[meter]
    time_us = series.first_us[meter] + number * series.interval_us
    return gateway or own_gateway, name, time_us, body or series.body(meter, number)


@pytest.fixture
def stored(series):
    return [entry(series, meter, number) for meter in range(2) for number in range(5)]


def test_an_unacknowledged_reading_may_be_there_or_not(series, stored):
    assert check(series, stored) == Verdict(10, 9, 10)
    assert check(series, stored[:-1]) == Verdict(10, 9, 9)


def test_a_loss(series, stored):
    verdict = check(series, stored[1:])
    assert verdict == Verdict(10, 9, 9, lost=1) and not verdict.clean


def test_a_duplicate(series, stored):
    verdict = check(series, [*stored, stored[3]])
    assert verdict == Verdict(10, 9, 10, duplicated=1) and not verdict.clean


def test_other_values_and_another_gateway(series, stored):
    stored[0] = entry(series, 0, 0, body=series.body(0, 0) + b"1")
    stored[1] = entry(series, 0, 1, gateway="g1")
    stored[2] = entry(series, 0, 2, body=b"rubbish")
    verdict = check(series, stored)
    assert verdict == Verdict(10, 9, 10, altered=3) and not verdict.clean


def test_strangers(series, stored):
    gateway, meter, time_us, body = stored[0]
    strangers = [(gateway, "m9", time_us, body), (gateway, meter, time_us + 1, body)]
    verdict = check(series, [*stored, *strangers, entry(series, 0, 5)])
    assert verdict == Verdict(10, 9, 10, unexpected=3) and not verdict.clean
