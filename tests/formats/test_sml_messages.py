"""What an SML frame's entries mean."""

import pytest

from meter_emulator.encoders import sml as build
from meter_emulator.encoders.sml import ABSENT, entry, list_of, octets, signed, unsigned
from tests.formats.telegrams import assert_storable, causes_of, decode_sml, shown
from vsmgw.metering.reading import MAX_VALUES

WH = 30
W = 27
ENERGY = entry("1-0:1.8.0", signed(12345678, 4), WH, -1)
FNN_IMPORT = 0x1C0104
FNN_EXPORT = 0x1C0904
EDL_IMPORT = 0x0182
EDL_EXPORT = 0x01A2
L1_EXPORTS = 1 << 12


def read(*entries, serial="1XMP0000012345", **options):
    decoded = decode_sml(build.frame(entries, server=build.server_id(serial), **options))
    assert_storable(decoded)
    (telegram,) = decoded.telegrams
    return telegram


def energy_with(status):
    return entry("1-0:1.8.0", signed(1, 4), WH, status=unsigned(status, 4))


def test_kermit_checksums_and_a_time_without_its_list():
    bare = unsigned(86400, 4)
    telegram = read(
        entry("1-0:1.8.0", signed(12345678, 4), WH, -1, time=bare),
        entry("1-0:16.7.0", signed(-46, 2), W, 0, time=bare),
        time=bare,
        checksum=build.kermit,
    )
    assert shown(telegram) == {"1-0:1.8.0": "1234567.8 Wh", "1-0:16.7.0": "-46 W"}
    assert telegram.reading.time_us is None


@pytest.mark.parametrize(
    ("time", "seconds"),
    [
        (build.timestamp(1768374900_000000), 1768374900),
        (list_of(unsigned(3, 1), list_of(unsigned(99, 4), signed(60, 2), signed(0, 2))), 99),
        (build.seconds_index(1768374900), None),
        (build.timestamp(0), None),
        (list_of(unsigned(2, 1), unsigned(2**64 - 1, 8)), None),
        (list_of(), None),
    ],
)
def test_only_a_timestamp_is_a_time(time, seconds):
    assert read(ENERGY, time=time).reading.time_us == (seconds and seconds * 10**6)


@pytest.mark.parametrize(
    ("field", "unit", "scaler", "expected"),
    [
        (unsigned(2**64 - 1, 8), WH, -4, "1844674407370955.1615 Wh"),
        (signed(-(2**39), 5), WH, None, "-549755813888 Wh"),
        (unsigned(200, 1), WH, 3, "200000 Wh"),
        (unsigned(1500, 2), 19, 0, "1.500 m3"),
        (unsigned(7, 1), 255, 0, "7"),
    ],
)
def test_numbers_are_exact(field, unit, scaler, expected):
    assert shown(read(entry("1-0:1.8.0", field, unit, scaler))) == {"1-0:1.8.0": expected}


@pytest.mark.parametrize(
    ("bad", "warning"),
    [
        (entry("1-0:2.8.0", ABSENT, WH), "it has no value"),
        (entry("1-0:2.8.0", b"\x00", WH), "it has no value"),
        (entry("1-0:2.8.0", b"\x51", WH), "not a number"),
        (entry("1-0:2.8.0", octets(b"12"), WH), "not a number"),
        (entry("1-0:2.8.0", signed(1, 1), 200), "unit 200 is not known"),
        (entry("1-0:2.8.0", signed(1, 1), WH, 127), "more than 30 digits"),
        (entry("1-0:2.8.0", signed(1, 1), WH, -128), "more than 30 digits"),
        (list_of(octets(b"abc")), "not an OBIS code with a value"),
        (ABSENT, "not an OBIS code with a value"),
        (entry("1-0:1.8.0", signed(5, 1), WH), "the first is kept"),
    ],
)
def test_a_bad_entry_costs_only_itself(bad, warning):
    telegram = read(ENERGY, bad, entry("1-0:16.7.0", signed(5, 1), W))
    assert shown(telegram) == {"1-0:1.8.0": "1234567.8 Wh", "1-0:16.7.0": "5 W"}
    assert [warning in text for text in telegram.warnings] == [True]


def test_deep_nesting_is_refused():
    assert causes_of(decode_sml(build.transport(b"\x71" * 5000))) == ["malformed"]


def test_history_gives_way_when_there_are_too_many_values():
    history = [entry(f"1-0:1.8.{t}*{n}", signed(n, 2), WH) for t in (1, 2) for n in range(200)]
    telegram = read(*history, ENERGY)
    assert len(telegram.reading.values) == MAX_VALUES
    assert "1-0:1.8.0" in telegram.reading.values
    assert telegram.warnings == ("only 256 of 401 values are kept",)


@pytest.mark.parametrize(
    ("serial", "status", "field", "expected"),
    [
        ("1DZG0040000001", FNN_IMPORT, signed(-29912, 2), "356.24 W"),
        ("1DZG0040000001", FNN_IMPORT, signed(-56, 1), "2.00 W"),
        ("1DZG0040000001", FNN_IMPORT, signed(-(2**23), 3), "83886.08 W"),
        ("1DZG0040000001", FNN_IMPORT, signed(21599, 2), "215.99 W"),
        ("1DZG0040000001", FNN_EXPORT, signed(-29912, 2), "-299.12 W"),
        ("1XMP0040000001", FNN_IMPORT, signed(-29912, 2), "-299.12 W"),
    ],
)
def test_dzg_power_that_overflows_into_its_sign(serial, status, field, expected):
    telegram = read(energy_with(status), entry("1-0:16.7.0", field, W, -2), serial=serial)
    assert shown(telegram)["1-0:16.7.0"] == expected


@pytest.mark.parametrize("code", ["1-0:16.7.0", "1-0:15.7.0", "1-0:1.7.0"])
@pytest.mark.parametrize(
    ("status", "sign"), [(FNN_IMPORT, ""), (EDL_IMPORT, ""), (FNN_EXPORT, "-"), (EDL_EXPORT, "-")]
)
def test_a_magnitude_gets_its_sign_from_the_status_word(code, status, sign):
    on_energy = read(energy_with(status), entry(code, unsigned(460, 2), W))
    on_power = read(ENERGY, entry(code, unsigned(460, 2), W, status=unsigned(status, 4)))
    assert shown(on_energy)[code] == shown(on_power)[code] == f"{sign}460 W"


def test_the_status_word_may_be_a_register():
    power = entry("1-0:16.7.0", unsigned(460, 2), W)
    telegram = read(power, entry("1-0:96.5.0", unsigned(FNN_EXPORT, 4)))
    assert shown(telegram)["1-0:16.7.0"] == "-460 W"


@pytest.mark.parametrize(
    ("status", "sent", "expected"),
    [
        (FNN_EXPORT | L1_EXPORTS, {16: 400, 36: 500, 56: 100}, {16: -400, 36: -500, 56: 100}),
        (EDL_EXPORT, {16: -400, 36: -500, 56: 100}, {16: -400, 36: -500, 56: 100}),
        (FNN_IMPORT | L1_EXPORTS, {16: 1, 36: 3, 56: -2}, {16: 1, 36: 3, 56: -2}),
        (EDL_EXPORT, {15: 400, 35: 500, 55: 100}, {15: -400}),
        (EDL_EXPORT, {16: -400, 36: 500, 56: 100}, {16: -400}),
        (EDL_EXPORT, {1: 100, 2: 500}, {1: 100, 2: 500}),
    ],
)
def test_no_phase_shows_export_as_consumption(status, sent, expected):
    powers = [entry(f"1-0:{c}.7.0", signed(watts, 4), W) for c, watts in sent.items()]
    assert shown(read(energy_with(status), *powers)) == {
        "1-0:1.8.0": "1 Wh",
        **{f"1-0:{c}.7.0": f"{watts} W" for c, watts in expected.items()},
    }
