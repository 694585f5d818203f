"""The messy meters do what their incidents say, and nothing else."""

import json
from decimal import Decimal
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from meter_emulator.mess import Character, MessyMeter
from meter_emulator.mess.incidents import DECK, GAS
from meter_emulator.model import Household
from meter_emulator.sources import MessySource
from meter_emulator.transmitter import Transmitter
from tests.support import vsmgw
from vsmgw.formats.format import MeterContext, MeterKeys
from vsmgw.metering.periods import DAY_US, QUARTER_US, TOLERANCE_US
from vsmgw.metering.series import EXPORTED, IMPORTED
from vsmgw.metering.times import parse_time

BERLIN = ZoneInfo("Europe/Berlin")
METER = MeterContext(zone=BERLIN)
START_US = parse_time("2025-03-01T00:00:00Z")
END_US = START_US + 60 * DAY_US
ERRATIC = Character(has_incidents=True)


def make_meter(character=ERRATIC, seed=1):
    return MessyMeter(Household(seed, "m", BERLIN), character, START_US, with_gas=True)


def first(name):
    """A meter's first incident of this kind, with the meter and its reports during it."""
    meter = make_meter()
    incident = next(each for each in meter.incidents(END_US) if each.name == name)
    times_us = range(incident.start_us, incident.end_us, QUARTER_US)
    return meter, incident, [meter.report(time_us) for time_us in times_us]


def value(reading, code=IMPORTED):
    return reading.values[code].value


def test_the_seed_fixes_the_incidents_and_every_kind_comes_up():
    def plan(seed):
        return [(each.name, each.start_us) for each in make_meter(seed=seed).incidents(END_US)]

    assert plan(1) == plan(1) != plan(2)
    assert {name for name, _ in plan(1)} == {kind.name for kind in DECK}


def test_between_incidents_a_meter_counts_its_households_energy():
    meter = make_meter()
    for before, after in pairwise(meter.incidents(END_US)):
        times_us = (before.end_us, after.start_us - 1)
        early, late = map(meter.report, times_us)
        used_early, used_late = map(meter.household.reading, times_us)
        assert (early.time_us, late.time_us) == times_us
        assert value(late) - value(early) == value(used_late) - value(used_early)


def test_wrong_clocks():
    _, frozen, reports = first("frozen_clock")
    assert {report.time_us for report in reports} == {frozen.start_us}
    assert reports[0].values != reports[-1].values
    assert all(each.time_us < parse_time("2000-01-02") for each in first("unset_clock")[2])
    _, ahead, [report] = first("stamped_ahead")
    assert (report.time_us - ahead.start_us) // DAY_US == 30
    for name in ("drifting_clock", "missed_quarters"):
        off_us = first(name)[2][-1].time_us % QUARTER_US
        assert TOLERANCE_US < off_us < QUARTER_US - TOLERANCE_US


def test_glitches_pass():
    meter, incident, reports = first("kwh_as_wh")
    assert len(reports) == 3
    assert all(value(each) * 1000 == value(meter.true_reading(each.time_us)) for each in reports)
    assert meter.report(incident.end_us) == meter.true_reading(incident.end_us)
    assert set(first("silence")[2]) == {None}
    meter = make_meter(Character(starts_badly=True))
    assert value(meter.report(START_US)) == 123
    assert value(meter.report(START_US + 1_000_000)) > 1_000_000


@pytest.mark.parametrize(
    ("name", "zeroed", "is_another"),
    [
        ("reset", {IMPORTED, EXPORTED}, False),
        ("export_reset", {EXPORTED}, False),
        ("gas_exchange", {GAS}, False),
        ("swap_to_new", {IMPORTED, EXPORTED}, True),
        ("swap_to_used", set(), True),
    ],
)
def test_changes(name, zeroed, is_another):
    meter, change, [after] = first(name)
    before = meter.true_reading(change.start_us - 1)
    assert (after.serial != before.serial) == is_another
    for code in (IMPORTED, EXPORTED):
        step = value(after, code) - value(before, code)
        if code in zeroed:
            assert value(after, code) == 0
        else:
            assert step > 10**7 if is_another else 0 <= step <= Decimal("0.1")
    assert GAS not in zeroed or value(meter.true_reading(END_US), GAS) == 0


@pytest.mark.parametrize("name", ["json", "sml", "p1"])
def test_every_report_can_be_decoded(name):
    meter = make_meter(ERRATIC._replace(has_serial=False))
    source = MessySource(meter, Transmitter(name, METER))
    for incident in meter.incidents(END_US):
        for message in source.messages(0, incident.start_us):
            assert message.readings(METER) == [meter.report(incident.start_us)]


@pytest.mark.parametrize("name", ["mbus", "wmbus", "dlms"])
@pytest.mark.parametrize("has_clock", [True, False])
def test_the_values_of_every_report_survive_a_binary_format(name, has_clock):
    character = ERRATIC._replace(has_clock=has_clock, has_serial=has_clock)
    meter = MessyMeter(Household(1, "m", BERLIN), character, START_US, with_gas=False)
    keyed = MeterContext(zone=BERLIN, keys=MeterKeys(bytes(range(16))))
    source = MessySource(meter, Transmitter(name, keyed))
    for incident in meter.incidents(END_US):
        for message in source.messages(0, incident.start_us):
            [reading] = message.readings(keyed)
            assert reading.values == meter.report(incident.start_us).values


@pytest.mark.parametrize(("name", "resends"), [("sml", True), ("p1", False)])
def test_an_untimed_meter_resends_only_what_can_be_recognised(name, resends):
    source = MessySource(
        make_meter(Character(has_clock=False, resends=True)), Transmitter(name, METER)
    )
    times_us = range(START_US, START_US + 20 * QUARTER_US, QUARTER_US)
    messages = [each for time_us in times_us for each in source.messages(0, time_us)]
    assert {each.readings(METER)[0].time_us for each in messages} == {None}
    assert len(set(messages)) == 20
    assert (len(messages) > 20) == resends


def test_the_command(make_rig, tmp_path):
    rig = make_rig(gateways=7).start("gateway")
    record = tmp_path / "record.jsonl"
    options = ["--count", 3, "--interval", "15m", "--speed", "max", "--format", "mixed"]
    vsmgw("emulate", rig.root, "--messy", *options, "--record", record)
    lines = [json.loads(line) for line in record.read_text().splitlines()]
    first_lines = {line["meter"]: line for line in reversed(lines)}
    assert first_lines["m-00001"]["values"][IMPORTED]["value"] == "123"
    assert "serial" not in first_lines["m-00001"]
    assert first_lines["m-00005"]["time"] is first_lines["m-00006"]["time"] is None
    assert "m-00007" not in first_lines
