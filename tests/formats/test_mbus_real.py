"""The standard's worked examples, real meters, and pyMeterBus as a second opinion."""

import json
import re
from datetime import UTC
from decimal import Decimal
from random import Random

import meterbus
import pytest

from meter_emulator.encoders.mbus import encode_mbus
from tests.formats.meter_bus import MBUS, any_reading, only_problem, only_telegram
from tests.formats.telegrams import causes_of
from tests.support import real_data
from vsmgw.formats import capture
from vsmgw.formats.format import MeterContext, MeterKeys
from vsmgw.formats.result import Decoded
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.times import format_time

UNITS = {"m^3": "m3", "m^3/h": "m3/h", "Units for H.C.A.": None, "-": None}
# Values that the docs list as left out. libmbus takes two dates for temperatures.
LEFT_OUT = ("Manufacturer specific", "More records follow", "Reserved", "41065374.6", "40953732.3")
WITHOUT_VALUES = ("frame1.hex", "example_binary16_lvar.hex")


def cases(name):
    folder = real_data(name)
    files = json.loads((folder / "expected.json").read_text())["files"]
    assert files
    for file, expected in files.items():
        yield file, (folder / file).read_bytes(), expected


def decode_forms(texts, keys):
    """What hex texts give as a capture. Each must give the same, and so must its bytes."""
    outcomes = []
    for data in [*texts, *(bytes.fromhex(text.decode()) for text in texts)]:
        found, contents = capture.read([data], MeterContext(zone=UTC, keys=keys))
        assert found is MBUS
        decoded = Decoded()
        for part in contents:
            decoded.extend(part)
        outcomes.append(([each.reading for each in decoded.telegrams], causes_of(decoded)))
    assert outcomes == [outcomes[0]] * len(outcomes)
    return decoded


def register_of(code):
    """Its storage number, tariff and sub-unit."""
    medium, channel, quantity, kind, tariff, *period = map(int, re.split(r"[-:.*]", code))
    is_due_date_value = medium in (4, 5, 6, 8, 9) and (quantity, kind) == (1, 2)
    storage = period[0] if period else int(is_due_date_value)
    # Ids have no tariff, and the channels from 128 up only tell equal records apart.
    return storage, 0 if quantity == 96 else tariff, channel if channel < 128 else 0


def expected_register(item):
    subunit = item.get("device", item.get("subunit", 0))
    return item.get("storage", 0), item.get("tariff", 0), subunit


def is_limits_duration(code):
    return 80 <= int(code.split(".")[1]) <= 100


def test_the_worked_examples_of_oms():
    for file, text, expected in cases("wmbus-oms"):
        texts = [text]
        if "without_crcs" in expected:
            texts.append("\n".join(expected["without_crcs"]).encode())
        decoded = decode_forms(texts, MeterKeys(bytes.fromhex(expected.get("key", "00" * 16))))
        if not expected["values"]:
            assert causes_of(decoded) == ["empty"], file
            continue
        (telegram,) = decoded.telegrams
        reading = telegram.reading
        assert reading.serial == expected["id"]
        assert (telegram.counter and telegram.counter.value) == expected.get("counter")
        ours = {(str(v.value), v.unit, register_of(code)) for code, v in reading.values.items()}
        dates = {format_time(v.time_us)[:10] for v in reading.values.values() if v.time_us}
        for item in expected["values"]:
            if item["quantity"] == "date and time":
                assert format_time(reading.time_us) == item["value"] + ":00Z"
            elif item["quantity"] == "date":
                assert item["value"] in dates or not item["storage"]
            elif item["value"][0].isalpha():
                assert item["value"] in "".join(telegram.warnings)
            else:
                assert (item["value"], item["unit"], expected_register(item)) in ours, file
        profile = expected.get("compact_profile", {})
        for series in (series for name, series in profile.items() if name != "note"):
            stored = {value for value, _, (storage, _, _) in ours if storage}
            assert set(series.split()) - {"..."} <= stored


def expected_numbers(items):
    for item in items:
        is_left_out = any(word in item.values() for word in LEFT_OUT)
        is_placeholder = item.get("function") == "Value during error state"
        if item.get("agree") and not is_left_out and not is_placeholder:
            yield item


def test_real_wired_meters():
    for file, text, expected in cases("mbus-wired"):
        decoded = decode_forms([text], MeterKeys(bytes(16)))
        if file in WITHOUT_VALUES:
            assert causes_of(decoded) == ["empty"]
            continue
        (telegram,) = decoded.telegrams
        assert telegram.reading.serial == expected["id"].zfill(8)
        ours = dict(telegram.reading.values)
        for item in expected_numbers(expected["values"]):
            number = pytest.approx(Decimal(item["value"]), rel=Decimal("1e-7"), abs=Decimal("1e-6"))
            unit = UNITS.get(item["unit"], item["unit"])
            fitting = [
                code
                for code, value in ours.items()
                if value.value == number
                and register_of(code) == expected_register(item)
                # libmbus gives how long a limit was exceeded in the limit's unit.
                and (unit is None or value.unit == ("s" if is_limits_duration(code) else unit))
            ]
            # It also takes two dates that were never set for a power and a flow.
            is_unset_date = file.startswith("landis") and item["value"] == "0" and not fitting
            if not is_unset_date:
                assert fitting, (file, item)
                del ours[fitting[0]]


def test_dlms_in_long_frames_is_left_to_its_own_topic():
    data = bytes.fromhex((real_data("dlms") / "mbus_netz_noe_p1.hex").read_text())
    assert not MBUS.decoder.detect(data)
    assert "/dlms" in only_problem(data[:256]).detail


def their_numbers(data):
    values = [record.parsed_value for record in meterbus.load(data).records]
    return [float(value) for value in values if not isinstance(value, str)]


def test_pymeterbus_reads_our_frames_as_we_do():
    random = Random(7)
    compared = set()
    for _ in range(100):
        # It ignores the VIFE that corrects a scale, which whole numbers do not need.
        values = {
            code: Value(item.value.to_integral_value(), item.unit)
            for code, item in any_reading(random).values.items()
        }
        data = encode_mbus(Reading(None, values, "12345678"), UTC, link="wired")
        ours = only_telegram(data).reading.values
        assert ours == values
        assert [float(each.value) for each in ours.values()] == pytest.approx(their_numbers(data))
        compared.update(each.unit for each in ours.values())
    assert len(compared) >= 9
