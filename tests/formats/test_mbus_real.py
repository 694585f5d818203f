"""The standard's worked examples, real meters, and pyMeterBus as a second opinion."""

import json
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


def is_stored(code):
    return "*" in code or (code[0] in "45689" and ":1.2." in code)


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
        ours = {(str(v.value), v.unit, is_stored(code)) for code, v in reading.values.items()}
        dates = {format_time(v.time_us)[:10] for v in reading.values.values() if v.time_us}
        for item in expected["values"]:
            if item["quantity"] == "date and time":
                assert format_time(reading.time_us) == item["value"] + ":00Z"
            elif item["quantity"] == "date":
                assert item["value"] in dates or not item["storage"]
            elif item["value"][0].isalpha():
                assert item["value"] in "".join(telegram.warnings)
            else:
                assert (item["value"], item["unit"], bool(item["storage"])) in ours, file
        profile = expected.get("compact_profile", {})
        for series in (series for name, series in profile.items() if name != "note"):
            stored = {value for value, _, is_past in ours if is_past}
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
                and is_stored(code) == bool(item.get("storage"))
                # libmbus gives how long a limit was exceeded in the limit's unit.
                and (unit is None or value.unit in (unit, "s"))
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
