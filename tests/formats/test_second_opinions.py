"""Other people's decoders read what our encoders write, and agree with our decoders."""

from decimal import Decimal

import pytest
from dsmr_parser import telegram_specifications as versions
from dsmr_parser.parsers import TelegramParser
from hypothesis import given, settings
from hypothesis import strategies as st
from sml import SmlBase

from meter_emulator.encoders import encode_p1, encode_sml
from tests.formats.samples import SAMPLES
from tests.formats.telegrams import BERLIN, decode_p1, decode_sml, readings, readings_of
from tests.support import real_data
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.times import to_us


def assert_pysml_agrees(frame, reading):
    _, messages = SmlBase.find_frame(frame)
    theirs = {
        entry["objName"].removesuffix("*255"): entry["value"]
        for message in messages
        for entry in message["messageBody"].get("valList", [])
        if type(entry.get("value")) in (int, float)
    }
    ours = {code: float(item.value) for code, item in reading.values.items()}
    assert ours == pytest.approx(theirs, rel=1e-12)


@settings(max_examples=20)
@given(readings())
def test_pysml_reads_our_frames(reading):
    reading.serial = "1XMP0000012345"
    assert_pysml_agrees(encode_sml(reading), reading)


def test_pysml_agrees_on_our_sample():
    (telegram, *_) = decode_sml(SAMPLES["sml-fnn-basic"].data).telegrams
    assert_pysml_agrees(telegram.frame, telegram.reading)


def test_pysml_agrees_on_real_meters():
    paths = sorted(real_data("sml").glob("*.bin"))
    found = [last for p in paths for last in decode_sml(p.read_bytes()).telegrams[-1:]]
    assert found
    for telegram in found:
        assert_pysml_agrees(telegram.frame, telegram.reading)


@settings(max_examples=20)
@given(st.integers(0, 10**9), st.integers(0, 10**8), st.integers(10**9, 2 * 10**9))
def test_dsmr_parser_reads_our_telegrams(energy_wh, gas_l, seconds):
    gas = Value(Decimal(gas_l).scaleb(-3), "m3", (seconds - 300) * 10**6)
    values = {"1-0:1.8.1": Value(Decimal(energy_wh), "Wh"), "0-1:24.2.1": gas}
    data = encode_p1(Reading(seconds * 10**6, values), BERLIN)
    theirs = TelegramParser(versions.V5).parse(data.decode(), throw_ex=True)
    assert theirs.ELECTRICITY_USED_TARIFF_1.value * 1000 == energy_wh
    assert to_us(theirs.P1_MESSAGE_TIMESTAMP.value) == seconds * 10**6
    their_gas = theirs.get_mbus_device_by_channel(1).MBUS_METER_READING
    assert Value(their_gas.value, their_gas.unit, to_us(their_gas.datetime)) == gas


@pytest.mark.parametrize(
    ("name", "version", "channel"),
    [
        ("v5.txt", versions.V5, 1),
        ("v5_two_mbus.txt", versions.V5, 2),
        ("fluvius_v171.txt", versions.BELGIUM_FLUVIUS, 2),
    ],
)
def test_dsmr_parser_agrees_on_real_meters(name, version, channel):
    assert_dsmr_parser_agrees((real_data("p1") / name).read_bytes(), version, channel)


def test_dsmr_parser_agrees_on_our_sample():
    assert_dsmr_parser_agrees(SAMPLES["p1-dsmr5"].data, versions.V5, 1)


def assert_dsmr_parser_agrees(data, version, channel):
    theirs = TelegramParser(version).parse(data.decode())
    (ours,) = readings_of(decode_p1(data))
    assert ours.time_us == to_us(theirs.P1_MESSAGE_TIMESTAMP.value)
    assert ours.values["1-0:1.8.2"].value == theirs.ELECTRICITY_USED_TARIFF_2.value * 1000
    item = theirs.get_mbus_device_by_channel(channel).MBUS_METER_READING
    assert ours.values[f"0-{channel}:24.2.1"] == Value(item.value, "m3", to_us(item.datetime))
