"""The times that frames are sent with, on a machine whose clock may be wrong."""

import re

import pytest

from tests.clients.reader.helpers import NOON_US, FakeMachine
from vsmgw.clients.reader.clock import Machine, ReaderClock
from vsmgw.clients.reader.console import Console
from vsmgw.metering.periods import DAY_US, SECOND_US


@pytest.fixture
def start(tmp_path):
    return lambda machine: ReaderClock(tmp_path / "clock.json", machine, Console())


def ask_gateway(clock, machine, round_trip_s=0.02, error_s=0):
    asked_us = machine.boot_us()
    machine.advance(round_trip_s / 2)
    told_us = machine.true_us + error_s * SECOND_US
    machine.advance(round_trip_s / 2)
    clock.hear_gateway(told_us, asked_us, machine.boot_us())


@pytest.mark.parametrize("error_s", [0, 1.9, -1.9])
def test_a_right_clock_is_sent_exactly_every_time(start, capsys, error_s):
    machine = FakeMachine(error_s=error_s)
    clock = start(machine)
    stamp = clock.now()
    assert stamp.time_us == machine.wall_us()
    for round_trip_s in (0.001, 0.3, 5):
        ask_gateway(clock, machine, round_trip_s)
        assert clock.time_to_send(stamp) == (stamp.time_us, False)
    assert start(FakeMachine(boot=2)).time_to_send(stamp) == (stamp.time_us, False)
    assert capsys.readouterr().err == ""


def test_a_slow_answer_does_not_make_the_clock_wrong(start):
    machine = FakeMachine()
    clock = start(machine)
    asked_us = machine.boot_us()
    machine.advance(8)
    clock.hear_gateway(NOON_US, asked_us, machine.boot_us())
    assert clock.now().time_us == machine.true_us


@pytest.mark.parametrize("error_s", [-86_400 * 300, -3, 3600])
def test_the_gateway_corrects_earlier_and_later_frames(start, capsys, error_s):
    machine = FakeMachine(error_s=error_s)
    clock = start(machine)
    early = clock.now()
    machine.advance(600)
    ask_gateway(clock, machine)
    assert clock.time_to_send(early) == (NOON_US, False)
    assert clock.now().time_us == machine.true_us
    assert f"clock is {abs(error_s)} s" in capsys.readouterr().err
    # Another answer, a restart and a reboot change nothing.
    ask_gateway(clock, machine, 0.7)
    assert clock.time_to_send(early) == (NOON_US, False)
    assert start(machine).now().time_us == machine.true_us
    assert start(FakeMachine(boot=2)).time_to_send(early) == (NOON_US, False)


def test_frames_from_before_a_step_are_corrected(start):
    machine = FakeMachine(error_s=-5000)
    clock = start(machine)
    early = clock.now()
    machine.advance(60)
    machine.error_s = 0
    assert clock.time_to_send(early) == (NOON_US, True)
    machine.is_synced = True
    clock.hear_ntp()
    assert clock.time_to_send(early) == (NOON_US, False)
    assert start(FakeMachine(boot=2)).time_to_send(early) == (NOON_US, False)


def test_a_wrong_step_after_the_gateway_has_spoken_is_not_followed(start):
    machine = FakeMachine()
    clock = start(machine)
    ask_gateway(clock, machine)
    machine.error_s = 7200
    machine.is_synced = True
    clock.hear_ntp()
    assert clock.now().time_us == machine.true_us


def read(clock, machine):
    """A frame a minute later, and its true time."""
    machine.advance(60)
    frame = (clock.now(), machine.true_us)
    machine.advance(1)
    return frame


def sent(clock, frame):
    """By how many seconds its time is wrong, and whether it is doubtful."""
    stamp, true_us = frame
    time_us, is_doubtful = clock.time_to_send(stamp)
    return round((time_us - true_us) / SECOND_US), is_doubtful


@pytest.mark.parametrize(
    ("error_s", "has_ntp", "gateway_errors_s", "spooled", "new"),
    [
        # The gateway comes back with a stale clock.
        (0, False, [0, -75], (0, False), (0, False)),
        (0, True, [0, -7200], (0, False), (0, False)),
        (-5000, False, [0, -7200], (0, False), (0, True)),
        # It leaps forward.
        (0, True, [0, 7200], (0, False), (0, False)),
        (0, False, [0, 7200], (0, True), (7200, True)),
        (-5000, False, [-7200, 0], (-7200, True), (0, True)),
        # It is corrected, to the wall clock's time or to its own earlier one.
        (0, False, [-7200, 0], (-7200, True), (0, False)),
        (0, False, [7200, 0], (7200, True), (0, False)),
        (-5000, False, [0, 7200, 0], (7200, True), (0, True)),
        # It has never agreed with NTP.
        (18_000, True, [0], (18_000, True), (18_000, True)),
        (0, True, [-7200], (0, True), (0, True)),
        (0, True, [-20], (0, False), (0, False)),
    ],
)
def test_a_jump_moves_no_confirmed_frame_and_an_open_time_is_doubtful(
    start, capsys, error_s, has_ntp, gateway_errors_s, spooled, new
):
    machine = FakeMachine(error_s=error_s)
    machine.is_synced = has_ntp
    clock = start(machine)
    clock.hear_ntp()
    for gateway_error_s in gateway_errors_s:
        earlier = read(clock, machine)
        ask_gateway(clock, machine, error_s=gateway_error_s)
    later = read(clock, machine)
    for each in (clock, start(machine), start(FakeMachine(boot=2))):
        assert (sent(each, earlier), sent(each, later)) == (spooled, new)
    assert re.search("IN DISPUTE|has jumped", capsys.readouterr().err)
    # Once the gateway is right, so is a reader whose NTP does not lie.
    for _ in range(2):
        ask_gateway(clock, machine)
    if not (has_ntp and error_s):
        assert sent(clock, read(clock, machine)) == (0, False)


def test_a_small_jump_in_an_outage_raises_no_doubt(start):
    machine = FakeMachine()
    clock = start(machine)
    ask_gateway(clock, machine)
    machine.advance(600)
    stamp = clock.now()
    clock.hear_gateway(machine.true_us + 5 * SECOND_US, machine.boot_us(), machine.boot_us() + 2)
    assert clock.time_to_send(stamp) == (stamp.time_us, False)


def test_a_gateway_that_was_first_ahead_is_followed_after_an_hour_of_doubt(start):
    machine = FakeMachine(error_s=-5000)
    clock = start(machine)
    clock.hear_gateway(machine.true_us + 7200 * SECOND_US, machine.boot_us(), machine.boot_us())
    doubts = []
    for _ in range(7):
        machine.advance(1000)
        ask_gateway(clock, machine)
        machine.advance(1)
        time_us, is_doubtful = clock.time_to_send(clock.now())
        doubts.append(is_doubtful)
    assert doubts == [True] * 5 + [False] * 2
    assert time_us == machine.true_us


def test_weeks_of_agreement_do_not_let_a_stale_gateway_pass_for_drift(start):
    machine = FakeMachine()
    clock = start(machine)
    for _ in range(30):
        machine.advance(86_400)
        ask_gateway(clock, machine)
    frame = read(clock, machine)
    ask_gateway(clock, machine, error_s=-75)
    assert sent(clock, frame) == (0, False)


def test_ntp_that_comes_late_and_contradicts_the_gateway_raises_doubt(start):
    machine = FakeMachine(error_s=-5000)
    clock = start(machine)
    ask_gateway(clock, machine, error_s=-900)
    machine.error_s = 0
    machine.is_synced = True
    ask_gateway(clock, machine, error_s=-900)
    assert sent(clock, read(clock, machine)) == (-900, True)


def test_the_gateway_is_asked_soon_while_a_difference_is_new_or_disputed(start, capsys):
    machine = FakeMachine(error_s=-5000)
    clock = start(machine)

    def is_unsettled_after(seconds, error_s=0):
        machine.advance(seconds)
        ask_gateway(clock, machine, error_s=error_s)
        return clock.is_unsettled()

    assert [is_unsettled_after(seconds) for seconds in (0, 60, 3600)] == [True, True, False]
    machine.error_s = 0
    assert clock.is_unsettled()
    assert not is_unsettled_after(60)
    assert is_unsettled_after(60, -900)
    assert is_unsettled_after(7200, -900)
    assert not is_unsettled_after(60)
    said = capsys.readouterr().err
    assert said.count("IN DISPUTE: the gateway's is 900 s behind") == 1
    assert said.count("no longer in dispute") == 1


def test_an_earlier_boot_without_a_witness_is_doubtful(start):
    stamp = start(FakeMachine(error_s=-5000)).now()
    machine = FakeMachine(boot=2, true_us=NOON_US + DAY_US)
    clock = start(machine)
    ask_gateway(clock, machine)
    assert clock.time_to_send(stamp) == (stamp.time_us, True)


def test_drift_in_a_long_outage_is_spread_over_it(start):
    machine = FakeMachine()
    clock = start(machine)
    ask_gateway(clock, machine)
    stamps = {}
    for _ in range(10):
        machine.advance(86_400)
        # Both of the machine's clocks gain four seconds a day.
        machine.error_s += 4
        machine.uptime_us += 4 * SECOND_US
        stamps[machine.true_us] = clock.now()
    ask_gateway(clock, machine)
    for true_us, stamp in stamps.items():
        assert abs(clock.time_to_send(stamp).time_us - true_us) < 1000


def test_frames_that_came_together_have_rising_times_also_when_corrected(start):
    machine = FakeMachine(error_s=-5000)
    clock = start(machine)
    stamps = [clock.unique(clock.now()) for _ in range(50)]
    ask_gateway(clock, machine)
    for times in ([s.time_us for s in stamps], [clock.time_to_send(s).time_us for s in stamps]):
        assert times == sorted(set(times))


def test_a_clock_that_is_set_back_is_followed(start):
    machine = FakeMachine(error_s=3600)
    clock = start(machine)
    clock.unique(clock.now())
    machine.error_s = 0
    assert clock.unique(clock.now()).time_us == NOON_US


def test_a_damaged_file_costs_only_the_corrections(start, tmp_path):
    machine = FakeMachine()
    clock = start(machine)
    early = clock.now()
    ask_gateway(clock, machine)
    late = clock.now()
    (tmp_path / "clock.json").write_text('{"a": 1')
    clock = start(FakeMachine(boot=2))
    assert [clock.time_to_send(each).is_doubtful for each in (early, late)] == [True, False]


def test_the_real_machine_keeps_its_boot_id():
    assert Machine().boot_id == Machine().boot_id
    assert Machine().has_ntp() in (True, False)
