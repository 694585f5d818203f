"""Periods, interpolation and gaps, for a meter that counts truly."""

from decimal import Decimal
from random import Random

import pytest

from tests.consumption.helpers import IMPORT, Flat, at, reading, steady
from vsmgw.metering.media import Medium
from vsmgw.metering.periods import HOUR_US, MINUTE_US
from vsmgw.metering.reading import Value
from vsmgw.site.provisioning import provision

MEASURED_DAY = (9600, "measured")
MISSING = (None, "missing")


def test_days_are_local_and_have_23_or_25_hours(site):
    flat = Flat(site, steady("2026-03-28", "2026-03-31") + steady("2026-10-24", "2026-10-27"))
    assert flat.uses("2026-03-28", "2026-03-31") == [MEASURED_DAY, (9200, "measured"), MEASURED_DAY]
    assert flat.uses("2026-10-25", "2026-10-26") == [(10_000, "measured")]
    hours = flat.rows("2026-10-25", "2026-10-26", "hour")
    assert len(hours) == 25
    assert [(row["from"], row["local_from"]) for row in hours[2:4]] == [
        ("2026-10-25T00:00:00Z", "2026-10-25 02:00:00"),
        ("2026-10-25T01:00:00Z", "2026-10-25 02:00:00"),
    ]


@pytest.mark.parametrize(
    ("every_s", "late_s"), [(60, 25), (300, 140), (900, 437), (3600, 10), (3600, 55), (10, 3)]
)
def test_readings_off_the_grid_are_interpolated(site, every_s, late_s):
    flat = Flat(site, steady("2026-01-09T22:00", "2026-01-11T02:00", every_s, late_s))
    ((value, quality),) = flat.uses("2026-01-10", "2026-01-11")
    assert value == pytest.approx(9600, abs=Decimal("0.1"))
    assert quality == ("measured" if late_s <= 9 else "interpolated")


def test_the_parts_sum_to_the_whole_exactly(site):
    random = Random(1)
    readings = []
    wh = Decimal("1000.001")
    time_us = at("2026-09-30T20:00")
    while time_us < at("2026-11-01T04:00"):
        time_us += random.randrange(MINUTE_US, 40 * MINUTE_US)
        wh += Decimal(random.randrange(200_000)).scaleb(-3)
        readings.append(reading(time_us, {IMPORT: wh}))
    flat = Flat(site, readings)
    sums = set()
    for by, count in {"15m": 2980, "hour": 745, "day": 31, "month": 1}.items():
        uses = flat.uses("2026-10-01", "2026-11-01", by, "--max-error", "1")
        assert len(uses) == count
        assert {quality for _, quality in uses} <= {"measured", "interpolated"}
        sums.add(sum(value for value, _ in uses))
    assert len(sums) == 1


def test_a_long_report_is_the_sum_of_its_months(site):
    flat = Flat(site, steady("2026-01-01", "2026-08-01", every_s=3600))
    hours = (744, 672, 743, 720, 744, 720, 744)
    assert flat.uses("2026-01-01", "2026-08-01", "month") == [(400 * n, "measured") for n in hours]


def test_a_gap_inside_a_period_loses_nothing(site):
    flat = Flat(
        site, steady("2026-01-10", "2026-01-10T08:00") + steady("2026-01-10T20:00", "2026-01-11")
    )
    assert flat.uses("2026-01-10", "2026-01-11") == [MEASURED_DAY]
    hours = flat.uses("2026-01-10", "2026-01-11", "hour")
    assert hours == [(400, "measured")] * 8 + [MISSING] * 12 + [(400, "measured")] * 4


def test_a_gap_across_a_boundary_counts_on_neither_side(site):
    flat = Flat(
        site, steady("2026-01-10", "2026-01-10T23:00") + steady("2026-01-11T01:00", "2026-01-12")
    )
    rows = flat.rows("2026-01-09", "2026-01-12")
    assert [(row["value"], row["quality"], row["note"]) for row in rows] == [
        (None, "missing", "no usable reading"),
        ("9200.0", "incomplete", "its end is unknown"),
        ("9200.0", "incomplete", "its start is unknown"),
    ]
    bridged = flat.uses("2026-01-10", "2026-01-12", "day", "--max-gap", "2h")
    assert bridged == [(9600, "interpolated")] * 2


def test_a_month_is_incomplete_if_interpolation_may_be_too_far_off(site):
    readings = steady("2026-01-31", "2026-03-02", late_s=450)
    for each in readings:
        # A car is charged from the last reading of February on.
        if each.time_us > at("2026-03-01"):
            each.values[IMPORT] = Value(each.values[IMPORT].value + 2000, "Wh")
    flat = Flat(site, readings)
    (row,) = flat.rows("2026-02-01", "2026-03-01", "month")
    assert (row["value"], row["quality"]) == ("269800.0", "incomplete")
    assert row["note"] == "interpolation may be off by 0.408 %"
    relaxed = flat.uses("2026-02-01", "2026-03-01", "month", "--max-error", "0.5")
    assert relaxed == [(269_800, "interpolated")]


def test_hourly_counters_that_come_a_little_late_make_a_complete_month(site):
    flat = Flat(site, steady("2026-01-31", "2026-03-02", every_s=3600, late_s=55))
    assert flat.uses("2026-02-01", "2026-03-01", "month") == [(268_800, "interpolated")]


def test_a_water_meter_may_send_once_a_day(site):
    times_us = range(at("2026-01-08T06:00"), at("2026-01-13"), 24 * HOUR_US)
    readings = [
        reading(time_us, {"8-0:1.0.0": Value(Decimal("0.120") * day, "m3")})
        for day, time_us in enumerate(times_us, 100)
    ]
    (row,) = Flat(site, readings).rows("2026-01-10", "2026-01-11")
    shown = [row[key] for key in ("value", "unit", "quality", "medium")]
    assert shown == ["0.120", "m3", "interpolated", "water"]


def test_rows_are_split_where_the_tenant_changes(site):
    flat = Flat(site, steady("2026-01-10", "2026-01-12", every_s=60))
    flat.set_gateway(tenant_changes_us=[at("2025-05-01"), at("2026-01-10T12:09"), at("2026-01-11")])
    rows = flat.rows("2026-01-10", "2026-01-12")
    assert [(row["tenant"], row["value"], row["quality"]) for row in rows] == [
        (2, "4860.0", "measured"),
        (3, "4740.0", "measured"),
        (4, "9600.0", "measured"),
    ]


def test_erased_time_is_missing_even_if_its_readings_come_back(site):
    flat = Flat(site, steady("2026-01-09", "2026-01-13", late_s=100))
    flat.set_gateway(erased_before_us=at("2026-01-11T12:00"))
    rows = flat.rows("2026-01-10", "2026-01-12")
    assert [(row["value"], row["quality"], row["note"]) for row in rows] == [
        (None, "missing", "erased"),
        ("4800.0", "incomplete", "its start is erased"),
    ]
    assert flat.uses("2026-01-11T12:00", "2026-01-12") == [(4800, "interpolated")]
    assert flat.uses("2025-01-01", "2025-01-02") == [MISSING]


@pytest.mark.parametrize(
    ("medium", "code", "unit"), [(None, IMPORT, "Wh"), (Medium.GAS, "7-0:3.0.0", "m3")]
)
def test_a_meter_that_never_sent_has_rows(site, medium, code, unit):
    rows = Flat(site, medium=medium).rows("2026-01-10", "2026-01-12")
    shown = [(row["obis"], row["unit"], row["value"], row["quality"]) for row in rows]
    assert shown == [(code, unit, None, "missing")] * 2


def test_a_meter_that_has_fallen_silent_keeps_its_counter(site):
    heat = reading(at("2025-01-01"), {"6-0:1.0.0": Value(Decimal(5), "J")})
    (row,) = Flat(site, [heat]).rows("2026-01-10", "2026-01-11")
    assert (row["obis"], row["unit"], row["quality"]) == ("6-0:1.0.0", "J", "missing")


def test_a_revoked_meter_has_rows_only_where_it_has_readings(site):
    flat = Flat(site, steady("2026-01-10", "2026-01-11"))
    with provision(site) as provisioner:
        provisioner.revoke_meter(flat.meter)
    assert flat.uses("2026-01-10", "2026-01-12") == [MEASURED_DAY, MISSING]
    assert flat.rows("2026-02-01", "2026-02-02") == []


def test_late_readings_show_in_the_next_report(site):
    flat = Flat(site, steady("2026-01-10T12:00", "2026-01-11"))
    assert flat.uses("2026-01-10", "2026-01-11") == [(4800, "incomplete")]
    flat.store(steady("2026-01-10", "2026-01-10T11:45"))
    assert flat.uses("2026-01-10", "2026-01-11") == [MEASURED_DAY]


def test_only_the_first_reading_of_a_frozen_clock_stands_for_its_time(site):
    readings = steady("2026-01-10", "2026-01-10T02:00")
    # As the gateway stores them: a microsecond apart.
    readings[3].time_us = readings[2].time_us + 1
    readings[4].time_us = readings[2].time_us + 2
    hours = Flat(site, readings).uses("2026-01-10", "2026-01-10T02:00", "hour")
    assert hours == [(400, "interpolated")] * 2
