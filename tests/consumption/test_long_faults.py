"""Faults that last for days, and honest meters that look like them. October has 298,000 Wh."""

from decimal import Decimal

import pytest

from tests.consumption.helpers import IMPORT, Flat, at, reading, steady_wh
from tests.gateway.helpers import run
from vsmgw.metering.periods import DAY_US, HOUR_US, QUARTER_US
from vsmgw.metering.reading import Value

OCTOBER = ("2025-10-01", "2025-11-01", "month")
NOVEMBER_US = at("2025-11-01")
STUCK_US = at("2025-10-20")
WATER = "8-0:1.0.0"


def hours(start="2025-09-24", end="2025-11-09", every_us=HOUR_US):
    return range(at(start), at(end), every_us)


def flat_showing(site, shown, times_us=None):
    return Flat(site, [reading(each, {IMPORT: shown(each)}) for each in times_us or hours()])


def stuck_until(end, start_us=STUCK_US):
    end_us = at(end)
    return lambda time_us: steady_wh(start_us if start_us <= time_us < end_us else time_us)


def water(site, litres):
    values = ((each, Value(Decimal(litres(each)) / 1000, "m3")) for each in hours())
    return Flat(site, [reading(each, {WATER: value}) for each, value in values])


def test_a_standstill_that_ends_in_a_catch_up_is_a_gap(site):
    flat = flat_showing(site, stuck_until("2025-11-01T20:00"))
    assert flat.uses(*OCTOBER) == [(182_400, "incomplete")]
    note = "its end is unknown, the counter was stuck and then caught up"
    assert flat.rows(*OCTOBER)[0]["note"] == note
    assert flat.uses("2025-11-01", "2025-11-03", "month") == [(11_200, "incomplete")]
    assert flat.uses("2025-10-30", "2025-10-31") == [(None, "missing")]


@pytest.mark.parametrize(
    ("end", "every_us"),
    [("2025-10-21T16:00", HOUR_US), ("2025-10-31", HOUR_US), ("2025-10-23", QUARTER_US // 3)],
)
def test_a_month_that_holds_the_standstill_loses_nothing(site, end, every_us):
    times_us = sorted({*hours(), *hours("2025-10-22", "2025-10-24", every_us)})
    flat = flat_showing(site, stuck_until(end), times_us)
    assert flat.uses(*OCTOBER) == [(298_000, "measured")]
    assert flat.uses("2025-10-20", "2025-10-22")[0] == (None, "missing")


def test_a_stuck_water_meter_is_known_by_its_own_habits(site):
    shown = stuck_until("2025-11-01T20:00")
    flat = water(site, lambda time_us: shown(time_us) / 80)
    assert flat.uses(*OCTOBER, code=WATER) == [(Decimal("2.28"), "incomplete")]


def test_a_jump_after_a_standstill_is_no_energy_unless_the_meter_uses_as_much(site):
    stuck = stuck_until("2025-10-25")
    flat = flat_showing(site, lambda t: stuck(t) + (400_000 if t >= at("2025-10-25") else 0))
    assert flat.uses(*OCTOBER) == [(250_000, "incomplete")]


@pytest.mark.parametrize("first_hour_wh", [400, 3000])
def test_a_holiday_is_measured(site, first_hour_wh):
    back_us = at("2025-11-01T20:00")

    def shown(time_us):
        if time_us < back_us:
            return steady_wh(min(time_us, STUCK_US))
        return steady_wh(STUCK_US + time_us - back_us) + first_hour_wh

    (row,) = flat_showing(site, shown).rows(*OCTOBER)
    assert (Decimal(row["value"]), row["quality"], row["note"]) == (182_400, "measured", None)


def test_a_wallbox_that_charges_every_few_days_is_measured(site):
    flat = flat_showing(site, lambda t: 10**6 + 11_000 * ((t - at("2025-09-01")) // (3 * DAY_US)))
    assert {quality for _, quality in flat.uses("2025-10-01", "2025-11-01")} == {"measured"}


@pytest.mark.parametrize(
    ("last_h", "silent_h"), [(2, 0), (0, 30), (0, 72), (0, 74), (2, 71), (40, 0)]
)
def test_a_step_that_a_later_fall_takes_back_is_not_billed(site, last_h, silent_h):
    last_us = NOVEMBER_US + last_h * HOUR_US
    flat = flat_showing(
        site,
        lambda t: steady_wh(t) + (30_000 if NOVEMBER_US - HOUR_US <= t <= last_us else 0),
        [each for each in hours() if not last_us < each < last_us + silent_h * HOUR_US],
    )
    ((value, quality),) = flat.uses(*OCTOBER)
    assert quality == "incomplete"
    # The last hour is known if its false values are kept, as a stretch of their own.
    assert value in (297_200, 297_600)


def rescaled(factor, start, end="2026-01-01"):
    span_us = range(at(start), at(end))
    return lambda time_us: steady_wh(time_us) * Decimal(factor if time_us in span_us else 1)


@pytest.mark.parametrize("factor", ["10", "0.1", "100"])
def test_a_stretch_with_another_scale_is_not_billed(site, factor):
    flat = flat_showing(site, rescaled(factor, "2025-09-30", "2025-11-02"))
    assert flat.uses(*OCTOBER) == [(None, "missing")]
    (day,) = flat.rows("2025-10-15", "2025-10-16")
    assert day["note"] == "no usable reading, the counter had another scale"
    run("meter", "reset-baseline", str(site.root), flat.meter)
    assert flat.uses("2025-10-15", "2025-10-16") == [(None, "missing")]
    assert flat.uses("2025-11-05", "2025-11-06") == [(9600, "measured")]


def test_a_reset_to_a_hundredth_of_a_young_count_is_no_change_of_scale(site):
    def shown(time_us):
        zero_us = STUCK_US if time_us > STUCK_US else STUCK_US - 300 * HOUR_US
        return steady_wh(time_us) - steady_wh(zero_us)

    flat = flat_showing(site, shown, hours("2025-10-10"))
    assert flat.uses("2025-10-21", "2025-10-22") == [(9600, "measured")]


def test_a_new_scale_is_billed_once_it_is_confirmed(site):
    flat = flat_showing(site, rescaled("10", "2025-09-26"))
    (row,) = flat.rows(*OCTOBER)
    assert row["quality"] == "missing"
    assert "vsmgw meter reset-baseline" in row["note"]
    run("meter", "reset-baseline", str(site.root), flat.meter)
    assert flat.uses(*OCTOBER) == [(2_980_000, "measured")]


@pytest.mark.parametrize(("power_w", "has_note"), [(400, True), (0, False), (-900, False)])
def test_a_counter_that_stands_while_power_is_drawn_has_a_note(site, power_w, has_note):
    shown = stuck_until("2026-01-01")
    power = Value(Decimal(power_w), "W")
    readings = [reading(each, {IMPORT: shown(each), "1-0:16.7.0": power}) for each in hours()]
    (row,) = Flat(site, readings).rows(*OCTOBER)
    assert (row["note"] == "the counter stands still although power is drawn") is has_note


@pytest.mark.parametrize(("false_wh", "has_note"), [(400_000, True), (0, False)])
def test_a_step_far_beyond_the_others_has_a_note(site, false_wh, has_note):
    flat = flat_showing(
        site,
        lambda time_us: steady_wh(time_us) + (false_wh if time_us > STUCK_US else 0),
        [each for each in hours() if abs(each - STUCK_US) >= DAY_US],
    )
    (row,) = flat.rows(*OCTOBER)
    assert (row["note"] == "one step is over ten times as large as any other") is has_note
