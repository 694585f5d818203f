import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vsmgw.metering import body
from vsmgw.metering.history import History
from vsmgw.metering.plausibility import Judge

NOW_US = 1_790_000_000 * 10**6
DAY_S = 86400
ENERGY = b"1-0:1.8.0=Wh|%b"


def flags(*readings, layout=ENERGY):
    """A reading is its numbers, a minute after the one before, or (second, numbers)."""
    judge = Judge(500_000)
    history = History()
    found = []
    for place, each in enumerate(readings):
        second, numbers = each if isinstance(each, tuple) else (60 * place, each)
        time_us = NOW_US + (second - 30 * DAY_S) * 10**6
        finding = judge.examine(history, time_us, layout % str(numbers).encode(), NOW_US)
        found.append(finding and ("restarted" if finding.restarted else finding.status))
    return found


def test_a_drop_to_zero_flags_that_reading_alone():
    assert flags(12345.6, 0, 12345.7) == [None, "counter_dropped", None]


def test_zero_is_never_believed_however_long_it_lasts():
    assert flags(12345.6, *[0] * 100, 12345.7) == [None, *["counter_dropped"] * 100, None]


def test_a_jump_flags_that_reading_alone():
    assert flags(12345.6, 99999999, 12345.7) == [None, "counter_jumped", None]


def test_a_long_gap_allows_a_large_rise():
    assert flags((0, 1000), (20 * DAY_S, 900_000)) == [None, None]


def test_a_counter_in_whole_kilowatt_hours_does_not_jump():
    assert flags((0, 5000), (1, 6000)) == [None, None]


def test_a_reset_is_believed_once_it_has_lasted():
    found = flags(900_000, *range(10, 28))
    assert found == [None, *["counter_dropped"] * 15, "restarted", None, None]


def test_a_short_run_of_wrong_values_is_not_believed():
    assert flags(900_000, 10, 11, 12, 13, 900_001)[-2:] == ["counter_dropped", None]


def test_all_zero_is_flagged_even_as_the_first_message():
    layout = b"1-0:1.8.0=Wh,1-0:16.7.0=W|%b"
    assert flags("0.000,0", "12345.6,0", "0,0", "12345.7,-5", layout=layout) == [
        "all_zero",
        None,
        "all_zero",
        None,
    ]


def test_no_power_and_a_falling_net_register_are_ordinary():
    assert flags("0,0", "0,0", layout=b"1-0:16.7.0=W,1-0:31.7.0=A|%b") == [None, None]
    assert flags(500, 400, -20, layout=b"1-0:16.8.0=Wh|%b") == [None] * 3


def test_gas_is_a_counter_too():
    assert flags(81.5, 0, 81.6, layout=b"0-1:24.2.1=m3|%b") == [None, "counter_dropped", None]


def test_a_jump_does_not_become_energy_by_waiting():
    found = flags(5000, *range(25_000, 25_017))
    assert found == [None, *["counter_jumped"] * 15, "restarted", None]


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_a_wrong_unit_is_believed_only_if_it_outlasts_a_bad_start(factor):
    right = [12_345_600 + n for n in range(100)]
    wrong = [(12_345_700 + n) * factor for n in range(300)]
    assert "restarted" not in flags(*right, *wrong)
    assert flags(*right, *wrong, 12_345_740)[-1] is None
    assert flags(*right[:35], *wrong).index("restarted") == 70


def test_one_register_does_not_fall_to_zero_alone():
    layout = b"1-0:1.8.1=Wh,1-0:1.8.2=Wh|%b"
    assert "restarted" not in flags("5000,7000", *["0,7000"] * 30, layout=layout)
    assert flags("5000,7000", *(f"0,{n}" for n in range(1, 30)), layout=layout)[-1] is None


@pytest.mark.parametrize("column", [b"0-1:24.2.1=m3", b"1-0:2.8.0=Wh"])
def test_a_zero_beside_a_counter_that_counts_is_believed(column):
    readings = ["5000,3", *(f"{5001 + n},0" for n in range(18))]
    found = flags(*readings, layout=b"1-0:1.8.0=Wh," + column + b"|%b")
    assert found == [None, *["counter_dropped"] * 15, "restarted", None, None]


def test_a_finding_names_only_the_counter_at_fault():
    judge = Judge(500_000)
    history = History()
    layout = b"1-0:1.8.0=Wh,1-0:2.8.0=Wh|%b"
    judge.examine(history, NOW_US - 10**6, layout % b"5000,3", NOW_US)
    assert judge.examine(history, NOW_US, layout % b"5001,0", NOW_US).implausible == ("1-0:2.8.0",)


def test_a_sub_meters_own_serial_starts_only_its_counter_afresh():
    layout = b"1-0:1.8.0=Wh,0-1:24.2.1=m3|%b"
    old = '|{"sub_serials":{"0-1:24.2.1":"G1"}}'
    new = '|{"sub_serials":{"0-1:24.2.1":"G2"}}'
    readings = (f"5000,81.5{old}", f"5001,0{new}", f"5002,0.1{new}", f"7,0.1{new}")
    assert flags(*readings, layout=layout) == [None, "serial_changed", None, "counter_dropped"]


def test_one_frame_from_the_future_spoils_none_that_follow():
    assert not any(flags((0, 5000), (29 * DAY_S, 5010), (120, 5020), (180, 5030)))


def test_a_frame_from_the_future_does_not_hold_a_counter_that_stands_still():
    readings = [(0, "5000,3"), (29 * DAY_S, "5010,3"), (1800, "5020,3")]
    readings += [(900 * n, f"{5020 + n},0") for n in range(3, 7)]
    found = flags(*readings, layout=b"1-0:1.8.0=Wh,1-0:2.8.0=Wh|%b")
    assert found[3:] == ["counter_dropped", "counter_dropped", "restarted", None]


def test_a_clock_that_is_set_back_is_followed_once_that_has_lasted():
    ahead = [(7200 + 60 * n, 5000 + n) for n in range(3)]
    corrected = [(180 + 60 * n, 5003 + n) for n in range(17)]
    assert flags(*ahead, *corrected)[3:] == [*["counter_jumped"] * 15, None, None]


def test_a_wrong_unit_is_known_while_a_car_charges():
    found = flags((0, 1000), (DAY_S, 131_335), *[(DAY_S + 900 * n, 131 + 3 * n) for n in (1, 2, 3)])
    assert found[2:] == ["counter_dropped"] * 3


def test_a_resent_glitch_is_flagged_again():
    glitch = [(900, 10.6), (1800, 10.7)]
    found = flags((0, 10_500), *glitch, (2700, 10_800), (9000, 11_500), *glitch, (0, 10_500))
    assert found[5:] == ["counter_dropped", "counter_dropped", None]


def test_resends_from_before_a_reset_restart_nothing():
    old = [(900 * n, 9000 + n) for n in range(5)]
    new = [(900 * n, n) for n in range(5, 10)]
    assert flags(*old, *new, *old, (9000, 11))[10:] == [*["counter_jumped"] * 5, None]


def test_a_resend_from_before_a_swap_is_no_second_swap():
    old = (0, '900000|{"serial":"A"}')
    new = [(60 * n, f'{n}|{{"serial":"B"}}') for n in (1, 2)]
    assert flags(old, new[0], old, new[1]) == [None, "serial_changed", None, None]


def test_a_counter_that_begins_in_a_wrong_unit_is_flagged_with_the_one_that_shows_it():
    judge = Judge(500_000)
    history = History()
    layout = b"1-0:1.8.0=Wh,1-0:2.8.0=Wh|%b"
    judge.examine(history, NOW_US - 10**6, layout % b"5000,0", NOW_US)
    finding = judge.examine(history, NOW_US, layout % b"5.001,0.008", NOW_US)
    assert finding.implausible == ("1-0:1.8.0", "1-0:2.8.0")


def test_a_clock_that_goes_back_by_years_is_never_followed():
    unset = [(900 * n - 4000 * DAY_S, 5001 + n) for n in range(5)]
    assert flags((0, 5000), *unset, (5400, 5007)) == [None, *["clock_unset"] * 5, None]


def test_a_clock_that_starts_in_2000_is_unset():
    time_us = 946_684_900 * 10**6
    assert Judge(1e6).examine(History(), time_us, ENERGY % b"5", NOW_US).status == "clock_unset"


def test_late_readings_are_held_against_the_newest():
    found = flags((600, 5000), (300, 4990), (200, 0), (100, 7000), (660, 5001))
    assert found == [None, None, "counter_dropped", "counter_jumped", None]


@pytest.mark.parametrize(
    ("time_us", "flag"),
    [(0, "clock_unset"), (NOW_US + 3600 * 10**6, "clock_ahead"), (NOW_US + 60 * 10**6, None)],
)
def test_clocks(time_us, flag):
    history = History()
    finding = Judge(1e6).examine(history, time_us, ENERGY % b"5", NOW_US)
    assert (finding and finding.status) == flag
    assert bool(history.counters) == (flag is None)


def test_a_new_serial_is_flagged_once_and_starts_afresh():
    old = '|{"serial":"A"}'
    new = '|{"serial":"B"}'
    assert flags(f"900000{old}", f"3{new}", f"4{new}") == [None, "serial_changed", None]


def test_a_status_leaves_the_values_and_serial_alone():
    data = ENERGY % b'12.50|{"serial":"A"}'
    flagged = body.unpack(0, body.with_status(data, "all_zero"))
    assert (flagged.status, flagged.serial) == ("all_zero", "A")
    assert flagged.values == body.unpack(0, data).values


@given(st.lists(st.integers(0, 8000), min_size=1, max_size=30), st.randoms(use_true_random=False))
def test_an_honest_meter_is_never_flagged_in_any_order(rises, source):
    readings = [(60 * n, 1 + total) for n, total in enumerate(itertools.accumulate(rises))]
    source.shuffle(readings)
    assert not any(flags(*readings))
