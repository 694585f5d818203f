"""What a P1 telegram's lines and times mean."""

from zoneinfo import ZoneInfo

import pytest

from meter_emulator.encoders.p1 import telegram
from tests.formats.telegrams import BERLIN, assert_storable, decode_p1, shown
from vsmgw.formats.format import MeterContext
from vsmgw.formats.p1 import framing
from vsmgw.metering.reading import to_json

ENERGY = "1-0:1.8.1(000512.250*kWh)"


def read(*lines, zone=BERLIN):
    decoded = decode_p1(telegram(lines), zone)
    assert_storable(decoded)
    (found,) = decoded.telegrams
    return found


@pytest.mark.parametrize(
    ("line", "code", "expected"),
    [
        ("1-0:1.8.0*255(00032549.5061662*kWh)", "1-0:1.8.0", "32549506.1662 Wh"),
        ("1-0:3.8.0(000747.000*kVArh)", "1-0:3.8.0", "747000 varh"),
        ("1-0:16.7.0(-000.046*kW)", "1-0:16.7.0", "-46 W"),
        ("32.7(230.1*V)", "1-0:32.7.0", "230.1 V"),
        ("1.8.0&02(12.5 kWh)", "1-0:1.8.0*2", "12500 Wh"),
        ("0-0:96.14.0(0002)", "0-0:96.14.0", "2"),
        ("1-1:31.4.0(040*A)(-040*A)", "1-1:31.4.0", "40 A"),
        ("1.6.0(2.5*kW)(2501140815)", "1-0:1.6.0", "2500 W 2025-01-14T07:15:00Z"),
        ("1-0:1.6.0(250114081500W)(02.589*kW)", "1-0:1.6.0", "2589 W 2025-01-14T07:15:00Z"),
        (
            "0-1:24.2.3(250714080000S)(00112.384*m3)",
            "0-1:24.2.3",
            "112.384 m3 2025-07-14T06:00:00Z",
        ),
        ("0-4:24.2.1(250114080000W)(872234*l)", "0-4:24.2.1", "872.234 m3 2025-01-14T07:00:00Z"),
        ("0-3:24.2.1(250114080000W)(2.86*GJ)", "0-3:24.2.1", "2860000000 J 2025-01-14T07:00:00Z"),
        (
            "0-2:24.3.0(161107190000)(00)(60)(1)(0-2:24.2.1)(m3)\r\n(00001.001)",
            "0-2:24.3.0",
            "1.001 m3 2016-11-07T18:00:00Z",
        ),
        ("0-0:96.14.0(5431)", "0-0:96.14.0", "1"),
        ("0-0:96.14.0(30303032)", "0-0:96.14.0", "2"),
        ("0-0:96.14.0(32)", "0-0:96.14.0", "2"),
        ("0-0:96.14.0(T2)", "0-0:96.14.0", "2"),
        ("0-1:24.2.1(250714080000s)(1.5*m3)", "0-1:24.2.1", "1.5 m3 2025-07-14T06:00:00Z"),
    ],
)
def test_values_keep_their_digits_and_their_own_time(line, code, expected):
    found = read("0-0:1.0.0(250714120000S)", line)
    assert (shown(found), found.warnings) == ({code: expected}, ())


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        ("0-1:24.2.1(999999999999S)(00000.000)", "is not a time"),
        ("0-1:24.2.1(000000000000W)(00012.000*m3)", "is not a time"),
        ("0-1:24.2.1(250230080000W)(00012.000*m3)", "is not a time"),
        ("0-1:24.2.1()(00012.000*m3)", "is not a time"),
        ("0-1:24.2.1(700101010000W)(00000000)", "has not reported yet"),
        ("0-1:24.2.1(250114080000W)()", "has no value"),
        ("0-1:24.3.0(161107190000)(00)(60)(1)(0-1:24.2.1)(m3)", "not a time and a value"),
        ("1-0:2.8.0(12.5)", "has no unit: name it with --energy-unit"),
        ("1-0:2.8.0(12,5*kWh)", "not a known unit"),
        ("1-0:2.8.0(NaN*kWh)", "not a number"),
        (f"1-0:2.8.0({'9' * 28}*kWh)", "more than 30 digits"),
        ("0-0:96.14.0(000A)", "not a number"),
        ("0-0:96.14.0(4854)", "the tariff 'HT' has no number"),
        ("6.8(0012.345*GJ)", "no register of electricity"),
        ("1-0:2.8.0(12", "not a data line"),
        ("1-0:2.8.256(1*kWh)", "not a data line"),
    ],
)
def test_a_bad_line_costs_only_itself(line, warning):
    found = read(line, ENERGY)
    assert shown(found) == {"1-0:1.8.1": "512250 Wh"}
    assert [warning in text for text in found.warnings] == [True]


def test_the_newest_of_a_register_s_hours_is_kept():
    hours = {"01": "7.1", "02": "7.2", "00": "7.0"}
    found = read(*(f"7-0:23.1.0({m3}*m3)(25-01-14 {hour}:00:00)" for hour, m3 in hours.items()))
    assert (shown(found), found.warnings) == ({"7-0:23.1.0": "7.2 m3 2025-01-14T01:00:00Z"}, ())


def test_a_channel_with_a_value_keeps_its_device_type():
    found = read("0-1:24.1.0(003)", "0-2:24.1.0(007)", "0-2:24.2.1(250114080000W)(2*m3)")
    assert shown(found) == {"0-2:24.2.1": "2 m3 2025-01-14T07:00:00Z", "0-2:24.1.0": "7"}


def test_the_meter_s_energy_unit_is_only_for_energy_without_one():
    data = telegram(["1-0:1.8.0(48.7305)", "2.8.0(5*Wh)", "1-0:3.8.0(1)", "1-0:1.7.0(1)"])
    meter = MeterContext(zone=BERLIN, energy_unit="kWh")
    (found,) = framing.decode(data, meter).telegrams
    assert shown(found) == {"1-0:1.8.0": "48730.5 Wh", "1-0:2.8.0": "5 Wh"}


def test_logs_and_messages_are_no_values():
    log = "1-0:99.97.0(1)(0-0:96.7.19)(190326095015W)(0000002014*s)"
    found = read(log, "0-0:96.13.0(3031)", "0-1:24.1.0(003)", ENERGY)
    assert (list(shown(found)), found.warnings) == (["1-0:1.8.1"], ())


@pytest.mark.parametrize(
    ("clock", "zone", "expected"),
    [
        ("0-0:1.0.0(251026023000S)", "Europe/Berlin", "2025-10-26T00:30:00Z"),
        ("0-0:1.0.0(251026023000W)", "Europe/Berlin", "2025-10-26T01:30:00Z"),
        ("0-0:1.0.0(251026013000S)", "Europe/Dublin", "2025-10-26T00:30:00Z"),
        ("0-0:1.0.0(251026013000W)", "Europe/Dublin", "2025-10-26T01:30:00Z"),
        ("0-0:1.0.0(250114081500W)", "Europe/Helsinki", "2025-01-14T06:15:00Z"),
        ("0-0:1.0.0(250714120000W)", "Europe/Stockholm", "2025-07-14T11:00:00Z"),
        ("0-0:1.0.0(250330023000W)", "Europe/Berlin", "2025-03-30T01:30:00Z"),
        ("0-0:1.0.0(250714120000S)", "UTC", "2025-07-14T12:00:00Z"),
        ("0.9.1(12:00:00)\r\n0.9.2(25-07-14)", "Europe/Berlin", "2025-07-14T10:00:00Z"),
        ("0.9.1(2120000)\r\n0.9.2(2250714)", "Europe/Berlin", "2025-07-14T12:00:00Z"),
        ("0-0:1.0.0(251026023000w)", "Europe/Berlin", "2025-10-26T01:30:00Z"),
        ("0-0:1.0.0(20250714 12:00:00)", "Europe/Berlin", "2025-07-14T10:00:00Z"),
        ("0-0:1.0.0(2025-07-14T12:00:00Z)", "Europe/Berlin", "2025-07-14T12:00:00Z"),
        ("0-0:1.0.0(20251026023000W)", "Europe/Berlin", "2025-10-26T01:30:00Z"),
        ("0-0:1.0.0(202507141200)", "Europe/Berlin", "2025-07-14T10:00:00Z"),
        ("0-0:1.0.0(201201141200W)", "Europe/Berlin", "2020-12-01T13:12:00Z"),
        ("0.9.1(12:00:00)\r\n0.9.2(2025-07-14)", "Europe/Berlin", "2025-07-14T10:00:00Z"),
        ("0-0:1.0.0(32353037313431323030303053)", "Europe/Berlin", "2025-07-14T10:00:00Z"),
        # 14 July 2025, 12:00: 120 minutes either way, 60 and summer, none given, and 0.
        ("0-0:1.0.0(07E9070E010C000000FF8880)", "Europe/Berlin", "2025-07-14T10:00:00Z"),
        ("0-0:1.0.0(07E9070E010C000000007880)", "Europe/Berlin", "2025-07-14T10:00:00Z"),
        ("0-0:1.0.0(07E9070E010C000000FFC480)", "Europe/Berlin", "2025-07-14T10:00:00Z"),
        ("0-0:1.0.0(07e9070eff0c0000ff8000ff)", "Europe/Berlin", "2025-07-14T10:00:00Z"),
        ("0-0:1.0.0(07E9070E010C000000000000)", "Europe/Berlin", None),
        ("0-0:1.0.0(07E9070E010C000000FF8881)", "Europe/Berlin", None),
        ("0-0:1.0.0(07E9FFFFFF0C000000FF8880)", "Europe/Berlin", None),
        ("0-0:1.0.0(251026023000)", "Europe/Berlin", None),
        ("0-0:1.0.0(999999999999W)", "Europe/Berlin", None),
    ],
)
def test_local_time(clock, zone, expected):
    found = read(clock, ENERGY, zone=ZoneInfo(zone))
    assert to_json(found.reading)["time"] == expected
    assert bool(found.warnings) == (expected is None)


@pytest.mark.parametrize(
    ("line", "serial"),
    [
        ("0-0:96.1.1(4530303030303031)", "E0000001"),
        ("0-0:96.1.1(ADC31000)", "ADC31000"),
        ("C.1.0(41424344)", "41424344"),
        ("0-1:96.1.0(4530303030303031)", None),
    ],
)
def test_serial(line, serial):
    assert read(line, ENERGY).reading.serial == serial
