"""The shapes of push lists, the meters that leave things unsaid, and their clocks.

The lists are made up, and written out without the project's encoder.
"""

import struct
from zoneinfo import ZoneInfo

import pytest
from han import autodecoder
from han.hdlc import HdlcFrameReader
from hypothesis import given, settings
from hypothesis import strategies as st

from meter_emulator.encoders import dlms
from tests.formats.push import AES_KEY, DLMS, household
from tests.formats.telegrams import BERLIN, assert_storable, causes_of, shown
from vsmgw.formats.format import MeterContext
from vsmgw.metering.times import format_time

# 2024-01-15 12:00:10, with no deviation.
NOON = "07e8010f01 0c000aff 8000 00"
WH = "0202 0f00 161e"


def code(text):
    return "0906" + bytes([*map(int, text.split(".")), 255]).hex()


def text(content):
    return f"09{len(content):02x}{content.encode().hex()}"


def u32(number):
    return f"06{number:08x}"


def structure(*items):
    return f"02{len(items):02x}" + "".join(items)


def apdu(body, time="00", invoke_id="40000000"):
    return bytes.fromhex(f"0f {invoke_id} {time} {body}")


def decode(data, title=None, zone=BERLIN, **settings):
    if title:
        data = dlms.envelope(data, AES_KEY, counter=1, system_title=title)
    meter = MeterContext(zone=zone, keys=AES_KEY, **settings)
    return DLMS.decode_whole(b"".join(dlms.HDLC([data])), meter)


def read(data, **options):
    (telegram,) = decode(data, **options).telegrams
    return telegram


ENERGY = code("1.0.1.8.0")
POWER = structure(code("1.0.1.7.0"), u32(420), "0202 0f00 161b")


@pytest.mark.parametrize(
    "body",
    [
        "0101" + structure(ENERGY, u32(1234), WH),
        structure(ENERGY, u32(1234), WH),
        structure(ENERGY, structure(u32(1234), WH)),
        structure(code("0.6.25.9.0"), structure(ENERGY, u32(1234), WH)),
        structure(code("0.6.25.9.0"), ENERGY, u32(1234), WH),
        structure(text("123456"), ENERGY, u32(1234), WH),
        structure(
            "0103"
            + structure("120028", code("0.6.25.9.0"), "0f02", "120000")
            + structure("120003", ENERGY, "0f02", "120000")
            + structure("120003", ENERGY, "0f03", "120000"),
            u32(1234),
            WH,
        ),
        structure(
            "1601", f"0102 0202 0003 0100010800ff 02 {u32(1234)} 0202 0003 0100010800ff 03 {WH}"
        ),
    ],
)
def test_each_shape_of_list(body):
    assert shown(read(apdu(body))) == {"1-0:1.8.0": "1234 Wh"}


@pytest.mark.parametrize(
    ("value", "scaler_unit", "expected"),
    [
        ("10 ff9c", "0fff 1621", "-10.0 A"),
        ("15 ffffffffffffffff", "0f02 1621", "1844674407370955161500 A"),
        ("17 3dcccccd", "0f00 1621", "0.1 A"),
        ("18 3fb999999999999a", "0f03 1621", "100 A"),
        ("11 07", "0f00 1613", "0.007 m3"),
    ],
)
def test_values_are_exact(value, scaler_unit, expected):
    body = structure(code("0.1.24.2.1"), value, "0202" + scaler_unit)
    assert shown(read(apdu(body))) == {"0-1:24.2.1": expected}


@pytest.mark.parametrize(
    ("items", "reason"),
    [
        ([u32(1)], "it has no unit"),
        ([u32(1), "0202 0f00 16ff"], "it has no unit"),
        ([u32(1), "0202 0f00 16fe"], "unit 254 is not known"),
        ([u32(1), "0202 0f00 1603"], "comes in wk, and not in Wh"),
        ([u32(1), "0202 0f7f 161e"], "more than 30 digits"),
        (["17 7fc00000", WH], "not a finite number"),
        (["00", WH], "not a number"),
    ],
)
def test_a_bad_register_costs_only_itself(items, reason):
    telegram = read(apdu(structure(structure(ENERGY, *items), POWER)))
    assert shown(telegram) == {"1-0:1.7.0": "420 W"}
    (warning,) = telegram.warnings
    assert warning.startswith("1-0:1.8.0 is left out")
    assert reason in warning


def test_the_operator_can_supply_the_unit_of_energy_alone():
    data = apdu(structure(ENERGY, u32(12), code("1.0.3.8.0"), u32(5), code("1.0.1.7.0"), u32(7)))
    (problem,) = decode(data).problems
    assert problem.cause == "empty"
    assert "--energy-unit" in problem.detail
    assert shown(read(data, energy_unit="kWh")) == {"1-0:1.8.0": "12000 Wh"}
    with_unit = apdu(structure(ENERGY, u32(12), WH))
    assert shown(read(with_unit, energy_unit="kWh")) == {"1-0:1.8.0": "12 Wh"}


def kaifa(numbers, hourly=(), name="KFM_001", time=NOON):
    items = [text(name), text("6970000000000001"), text("MA304H3E"), *map(u32, numbers)]
    if hourly:
        items += ["090c" + time, *map(u32, hourly)]
    return apdu(structure(*items), "090c" + time)


def kamstrup(model="6841131BN243101040", name="Kamstrup_V0001"):
    items = ["0a" + text(name)[2:], code("1.1.0.0.5"), "0a" + text("5706000000000001")[2:]]
    items += [code("1.1.96.1.1"), "0a" + text(model)[2:], code("1.1.1.7.0"), u32(900)]
    items += [code("1.1.31.7.0"), u32(391), *["00"] * 4, code("1.1.32.7.0"), "1200e6"]
    return apdu(structure(*items, code("1.1.1.8.0"), u32(77)), "0c" + NOON, "00000000")


KAIFA_SHORT = apdu(structure(u32(900)), "090c" + NOON)
KAIFA_THREE_PHASES = kaifa([900, 0, 3, 4, 1100, 1200, 1300, 2301, 2302, 2303], [51, 52, 53, 54])


def test_kaifas_lists_are_known_by_their_length():
    assert shown(read(KAIFA_SHORT)) == {"1-0:1.7.0": "900 W"}
    one_phase = read(kaifa([900, 0, 3, 4, 3910, 2301], [51, 52, 53, 54]))
    assert shown(one_phase) == {
        "1-0:1.7.0": "900 W",
        "1-0:2.7.0": "0 W",
        "1-0:3.7.0": "3 var",
        "1-0:4.7.0": "4 var",
        "1-0:31.7.0": "3.910 A",
        "1-0:32.7.0": "230.1 V",
        "1-0:1.8.0": "51 Wh",
        "1-0:2.8.0": "52 Wh",
        "1-0:3.8.0": "53 varh",
        "1-0:4.8.0": "54 varh",
    }
    assert one_phase.reading.serial == "6970000000000001"


def test_kamstrups_scalers_depend_on_the_type():
    telegram = read(kamstrup(), energy_unit="kWh")
    assert shown(telegram) == {
        "1-1:1.7.0": "900 W",
        "1-1:31.7.0": "3.91 A",
        "1-1:32.7.0": "230 V",
        "1-1:1.8.0": "770 Wh",
    }
    assert telegram.reading.serial == "5706000000000001"
    assert shown(read(kamstrup("6851131BN243101040")))["1-1:31.7.0"] == "0.391 A"


def e450(registers=("8.0", "8.1", "8.2", "7.0")):
    codes = [code(f"1.0.{quantity}.{each}") for quantity in (1, 2, 3, 4) for each in registers]
    return apdu(structure("090c" + NOON, *(item for each in codes for item in (each, u32(6)))))


def test_the_e450s_list_is_known_by_its_maker_and_its_codes():
    telegram = read(e450(), title=b"LGZg\x01\x02\x03\x04")
    assert len(telegram.reading.values) == 16
    assert shown(telegram)["1-0:1.8.2"] == "6 Wh"
    assert format_time(telegram.reading.time_us) == "2024-01-15T11:00:10Z"


def test_the_czech_list():
    pairs = [
        "0001 0000600101ff 02" + text("5100000001"),
        "0047 0000110000ff 03" + u32(0),
        "0046 000160030aff 03 1601",
        "0003 0100010804ff 02" + u32(4000),
        "0003 0100200700ff 02" + u32(230),
    ]
    data = apdu(structure("1601", "0105" + "".join("0202" + pair for pair in pairs)))
    (telegram,) = DLMS.decode_whole(data, MeterContext(zone=BERLIN)).telegrams
    assert shown(telegram) == {"0-0:17.0.0": "0", "0-1:96.3.10": "1", "1-0:1.8.4": "4000 Wh"}
    assert telegram.reading.serial == "5100000001"


@pytest.mark.parametrize(
    ("data", "title"),
    [
        (kaifa([1] * 10, name="KFM_002"), None),
        (kaifa([1] * 9), None),
        (kaifa([1] * 11), None),
        (apdu(structure(u32(900))), None),
        (apdu(structure(u32(900)), "0c" + NOON, "00000007"), None),
        (kamstrup(name="Kamstrup_V0002"), None),
        (e450(), b"ISKg\x01\x02\x03\x04"),
        (e450(("8.0", "7.0")), b"LGZg\x01\x02\x03\x04"),
    ],
)
def test_a_list_that_is_only_like_a_known_one_is_not_guessed(data, title):
    assert causes_of(decode(data, title)) == ["empty"]


def test_short_and_long_lists_never_give_two_serials():
    title = b"KFM\x01\x02\x03\x04\x05"
    assert read(KAIFA_SHORT, title=title).reading.serial is None
    assert read(KAIFA_THREE_PHASES, title=title).reading.serial == "6970000000000001"
    counters = structure(ENERGY, u32(1), WH)
    assert read(apdu(counters), title=title).reading.serial == "KFM0102030405"
    numbered = structure(ENERGY, u32(1), WH, text("181220000001"))
    assert read(apdu(numbered), title=title).reading.serial == "181220000001"


def date_time(local, deviation=None, status=0, hundredths=0xFF):
    year, *fields = map(int, local.replace("-", " ").replace(":", " ").split())
    deviation = -0x8000 if deviation is None else deviation
    month, day, *clock = fields
    return struct.pack(">H7BhB", year, month, day, 255, *clock, hundredths, deviation, status).hex()


def time_of(data, **options):
    telegram = read(data, **options)
    time_us = telegram.reading.time_us
    return format_time(time_us) if time_us else " ".join(telegram.warnings)


WINTER = "2024-01-15 12:00:00"
SUMMER = "2024-07-15 12:00:00"
REPEATED = "2024-10-27 02:30:00"


@pytest.mark.parametrize(
    ("clock", "expected"),
    [
        (date_time(WINTER), "T11:00:00Z"),
        (date_time(WINTER, -60), "T11:00:00Z"),
        (date_time(WINTER, 60, 0xFF), "T11:00:00Z"),
        (date_time(WINTER, hundredths=25), "T11:00:00.25"),
        (date_time(SUMMER), "T10:00:00Z"),
        (date_time(SUMMER, -120, 0x80), "T10:00:00Z"),
        (date_time(SUMMER, 120), "T10:00:00Z"),
        (date_time(SUMMER, -60, 0x80), "T10:00:00Z"),
        (date_time(SUMMER, -60), "T11:00:00Z"),
        (date_time(REPEATED, status=0x80), "T00:30:00Z"),
        (date_time(REPEATED), "T01:30:00Z"),
        (date_time(REPEATED, -120), "T00:30:00Z"),
        (date_time(REPEATED, -60), "T01:30:00Z"),
        (date_time(REPEATED, status=0xFF), "does not say in which pass"),
        (date_time("2024-03-31 02:30:00"), "skips"),
        (date_time(WINTER, 0), "0 min from UTC, but Europe/Berlin is not"),
        (date_time(WINTER, -120), "120 min from UTC"),
        (date_time(WINTER, status=0x01), "clock is invalid"),
        (date_time("2024-02-30 12:00:00"), "is not a time"),
        (date_time("0001-01-01 00:00:00"), "the year 1 "),
    ],
)
def test_times(clock, expected):
    assert expected in time_of(apdu(structure(POWER), "0c" + clock))


def test_a_zone_west_of_greenwich():
    data = apdu(structure(POWER), "0c" + date_time(SUMMER, 240, 0x80))
    assert time_of(data, zone=ZoneInfo("America/New_York")) == "2024-07-15T16:00:00Z"


def test_the_lists_clock_goes_before_the_headers_unless_it_is_unspecified():
    def with_clock(clock, header_time):
        return apdu(structure(code("0.0.1.0.0"), "090c" + clock, POWER), header_time)

    unspecified = "ffffffffff ffffffff 8000 ff"
    assert time_of(with_clock(date_time(WINTER), "0c" + NOON)) == "2024-01-15T11:00:00Z"
    assert time_of(with_clock(unspecified, "0c" + NOON)) == "2024-01-15T11:00:10Z"
    assert time_of(with_clock(unspecified, "00")) == ""


def test_kaifa_does_not_say_which_pass_of_the_repeated_hour_it_is_in():
    assert "in which pass" in time_of(kaifa([1] * 10, time=date_time(REPEATED)))


leaves = st.sampled_from(
    [ENERGY, code("0.0.1.0.0"), code("0.0.96.1.0"), WH, "00", "0f02", "120003", "090c" + NOON]
) | st.sampled_from([text("KFM_001"), text("Kamstrup_V0001"), u32(5), "177f7fffff", "0403e0"])
trees = st.recursive(
    leaves,
    lambda inner: st.lists(inner, max_size=4).map(lambda items: structure(*items)),
    max_leaves=8,
)


@settings(max_examples=60)
@given(st.lists(trees, max_size=8))
def test_no_list_raises(items):
    decoded = decode(apdu(structure(*items), "0c" + NOON))
    assert len(decoded.telegrams) + len(decoded.problems) == 1
    assert_storable(decoded)


THEIR_NAMES = {
    "active_power_import": "1.7.0",
    "reactive_power_export": "4.7.0",
    "current_l1": "31.7.0",
    "current_l3": "71.7.0",
    "voltage_l1": "32.7.0",
    "voltage_l2": "52.7.0",
    "active_power_import_total": "1.8.0",
    "active_power_export_total": "2.8.0",
    "reactive_power_export_total": "4.8.0",
}


def emulated():
    reading = household(1)
    reading.serial = None
    reading.values.pop("1-0:32.7.0")
    return dlms.notification(reading, BERLIN)


@pytest.mark.parametrize("data", [KAIFA_SHORT, KAIFA_THREE_PHASES, kamstrup(), emulated()])
def test_amshan_agrees(data):
    (frame,) = HdlcFrameReader(use_octet_stuffing=False).read(b"".join(dlms.HDLC([data])))
    assert frame.is_valid
    found = autodecoder.AutoDecoder().decode_message_payload(frame.payload)
    theirs = {short: found[name] for name, short in THEIR_NAMES.items() if name in found}
    ours = {
        name[4:]: float(item.value)
        for name, item in read(data).reading.values.items()
        if name[4:] in THEIR_NAMES.values()
    }
    assert theirs
    assert ours == pytest.approx(theirs)
