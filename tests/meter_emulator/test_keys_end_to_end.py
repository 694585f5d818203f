"""Each binary format and each medium, plain and encrypted, through a real gateway."""

import json

import pytest

from tests.gateway.helpers import delivered, new_meter, quarantine, run
from tests.support import vsmgw

# An allocator begins anew in these hours.
NEW_YEAR = ("--start", "2024-12-31T21:00:00Z", "--duration", "4h", "--interval", "15m")
EARLIER = ("--start", "2024-12-31T20:00:00Z", "--count", "4", "--interval", "15m")


def add_meters(rig, tmp_path, count):
    """Every second one has a key. With five media in turn, ten meters have each combination."""
    (tmp_path / "key").write_text("0f" * 16)
    meters = [new_meter(rig) for _ in range(count)]
    for meter in meters[::2]:
        run("meter", "key", rig.root, meter["id"], "--file", tmp_path / "key")
    return meters


def emulate(rig, meters, tmp_path, *options):
    record = tmp_path / "record.jsonl"
    chosen = [word for meter in meters for word in ("--meter", meter["id"])]
    vsmgw("emulate", rig.root, *chosen, "--speed", "max", "--record", record, *options)
    return [json.loads(line) for line in record.read_text().splitlines()]


def in_order(lines):
    return sorted(lines, key=lambda line: (line["meter"], line["time"]))


def exported(rig, meters):
    names = {meter["id"] for meter in meters}
    return in_order(line for line in delivered(rig) if line["meter"] in names)


@pytest.mark.parametrize(
    "format_name",
    ["wmbus", *(pytest.param(each, marks=pytest.mark.slow) for each in ("mbus", "dlms"))],
)
def test_the_record_of_every_medium_is_the_export(shared, tmp_path, format_name):
    meters = add_meters(shared, tmp_path, 10)
    options = ("--format", format_name, "--medium", "mixed")
    recorded = emulate(shared, meters, tmp_path, *options, *NEW_YEAR)
    assert len(recorded) == 10 * 16
    assert {next(iter(line["values"]))[0] for line in recorded} == set("14678")
    for line in recorded:
        # An allocator's new year is believed once the next reading confirms it.
        if line["time"] == "2024-12-31T23:00:00Z" and "4-0:1.0.0" in line["values"]:
            line |= {"status": "counter_dropped", "implausible": ["4-0:1.0.0"]}
    assert exported(shared, meters) == in_order(recorded)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        ("--format", "p1"),
        ("--format", "wmbus"),
        ("--format", "wmbus", "--security-mode", "5"),
        ("--format", "dlms"),
    ],
    ids=" ".join,
)
def test_a_later_run_of_an_earlier_time_is_no_replay(shared, tmp_path, options):
    [meter] = add_meters(shared, tmp_path, 1)
    run("meter", "set", shared.root, meter["id"], "--radio-id", "87654321")
    recorded = emulate(shared, [meter], tmp_path, *options, *NEW_YEAR)
    recorded += emulate(shared, [meter], tmp_path, *options, *EARLIER)
    assert len(recorded) == 20
    assert all(("87654321" in line["serial"]) == ("wmbus" in options) for line in recorded)
    assert exported(shared, [meter]) == in_order(recorded)
    assert quarantine(shared, meter) == []
