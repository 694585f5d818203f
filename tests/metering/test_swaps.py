"""The use across a swap, and counters as a fitter types them."""

import random
from contextlib import suppress
from decimal import Decimal

import pytest

from vsmgw.metering import continuity, series, swap_baselines, swaps
from vsmgw.metering.continuity import PowerLimits
from vsmgw.metering.history import History
from vsmgw.metering.periods import MINUTE_US, QUARTER_US
from vsmgw.metering.plausibility import Judge
from vsmgw.metering.reading import Value
from vsmgw.metering.series import IMPORTED, Point
from vsmgw.metering.swaps import Swap
from vsmgw.metering.typed_counters import parse_counter

LIMITS = PowerLimits(1e6, 3e4)
START_US = 1_700_000_100_000_000


def wh(**by_register):
    return {f"1-0:1.8.{key[1:]}": Value(Decimal(n), "Wh") for key, n in by_register.items()}


def used(line, entered):
    checked = continuity.checked(swaps.joined(line, IMPORTED, entered, LIMITS), LIMITS)
    return [amount for _, _, amount in series.steps(checked)]


def line_of(*values):
    return [
        Point(n * QUARTER_US, n * QUARTER_US, Decimal(value), "Wh", None)
        for n, value in enumerate(values)
    ]


@pytest.mark.parametrize("seed", range(100))
def test_entered_swaps_lose_no_energy(seed):
    """With gaps, a fitter's time that is off, and the intake's marks of a restart."""
    rng = random.Random(seed)
    has_serials = rng.random() < 0.5
    counts = rng.sample(range(0, 10**7, 10**5), 3)
    count = counts.pop()
    true_wh = 0
    line = []
    entered = []
    for quarter in range(80):
        at_us = quarter * QUARTER_US
        if quarter in (0, 79) or rng.random() < 0.8:
            serial = str(len(entered)) if has_serials else None
            line.append(Point(at_us, at_us, Decimal(count), "Wh", serial))
        if quarter == 79:
            break
        step = rng.randrange(300)
        true_wh += step
        count += step
        if quarter in (20, 55):
            opening = counts.pop()
            noted_us = at_us + rng.randrange(-40, 50) * MINUTE_US
            entered.append(Swap(noted_us, wh(r0=count), wh(r0=opening)))
            count = opening
    for index in range(1, len(line)):
        if abs(line[index].value - line[index - 1].value) > 10**4:
            line[index] = line[index]._replace(follows_restart=rng.random() < 0.5)
    assert sum(used(line, entered)) == true_wh
    assert None in used(line, [])


@pytest.mark.parametrize(
    ("closing", "opening", "step"),
    [
        (wh(r0=1150), wh(r0=1160), 90),
        (wh(r1=1000, r2=150), wh(r0=1160), 90),
        (wh(r0=1099), wh(r0=1160), None),
        (wh(r0=1150), wh(r0=1201), None),
        ({}, {}, None),
    ],
)
def test_a_swap_that_does_not_fit_is_a_gap_even_if_the_counts_are_near(closing, opening, step):
    entered = [Swap(QUARTER_US + 1, closing, opening)]
    assert used(line_of(1000, 1100, 1200, 1300), entered) == [100, step, 100]


def test_two_swaps_between_two_readings():
    entered = [Swap(5, wh(r0=1010), wh(r0=0)), Swap(9, wh(r0=7), wh(r0=500))]
    assert used(line_of(1000, 503, 603), entered) == [20, 100]


@pytest.mark.parametrize("noted_minute", [0, 2, 3])
def test_the_baseline_moves_with_the_new_devices_first_reading(noted_minute):
    swap = Swap(START_US + noted_minute * MINUTE_US, wh(r0=900_025), wh(r0=900))

    def statuses(entered):
        history = History()
        found = []
        for minute, value in enumerate([900_000, 900_010, 900_020, 905, 915, 10**9], 0):
            time_us = START_US + minute * MINUTE_US
            data = b"1-0:1.8.0=Wh|%d" % value
            if entered and minute:
                swap_baselines.follow(history, entered, time_us, data)
            finding = Judge(1e6).examine(history, time_us, data, time_us)
            found.append(finding and finding.status)
        return found

    assert statuses(swap) == [None] * 5 + ["counter_jumped"]
    assert statuses(None)[3] == "counter_dropped"


@pytest.mark.parametrize(
    ("text", "code", "value", "unit"),
    [
        ("12345,6kWh", IMPORTED, "12345600", "Wh"),
        (" 12.345,678 kwh", IMPORTED, "12345678", "Wh"),
        ("12,345.678kWh", IMPORTED, "12345678", "Wh"),
        ("1.234.567Wh", IMPORTED, "1234567", "Wh"),
        ("12\u00a0345 kWh", IMPORTED, "12345000", "Wh"),
        ("0,123kWh", IMPORTED, "123", "Wh"),
        ("0", IMPORTED, "0", "Wh"),
        ("2.8.0=1.2340kWh", "1-0:2.8.0", "1234.0", "Wh"),
        ("7-0:3.0.0=00412,375", "7-0:3.0.0", "412.375", "m3"),
        ("8-0:1.0.0=1500 l", "8-0:1.0.0", "1.500", "m3"),
        ("8-0:1.0.0=15 m3", "8-0:1.0.0", "15", "m3"),
        ("6-0:1.0.0=2,5GJ", "6-0:1.0.0", "2500000000", "J"),
        ("4-0:1.0.0=812", "4-0:1.0.0", "812", None),
    ],
)
def test_numbers_as_a_fitter_types_them(text, code, value, unit):
    typed = parse_counter(text, IMPORTED, {})
    assert (typed.code, format(typed.value.value, "f"), typed.value.unit) == (code, value, unit)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1.234kWh", "write 1234 or 1.2340"),
        ("412,375m3", "write 412375 or 412,3750"),
        ("12345", "give the unit"),
        ("6-0:1.0.0=0", "give the unit"),
        ("5m3", "not counted in m3"),
        ("5kW", "not counted in kW"),
        ("1-0:16.7.0=5W", "not a counter"),
        ("1,2,3kWh", "not a number"),
        ("-5kWh", "is not like"),
        ("1e9", "not a known unit"),
        ("9" * 40 + "kWh", "digits"),
    ],
)
def test_what_is_unclear_is_refused(text, words):
    with pytest.raises(ValueError, match=words):
        parse_counter(text, IMPORTED, {})


def test_any_text_gives_a_counter_or_a_value_error():
    rng = random.Random(1)
    pieces = [*"0123456789.,' =-:\n²", "kWh", "m3", "1.8.0=", "7-0:3.0.0="]
    accepted = 0
    for _ in range(3000):
        with suppress(ValueError):
            typed = parse_counter("".join(rng.choices(pieces, k=rng.randrange(7))), IMPORTED, {})
            assert typed.value.value >= 0
            accepted += 1
    assert accepted > 20
