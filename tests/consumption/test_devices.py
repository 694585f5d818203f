"""Reports and a household's charts agree where devices or registers change. True use is 400 W."""

from decimal import Decimal

import pytest
from click.testing import CliRunner

from tests.consumption.helpers import IMPORT, Flat, at, reading, steady_wh, use_of
from vsmgw.cli import cli
from vsmgw.consumption.notes import REGISTERS_APART
from vsmgw.metering import body, consumption
from vsmgw.metering.continuity import PowerLimits
from vsmgw.metering.periods import HOUR_US, MINUTE_US, QUARTER_US
from vsmgw.metering.reading import Value
from vsmgw.metering.series import QuarterValue
from vsmgw.metering.swaps import Swap

DAYS = ("2026-01-10", "2026-01-13")
TIMES_US = range(at("2026-01-09"), at("2026-01-14"), QUARTER_US)
SWAP_US = at("2026-01-10T12:07")
WHOLE = (28_800, "measured")
HIGH = "1-0:1.8.1"
LOW = "1-0:1.8.2"
HEAT = "6-0:1.0.0"


def new_wh(time_us):
    return steady_wh(time_us) - steady_wh(SWAP_US) + 200_000


def swap(closing_off=0, opening_off=0):
    closing = Value(steady_wh(SWAP_US) + closing_off, "Wh")
    opening = Value(new_wh(SWAP_US) + opening_off, "Wh")
    return Swap(SWAP_US, {IMPORT: closing}, {IMPORT: opening})


def swapped(old, new):
    return [
        reading(each, old(steady_wh(each)) if each < SWAP_US else new(new_wh(each)))
        for each in TIMES_US
    ]


def total(wh):
    return {IMPORT: wh}


def registers(wh):
    return {HIGH: wh - 7000, LOW: 7000}


def charted(readings, swaps=(), code=IMPORT):
    """By the lines that TAF2 uses too."""
    values = [QuarterValue(each.time_us, each.time_us, body.pack(each)) for each in readings]
    chart = consumption.chart(values, list(map(at, DAYS)), PowerLimits(5e5, 7e4), code, swaps)
    if chart["used"] is None:
        return None, "missing"
    return Decimal(chart["used"]), "measured" if chart["exact"] else "incomplete"


def reported(site, readings, swaps=(), code=IMPORT):
    (use,) = Flat(site, readings, swaps=list(swaps)).uses(*DAYS, "month", code=code)
    return use


@pytest.mark.parametrize(
    ("gap_hours", "entered"),
    [((1, 30), swap(closing_off=100_000)), ((11, 1), swap(opening_off=-150_000))],
)
def test_a_gap_on_one_side_of_a_swap_hides_no_typo_on_the_other(site, gap_hours, entered):
    before_h, after_h = gap_hours
    gap_us = range(SWAP_US - before_h * HOUR_US, SWAP_US + after_h * HOUR_US)
    readings = [each for each in swapped(total, total) if each.time_us not in gap_us]
    for value, quality in (charted(readings, [entered]), reported(site, readings, [entered])):
        assert quality == "incomplete"
        assert value < 28_800


def test_a_long_gap_beside_true_values_loses_nothing(site):
    gap_us = range(SWAP_US - HOUR_US, SWAP_US + 30 * HOUR_US)
    readings = [each for each in swapped(total, total) if each.time_us not in gap_us]
    assert charted(readings, [swap()]) == reported(site, readings, [swap()]) == WHOLE


@pytest.mark.parametrize(("off_wh", "warns"), [(0, False), (1000, False), (9000, True)])
def test_a_closing_value_that_is_high_for_its_few_minutes_gets_a_warning(site, off_wh, warns):
    flat = Flat(site, swapped(total, total))
    values = ["--closing", f"{steady_wh(SWAP_US) + off_wh}Wh", "--opening", "200000Wh"]
    command = ["meter", "replace", str(site.root), flat.meter, "--at", "2026-01-10T12:07"]
    result = CliRunner().invoke(cli, command + values)
    assert result.exit_code == 0
    assert ("in 7 min, which is unusually much" in result.stderr) == warns


@pytest.mark.parametrize(("old", "new"), [(total, registers), (registers, total)])
def test_only_one_of_the_devices_may_send_a_total(site, old, new):
    readings = swapped(old, new)
    assert charted(readings, [swap()]) == reported(site, readings, [swap()]) == WHOLE


def in_wh(wh):
    return {HEAT: Value(wh, "Wh")}


def in_j(wh):
    return {HEAT: Value(3600 * wh, "J")}


@pytest.mark.parametrize(("old", "new"), [(in_wh, in_j), (in_j, in_wh)])
def test_heat_in_wh_and_in_j_adds_up(site, old, new):
    readings = swapped(old, new)
    entered = [Swap(SWAP_US, old(steady_wh(SWAP_US)), new(new_wh(SWAP_US)))]
    whole = (3600 * 28_800, "measured")
    assert charted(readings, entered, HEAT) == reported(site, readings, entered, HEAT) == whole
    without_step = (3600 * 28_700, "incomplete")
    assert charted(readings, (), HEAT) == reported(site, readings, (), HEAT) == without_step


def with_newcomer(since_us, first_wh, high_wh=steady_wh):
    """From this time on, 1.8.2 is sent too, and counts the use."""
    readings = []
    for time_us in TIMES_US:
        values = {HIGH: high_wh(min(time_us, since_us))}
        if time_us >= since_us:
            values[LOW] = first_wh + steady_wh(time_us) - steady_wh(since_us)
        readings.append(reading(time_us, values))
    return readings


@pytest.mark.parametrize(
    ("since", "first_wh", "expected"),
    [
        ("2026-01-13T12:00", 7000, WHOLE),
        ("2026-01-11T12:00", 0, WHOLE),
        ("2026-01-11T12:00", 7000, (28_700, "incomplete")),
    ],
)
def test_a_register_that_appears_later_leaves_the_total_before_it(site, since, first_wh, expected):
    readings = with_newcomer(at(since), first_wh)
    assert charted(readings) == reported(site, readings) == expected


def test_no_total_is_told_of_a_time_in_which_an_unsent_register_may_have_run(site):
    def high_wh(time_us):
        return steady_wh(min(time_us, at("2026-01-12T22:00")))

    readings = with_newcomer(at("2026-01-13T06:00"), 7000, high_wh)
    assert charted(readings) == reported(site, readings) == (None, "missing")


def test_a_meter_that_sends_only_its_active_register_gets_a_note(site):
    readings = [
        reading(each, {HIGH if each < SWAP_US - 7 * MINUTE_US else LOW: steady_wh(each)})
        for each in TIMES_US
    ]
    rows = Flat(site, readings).rows("2026-01-09", "2026-01-12", "day", "--obis", IMPORT)
    assert [(*use_of(row), row["note"]) for row in rows] == [
        (9600, "measured", None),
        (4700, "incomplete", f"its end is unknown, {REGISTERS_APART}"),
        (None, "missing", REGISTERS_APART),
    ]
