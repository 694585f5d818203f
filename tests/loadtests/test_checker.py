import re
from datetime import UTC

import pytest

from loadtests.load.checker import Verdict, check
from loadtests.load.meters import MODELS
from loadtests.load.schedule import SteadySchedule
from loadtests.load.series import Series
from meter_emulator.messages import Message
from vsmgw.formats import format_named
from vsmgw.formats.checksums import x25
from vsmgw.formats.format import MeterContext
from vsmgw.metering.body import pack, serial_of, with_status


def series_of(name, meters):
    models = [MODELS[name](meter, 1) for _, meter in meters]
    return Series(meters, models, SteadySchedule(len(meters), 1, 2 * 10**15, 1000))


@pytest.fixture
def series():
    found = series_of("json", [("g0", "m0"), ("g1", "m1")])
    found.sent = [5, 5]
    found.acknowledged = [5, 4]
    return found


def entry(series, meter, number, *, gateway=None, body=None):
    own_gateway, name = series.meters[meter]
    time_us = series.schedule.due_us(meter, number)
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


def test_a_copy_under_another_time_is_a_duplicate(series, stored):
    gateway, meter, time_us, body = stored[3]
    verdict = check(series, [(gateway, meter, time_us - 7, body), *stored])
    assert verdict == Verdict(10, 9, 10, duplicated=1) and not verdict.clean


def test_a_reading_that_has_only_another_time_is_altered(series, stored):
    gateway, meter, time_us, body = stored[3]
    stored[3] = (gateway, meter, time_us + 7, body)
    assert check(series, stored) == Verdict(10, 9, 10, altered=1)


def test_other_values_and_another_gateway(series, stored):
    stored[0] = entry(series, 0, 0, body=series.body(0, 0) + b"1")
    stored[1] = entry(series, 0, 1, gateway="g1")
    stored[2] = entry(series, 0, 2, body=b"rubbish")
    verdict = check(series, stored)
    assert verdict == Verdict(10, 9, 10, altered=3) and not verdict.clean


def test_strangers(series, stored):
    gateway, meter, time_us, body = stored[0]
    strangers = [(gateway, "m9", time_us, body), (gateway, meter, time_us + 1, b"rubbish")]
    verdict = check(series, [*stored, *strangers, entry(series, 0, 5)])
    assert verdict == Verdict(10, 9, 10, unexpected=3) and not verdict.clean


@pytest.mark.parametrize("name", ["sml", "p1", "mbus", "dlms"])
def test_untimed_telegrams_count_by_what_was_sent(name):
    series = series_of(name, [("g0", "m0")])
    series.sent = series.acknowledged = [4]

    def arrived(*numbers):
        """As a gateway stores them: each under its own time of arrival."""
        for time_us, number in enumerate(numbers):
            [reading] = Message(format_named(name), series.payload(0, number)).readings(
                MeterContext(zone=UTC)
            )
            assert reading.time_us is None
            yield "g0", "m0", time_us, pack(reading)

    assert check(series, arrived(0, 1, 2, 3)) == Verdict(4, 4, 4)
    assert check(series, arrived(0, 1, 2, 1, 2, 3)) == Verdict(4, 4, 4, duplicated=2)
    assert check(series, arrived(0, 1, 1, 3)) == Verdict(4, 4, 3, lost=1, duplicated=1)
    assert check(series, arrived(0, 1, 2, 3, 4)) == Verdict(4, 4, 4, unexpected=1)
    *sound, (gateway, meter, time_us, body) = arrived(0, 1, 2, 3)
    spoiled = (gateway, meter, time_us, body + b"1")
    assert check(series, [*sound, spoiled]) == Verdict(4, 4, 4, altered=1)


def test_another_serial_alters_a_reading_and_so_does_a_flag_unless_it_is_allowed():
    series = series_of("sml", [("g0", "m0")])
    series.sent = series.acknowledged = [1]
    body = series.body(0, 0)
    flagged = [("g0", "m0", 1, with_status(body, "clock_doubtful"))]
    assert check(series, flagged) == Verdict(1, 1, 1, altered=1)
    assert check(series, flagged, allow_flags=True) == Verdict(1, 1, 1)
    foreign = [("g0", "m0", 1, body.replace(b"1EMH", b"1ESY"))]
    assert check(series, foreign, allow_flags=True) == Verdict(1, 1, 1, altered=1)


def test_each_sml_message_has_its_checksum_and_its_own_transaction_id():
    """The gateway checks only the frame's checksum."""
    series = series_of("sml", [("g0", "m0")])
    ids = set()
    for number in range(2):
        _, *messages = series.payload(0, number).split(b"\x76\x09")
        for message in messages:
            content, checksum = re.fullmatch(rb"(.*\x01)\x63(..)\x00.*", message, re.S).groups()
            assert int.from_bytes(checksum, "little") == x25(b"\x76\x09" + content)
            ids.add(content[:8])
    assert len(ids) == 6


def test_each_household_of_a_town_has_its_own_serial():
    bodies = (MODELS["sml"](f"m-{number:05d}", 1).body(0, 2 * 10**15) for number in range(20_000))
    assert len({serial_of(body) for body in bodies}) == 20_000
