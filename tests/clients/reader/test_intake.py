"""Which frames are spooled: thinning, broken frames, and a spool that runs out of room."""

from decimal import Decimal
from itertools import accumulate, groupby, pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.clients.reader.helpers import NOON_US, FakeMachine, records_of, stamp_at
from vsmgw.clients.reader.clock import ReaderClock
from vsmgw.clients.reader.console import Console, Counts
from vsmgw.clients.reader.framing import Frame
from vsmgw.clients.reader.identity import Identity
from vsmgw.clients.reader.intake import BROKEN_BURST, Intake
from vsmgw.clients.reader.spool import Spool
from vsmgw.clients.reader.thinning import MAX_HOLD_US, Stamped, Thinner
from vsmgw.formats import format_named
from vsmgw.formats.result import Problem
from vsmgw.metering.periods import SECOND_US, quarter_of
from vsmgw.metering.reading import Reading, Value

SML = format_named("sml")


def frame(code="1-0:1.8.0", own_s=None, meter="m"):
    time_us = None if own_s is None else stamp_at(own_s).time_us
    return Frame(meter, SML, bytes(300), Reading(time_us, {code: Value(Decimal(1))}))


def unread(cause, length=300):
    is_broken = cause in ("junk", "checksum")
    return Frame("m", SML, bytes(length), None, Problem(cause, "why", bytes(length)), is_broken)


def thin(frames_by_second, span_s):
    """The seconds at which the kept frames were read."""
    thinner = Thinner()
    kept = []
    for second, each in frames_by_second:
        kept += thinner.release_overdue(stamp_at(second).boot_us)
        kept += thinner.take(Stamped(each, stamp_at(second)), span_s * SECOND_US)
    kept += thinner.release()
    assert len(kept) + thinner.dropped == len(frames_by_second)
    return [item.stamp.boot_us / SECOND_US for item in kept]


def test_one_frame_a_span_is_kept_of_a_fast_meter():
    assert thin([(s, frame()) for s in range(1801)], 300) == list(range(0, 1801, 300))


def test_a_frame_just_before_the_quarter_hour_is_kept_if_it_is_the_nearest():
    assert thin([(s + 0.75, frame()) for s in range(1000)], 3600) == [0.75, 899.75]


def test_the_quarter_hour_is_kept_by_the_meters_clock_and_by_the_read_time():
    assert thin([(s, frame(own_s=s + 100)) for s in range(1000)], 3600) == [0, 800, 900]


def test_a_frozen_clock_does_not_silence_its_meter():
    kept = thin([(s, frame(own_s=5)) for s in range(1000)], 300)
    assert {300, 600, 900} <= set(kept)
    assert len(kept) < 7


@pytest.mark.parametrize(
    ("often", "hourly"),
    [
        (frame("1-0:1.7.0"), frame("1-0:1.8.0")),
        (unread("no_key", 40), unread("no_key", 300)),
        (frame(meter="fast"), frame(meter="slow")),
    ],
)
def test_a_rare_kind_is_not_dropped_for_a_frequent_one(often, hourly):
    frames = [(s, hourly if s % 3600 == 10 else often) for s in range(0, 7300, 2)]
    assert {10, 3610, 7210} <= set(thin(frames, 600))


def test_a_frame_is_not_held_for_long():
    thinner = Thinner()
    thinner.take(Stamped(frame(), stamp_at(100)), 3600 * SECOND_US)
    held = Stamped(frame(), stamp_at(892))
    assert thinner.take(held, 3600 * SECOND_US) == []
    assert thinner.release_overdue(held.stamp.boot_us + MAX_HOLD_US) == [held]


gaps = st.sampled_from([0.25, 0.5, 1, 2.5, 7, 10, 440, 885])


@given(
    st.lists(st.tuples(gaps, st.sampled_from(["1-0:1.8.0", "1-0:1.7.0"])), max_size=80),
    st.sampled_from([1, 7, 60, 900, 7200]),
    st.none() | st.integers(-12, 12) | st.integers(-400, 400),
)
def test_thinning_keeps_what_the_gateway_takes_for_each_quarter_hour(steps, span_s, clock_off_s):
    seconds = list(accumulate([885, *(gap for gap, _ in steps)]))[1:]
    frames = [
        (second, frame(code, None if clock_off_s is None else second + clock_off_s))
        for second, (_, code) in zip(seconds, steps, strict=True)
    ]
    kept = thin(frames, span_s)
    assert all(earlier < later for earlier, later in pairwise(kept))

    def read_us(second):
        return stamp_at(second).time_us

    def time_us(second):
        return read_us(second + (clock_off_s or 0))

    for code in ("1-0:1.8.0", "1-0:1.7.0"):
        own = [second for second, each in frames if code in each.reading.values]
        for clock in (time_us, read_us):
            seconds_by_time = {clock(second): second for second in own}
            for quarter_us, group in groupby(seconds_by_time, quarter_of):
                assert seconds_by_time[min(group, key=lambda each: abs(each - quarter_us))] in kept
        for _, group in groupby(own, lambda second: time_us(second) // (span_s * SECOND_US)):
            assert next(group) in kept


@pytest.fixture
def spool(tmp_path):
    with Spool(tmp_path, Identity("meter", "m", "site"), ["m"], 64 << 10) as spool:
        yield spool


def take_all(spool, frames_by_second):
    counts = Counts()
    clock = ReaderClock(spool.clock_file, FakeMachine(), Console())
    intake = Intake(spool, clock, None, counts, Console())
    for second, each in frames_by_second:
        intake.take(each, stamp_at(second))
    stamps = [each.stamp for each in records_of(spool.queues["m"])]
    return counts, [(stamp.time_us - NOON_US) / SECOND_US for stamp in stamps]


def test_noise_is_counted_and_only_a_little_is_spooled(spool):
    noise = [(second, unread("junk")) for second in range(3601)]
    counts, spooled = take_all(spool, [*noise, (3601, unread("checksum"))])
    assert counts.broken == 3602
    assert spooled == [*range(BROKEN_BURST), *range(600, 3601, 600), 3601]


@pytest.mark.parametrize("cause", ["no_key", "empty", "malformed"])
def test_whole_frames_without_a_reading_all_go_to_the_gateway(spool, cause):
    _, spooled = take_all(spool, [(second, unread(cause)) for second in range(50)])
    assert spooled == list(range(50))


def test_the_last_of_the_room_goes_to_the_quarter_hours_and_then_loss_is_loud(spool, capsys):
    counts, spooled = take_all(spool, [(second, frame()) for second in range(0, 36_000, 5)])
    unthinned = [second for second in spooled if second < 900]
    assert unthinned == list(range(0, 5 * len(unthinned), 5))
    quarters = spooled[len(unthinned) :]
    assert quarters == list(range(900, 900 * len(quarters) + 1, 900))
    assert len(quarters) > 10
    assert counts.lost > 0
    said = capsys.readouterr().err
    assert (said.count("NEARLY FULL"), said.count("NEW FRAMES ARE LOST")) == (1, 1)
