"""What a host makes of its machine's clock, on clocks that a test sets."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vsmgw.gateway.clock import AGREEMENT_US, PROBATION_US, HostClock, StoredTime
from vsmgw.metering.periods import DAY_US, HOUR_US, MINUTE_US, SECOND_US
from vsmgw.service.clock import Clock

START_US = 1_790_000_000 * SECOND_US


class Machine(Clock):
    def __init__(self, error_us=0):
        self.true_us = START_US
        self.error_us = error_us

    def now_us(self):
        return self.true_us + self.error_us

    def monotonic(self):
        return (self.true_us - START_US) / SECOND_US


def booted(error_us=0, off_us=MINUTE_US):
    machine = Machine(error_us)
    return machine, HostClock(StoredTime(START_US - off_us, START_US - off_us), machine)


def run_for(machine, clock, duration_us, *, concentrator=None, meter=None):
    """Each witness is a function that gives its time."""
    for _ in range(duration_us // MINUTE_US):
        machine.true_us += MINUTE_US
        clock.now_us()
        if concentrator:
            clock.hear_concentrator(concentrator())
        if meter and clock.wants_witness():
            clock.hear_meter("m", meter())


def is_at_ease(machine, clock):
    times_us = {clock.now_us(), clock.earliest_us(), clock.latest_us(), clock.proven_us()}
    return times_us == {machine.now_us()} and not clock.alarm() and not clock.is_doubtful()


def test_an_even_clock_and_small_corrections_are_followed():
    machine, clock = booted()
    for error_us in (20 * SECOND_US, 0, -30 * SECOND_US):
        machine.error_us = error_us
        assert is_at_ease(machine, clock)


def test_a_boot_far_ahead_moves_nothing_irreversible():
    machine, clock = booted(90 * DAY_US)
    run_for(machine, clock, 4 * MINUTE_US, concentrator=machine.now_us)
    assert (
        max(clock.earliest_us(), clock.proven_us(), clock.to_store().believed_us) <= machine.true_us
    )
    assert clock.is_doubtful()
    assert "90 days ahead of the last known time" in clock.alarm()


def test_meters_with_the_true_time_keep_a_leap_from_being_believed():
    machine, clock = booted(90 * DAY_US)
    run_for(machine, clock, HOUR_US, concentrator=machine.now_us, meter=lambda: machine.true_us)
    assert clock.earliest_us() <= machine.true_us
    assert clock.alarm()


@pytest.mark.parametrize("every_us", [15 * MINUTE_US, HOUR_US])
def test_so_do_meters_that_seldom_report(every_us):
    machine, clock = booted(90 * DAY_US)
    for _ in range(2 * DAY_US // every_us):
        run_for(machine, clock, every_us, concentrator=machine.now_us)
        clock.hear_meter("m", machine.true_us)
        assert clock.proven_us() <= clock.earliest_us() <= machine.true_us
    assert clock.alarm()


def test_one_reader_on_the_wrong_machine_is_outvoted():
    machine, clock = booted(90 * DAY_US)
    clock.hear_meter("local", machine.now_us())
    assert clock.proven_us() <= machine.true_us
    for meter in ("one", "two"):
        clock.hear_meter(meter, machine.true_us)
    run_for(machine, clock, HOUR_US, concentrator=machine.now_us)
    clock.hear_meter("local", machine.now_us())
    assert clock.earliest_us() <= machine.true_us


def test_a_concentrator_far_ahead_does_not_stand_in_after_a_night_off():
    machine, clock = booted(off_us=10 * HOUR_US)
    run_for(machine, clock, HOUR_US, concentrator=lambda: machine.true_us + 90 * DAY_US)
    assert clock.now_us() == clock.earliest_us() == machine.true_us


def test_the_wait_for_proof_goes_on_across_restarts():
    machine, clock = booted(off_us=60 * DAY_US)
    for _ in range(3):
        run_for(machine, clock, 12 * HOUR_US)
        clock = HostClock(clock.to_store(), machine)
        assert not clock.is_doubtful()
    assert is_at_ease(machine, clock)


def test_the_concentrators_time_stands_in_for_one_that_has_leapt():
    machine, clock = booted(90 * DAY_US)
    run_for(machine, clock, HOUR_US, concentrator=lambda: machine.true_us)
    assert clock.now_us() == clock.earliest_us() == machine.true_us
    assert not clock.is_doubtful()
    assert "90 days ahead of the concentrator's" in clock.alarm()
    machine.error_us = 0
    run_for(machine, clock, 2 * MINUTE_US, concentrator=lambda: machine.true_us)
    assert clock.alarm() is None


def test_a_site_that_was_off_for_months_goes_on_with_its_first_reading():
    machine, clock = booted(off_us=90 * DAY_US)
    clock.hear_meter("m", machine.true_us - 80 * DAY_US)
    assert clock.is_doubtful()
    clock.hear_meter("m", machine.true_us - 3 * MINUTE_US)
    assert (clock.earliest_us(), clock.alarm()) == (machine.true_us, None)
    run_for(machine, clock, PROBATION_US)
    assert is_at_ease(machine, clock)


def test_without_a_witness_results_wait_for_minutes_and_deleting_for_a_day():
    machine, clock = booted(off_us=90 * DAY_US)
    run_for(machine, clock, PROBATION_US)
    assert (clock.earliest_us(), clock.alarm()) == (machine.true_us, None)
    assert clock.proven_us() == machine.true_us - 90 * DAY_US
    run_for(machine, clock, DAY_US)
    assert is_at_ease(machine, clock)


def test_a_wrong_clock_that_was_believed_is_given_up_at_once_when_it_returns():
    machine, clock = booted()
    machine.error_us = 90 * DAY_US
    run_for(machine, clock, HOUR_US)
    machine.error_us = 0
    assert is_at_ease(machine, clock)


@pytest.mark.parametrize("off_us", [40 * MINUTE_US, 90 * DAY_US])
def test_a_meter_in_the_wrong_zone_does_not_hold_a_restart_up(off_us):
    machine, clock = booted(off_us=off_us)
    run_for(machine, clock, HOUR_US, meter=lambda: machine.true_us - HOUR_US)
    assert (clock.earliest_us(), clock.alarm()) == (machine.true_us, None)


def test_a_night_off_raises_no_alarm():
    machine, clock = booted(off_us=10 * HOUR_US)
    assert (clock.alarm(), clock.is_doubtful()) == (None, False)
    run_for(machine, clock, 5 * MINUTE_US)
    assert clock.earliest_us() == machine.true_us
    run_for(machine, clock, PROBATION_US)
    assert is_at_ease(machine, clock)


@pytest.mark.parametrize("off_us", [MINUTE_US, HOUR_US])
def test_a_host_that_is_behind_does_not_take_right_readings_for_early(off_us):
    machine, clock = booted(-2 * HOUR_US, off_us)
    run_for(machine, clock, HOUR_US, concentrator=machine.now_us, meter=lambda: machine.true_us)
    assert clock.latest_us() >= machine.true_us
    assert "behind the last known time" in clock.alarm()


def test_a_correction_towards_the_concentrator_is_believed_at_once():
    machine = Machine(-3 * HOUR_US)
    clock = HostClock(None, machine)
    run_for(machine, clock, MINUTE_US, concentrator=lambda: machine.true_us)
    assert clock.is_doubtful()
    machine.true_us += SECOND_US
    machine.error_us = 0
    run_for(machine, clock, MINUTE_US, concentrator=lambda: machine.true_us)
    assert is_at_ease(machine, clock)


def test_a_concentrator_that_goes_wrong_raises_the_alarm_and_stops_nothing():
    machine, clock = booted()
    clock.hear_concentrator(machine.true_us)
    run_for(machine, clock, HOUR_US, concentrator=lambda: machine.true_us - 30 * DAY_US)
    assert clock.now_us() == clock.earliest_us() == machine.true_us
    assert not clock.is_doubtful()
    assert "30 days ahead of the concentrator's" in clock.alarm()


ERRORS_US = st.sampled_from([0, 3 * MINUTE_US, -2 * HOUR_US, 2 * HOUR_US, 90 * DAY_US])


@given(st.lists(st.tuples(ERRORS_US, st.integers(1, 12)), max_size=8))
def test_with_a_true_concentrator_nothing_is_early_and_all_recovers(steps):
    machine, clock = booted()
    for error_us, minutes in [(0, 1), *steps, (0, 1)]:
        machine.error_us = error_us
        assert clock.proven_us() <= clock.earliest_us() <= machine.true_us + AGREEMENT_US
        run_for(machine, clock, minutes * MINUTE_US, concentrator=lambda: machine.true_us)
        assert clock.earliest_us() <= machine.true_us <= clock.latest_us()
    assert is_at_ease(machine, clock)
