"""M-Bus data records, written out from the standard, and the values that they give."""

import struct
from random import Random
from zoneinfo import ZoneInfo

import pytest

from meter_emulator.encoders.mbus import wired_frame
from tests.formats.meter_bus import (
    ELECTRICITY,
    GAS,
    HEAT,
    VOLUME,
    VOLUME_SHOWN,
    WATER,
    decode,
    frame,
    only_problem,
    only_telegram,
)
from tests.formats.telegrams import shown
from vsmgw.formats.mbus import numbers
from vsmgw.metering.reading import to_json


def read(records, device_type=WATER, **settings):
    return only_telegram(frame(records, device_type, link="wired"), **settings)


@pytest.mark.parametrize(
    ("record", "value"),
    [
        ("01 13 fe", "-0.002"),
        ("02 13 3412", "4.660"),
        ("03 13 010001", "65.537"),
        ("04 16 ffffff7f", "2147483647"),
        ("06 10 000000000001", "1099511.627776"),
        ("07 10 ffffffffffffff7f", "9223372036854.775807"),
        ("09 17 42", "420"),
        ("0a 15 3412", "123.4"),
        ("0b 14 1800f0", "-0.18"),
        ("0e 13 129078563412", "123456789.012"),
        ("05 16 cdcccc3d", "0.1"),
        ("05 13 0000c03f", "0.0015"),
        ("0d 13 c2 3412", "1.234"),
        ("0d 13 d2 3412", "-1.234"),
        ("0d 13 e5 0000000001", "4294967.296"),
        ("0d 16 f0 07" + "00" * 15, "7"),
        # Corrections of the scale, and units of the further tables.
        ("01 96 73 05", "0.005"),
        ("01 96 7d 05", "5000"),
        ("01 fb 11 05", "5000"),
        ("01 fb 20 02", "0.056633693184"),
    ],
)
def test_each_coding_is_exact(record, value):
    assert shown(read(record)) == {"8-0:1.0.0": f"{value} m3"}


def test_a_real_is_the_shortest_decimal_with_its_bits():
    random = Random(1)
    for data in [b"\xff\xff\x7f\x7f", *(random.randbytes(3) + b"\x44" for _ in range(300))]:
        number = numbers.read(5, data)
        assert struct.pack("<f", float(number)) == data
        assert len(number.as_tuple().digits) <= 9


@pytest.mark.parametrize(
    ("device_type", "record", "code", "value"),
    [
        (ELECTRICITY, "01 06 07", "1-0:1.8.0", "7000 Wh"),
        (ELECTRICITY, "01 86 3b 07", "1-0:1.8.0", "7000 Wh"),
        (ELECTRICITY, "01 86 3c 07", "1-0:2.8.0", "7000 Wh"),
        (ELECTRICITY, "81 20 03 07", "1-0:1.8.2", "7 Wh"),
        (ELECTRICITY, "41 03 07", "1-0:1.8.0*1", "7 Wh"),
        (ELECTRICITY, "81 80 40 03 07", "1-2:1.8.0", "7 Wh"),
        (ELECTRICITY, "11 2b 07", "1-0:1.6.0", "7 W"),
        (ELECTRICITY, "01 fb 82 3c 07", "1-0:4.8.0", "7000 varh"),
        (ELECTRICITY, "21 fd c9 fc 02 07", "1-0:52.3.0", "7 V"),
        (ELECTRICITY, "01 fd db fc 04 07", "1-0:141.228.0", "0.7 A"),
        (ELECTRICITY, "01 fd c9 ff 01 07", "1-0:140.130.0", "7 V"),
        (ELECTRICITY, "01 08 07", "1-0:128.0.0", "7 J"),
        (GAS, "01 16 07", "7-0:3.1.0", "7 m3"),
        (GAS, "01 96 3a 07", "7-0:3.0.0", "7 m3"),
        (GAS, "41 96 3e 07", "7-0:3.2.0*1", "7 m3"),
        (GAS, "11 3e 07", "7-0:132.5.0", "7 m3/h"),
        (WATER, "41 16 07", "8-0:1.2.0", "7 m3"),
        (WATER, "c1 81 01 16 07", "8-0:1.0.0*35", "7 m3"),
        (WATER, "01 96 3c 07", "8-0:129.60.0", "7 m3"),
        (WATER, "01 93 28 07", "8-0:129.40.0", "0.007 m3"),
        (WATER, "01 96 7f 07", "8-0:129.128.0", "7 m3"),
        (WATER, "01 be 59 07", "8-0:132.88.0", "420 s"),
        (WATER, "01 47 07", "8-0:2.0.0", "420 m3/h"),
        (0x06, "01 16 07", "9-0:1.0.0", "7 m3"),
        (0x08, "01 6e 07", "4-0:1.0.0", "7"),
        (0x0A, "01 03 07", "5-0:1.0.0", "7 Wh"),
        (0x0D, "01 83 3c 07", "5-0:1.0.0", "7 Wh"),
        (0x0D, "81 10 03 07", "5-0:1.0.0", "7 Wh"),
        (HEAT, "01 fb 09 07", "6-0:1.0.0", "7000000000 J"),
        (HEAT, "51 2b 07", "6-0:8.5.0*1", "7 W"),
        (HEAT, "31 22 07", "6-0:160.3.0", "25200 s"),
        (HEAT, "01 fd 17 ff", "0-0:97.97.0", "255"),
        (0x1B, "21 66 07", "0-0:137.4.0", "0.7 °C"),
        # A unit in text, with its VIFE after it and before it.
        (0x1B, "01 fc 03 485225 75 07", "0-0:150.0.0", "0.7 %"),
        (0x1B, "01 fc 75 03 485225 07", "0-0:150.0.0", "0.7 %"),
        (ELECTRICITY, "01 7c 03 68576b 07", "1-0:157.0.0", "7000 Wh"),
    ],
)
def test_the_code_follows_the_medium(device_type, record, code, value):
    assert shown(read(record, device_type)) == {code: value}


@pytest.mark.parametrize(
    ("record", "warning"),
    [
        ("0c 13 ddb4ebdd", "shows the error DDEBB4DD"),
        ("3c 13 99999999", "during an error"),
        ("02 3b 0080", "invalid"),
        ("05 3b 0000c07f", "invalid"),
        ("05 3b ffff7f7f", "30 digits"),
        ("01 93 15 07", "invalid"),
        ("00 3b", "no data"),
        ("01 6f 07", "unknown VIF 6F"),
        ("01 93 22 07", "unknown VIF 9322"),
        ("01 93 3d 07", "unknown VIF 933D"),
        ("81 8f 0f 13 07", "no code"),
        ("0d fd 0c 02 4241", "'AB'"),
        ("01 93 7e 07", None),
        ("02 93 6f bf1c", None),
        ("02 ff 93 13 0707", None),
    ],
)
def test_a_record_without_a_value_costs_only_itself(record, warning):
    telegram = read(f"{VOLUME} 2f {record} 01 5b 09")
    assert shown(telegram) == {**VOLUME_SHOWN, "8-0:3.0.0": "9 °C"}
    assert [warning in each for each in telegram.warnings] == ([True] if warning else [])


@pytest.mark.parametrize("end", ["0f 0c1399999999", "1f", "0c 13 99", "0d 13 ff 00", "84" * 12])
def test_the_records_before_an_unreadable_end_stand(end):
    assert shown(read(f"{VOLUME} {end}")) == VOLUME_SHOWN


def test_no_other_value_is_taken_for_the_current_one_in_any_order():
    others = ["41 16 01", "81 10 16 02", "81 40 16 03", "11 16 04", "21 16 05"]
    others += ["01 96 3c 07", "01 96 28 08", "01 96 7e 09", "01 96 7f 0a", "01 96 48 0b"]
    assert "8-0:1.0.0" not in shown(read(" ".join(others)))
    records = [*others, "01 96 3b 0c", VOLUME]
    expected = shown(read(" ".join(records)))
    assert expected["8-0:1.0.0"] == "4711.081 m3"
    assert len(expected) == len(records) - 1
    random = Random(2)
    for _ in range(20):
        random.shuffle(records)
        assert shown(read(" ".join(records))) == expected


def test_records_that_look_alike_keep_their_places():
    assert shown(read("09 fd49 ee  09 fd49 02  09 fd49 03", ELECTRICITY)) == {
        "1-0:140.0.0": "2 V",
        "1-128:140.0.0": "3 V",
    }


def test_some_makers_number_the_phases_themselves():
    # EMU is 0x15B5.
    header = "72 78563412 b515 01 02 00 00 0000"
    data = wired_frame(bytes.fromhex(f"{header} 01 ab ff02 07  01 ab ff00 09"))
    assert shown(only_telegram(data)) == {"1-0:41.7.0": "7 W", "1-0:1.7.0": "9 W"}


@pytest.mark.parametrize(
    ("record", "time"),
    [
        ("04 6d 1e0c 0f31", "2024-01-15T11:30:00Z"),
        # In July, without and with the bit for summer time.
        ("04 6d 1e0c 0f37", "2024-07-15T11:30:00Z"),
        ("04 6d 1e8c 0f37", "2024-07-15T10:30:00Z"),
        # The two passes of the repeated hour.
        ("06 6d 451e02 1b3a 00", "2024-10-27T00:30:05Z"),
        ("06 6d 051e02 1b3a 00", "2024-10-27T01:30:05Z"),
        ("03 6d 051e0c  02 6c 0f31", "2024-01-15T11:30:05Z"),
        ("0d 6d e4 805101 21", "2013-01-02T00:00:00Z"),
        ("0d 6d e5 00f15365 a0", "2023-11-14T22:13:20Z"),
        ("04 6d 1e0c 0fc1", "1996-01-15T11:30:00Z"),
        ("04 6d 9e0c 0f31", None),
        ("04 6d 1e0c 1e32", None),
        ("04 6d 3f1f 0f31", None),
        ("04 6d 00000000", None),
        ("0d 6d e2 03 30", None),
        ("0d 6d e9 ffffffffffffff7f 20", None),
        # A date alone, and times that are not the present.
        ("02 6c 0f31", None),
        ("44 6d 1e0c 0f31", None),
        ("14 6d 1e0c 0f31", None),
        ("04 ed 7e 1e0c 0f31", None),
    ],
)
def test_the_time_of_a_reading(record, time):
    telegram = read(f"{VOLUME} {record}")
    assert to_json(telegram.reading)["time"] == time
    assert shown(telegram) == VOLUME_SHOWN


def test_standard_time_in_ireland_is_its_winter_time():
    telegram = read(f"{VOLUME} 04 6d 1e0c 0f37", zone=ZoneInfo("Europe/Dublin"))
    assert to_json(telegram.reading)["time"] == "2024-07-15T12:30:00Z"


def test_a_stored_value_has_its_own_date():
    records = "41 16 01  42 ec7e 1f3c  42 6c ff2c  81 01 16 02  51 3e 03  54 6d 1e0c0f31"
    assert shown(read(records)) == {
        "8-0:1.2.0": "1 m3 2023-12-30T23:00:00Z",
        "8-0:1.0.0*2": "2 m3",
        "8-0:2.5.0*1": "3 m3/h 2024-01-15T11:30:00Z",
    }


def test_a_compact_profile_goes_on_from_its_base():
    # Monthly increments of one byte from 31 January 2024. The third is unknown.
    telegram = read("8d 04 96 1f 06 71 fe 0203ff04  81 04 16 0a  82 04 6c 1f31")
    assert shown(telegram) == {
        "8-0:1.0.0*8": "10 m3 2024-01-30T23:00:00Z",
        "8-0:1.0.0*9": "12 m3 2024-02-28T23:00:00Z",
        "8-0:1.0.0*10": "15 m3 2024-03-30T23:00:00Z",
    }


def test_an_inverse_profile_goes_back_and_gives_no_due_date_value():
    telegram = read("01 16 0a  04 6d 000c0f31  0d 96 13 04 51 0f 0203")
    assert shown(telegram) == {
        "8-0:1.0.0": "10 m3",
        "8-0:1.0.0*1": "8 m3 2024-01-15T10:45:00Z",
        "8-0:1.0.0*2": "5 m3 2024-01-15T10:30:00Z",
    }


def test_steps_without_a_base_are_left_out():
    telegram = read(f"{VOLUME} 8d 04 96 1f 04 71 fe 0203")
    assert shown(telegram) == VOLUME_SHOWN
    assert "base value is missing" in telegram.warnings[0]


@pytest.mark.parametrize(
    ("body", "values"),
    [
        ("00 06 6b 12000000 34000000", {"6-0:1.0.0": "120000 Wh", "6-0:2.0.0": "3.4 m3"}),
        ("01 e9 7e 12000000 10000000", {"8-0:1.0.0": "0.018 m3", "8-0:1.2.0": "0.016 m3"}),
        ("02 ec 7e 12000000 10000000", {"8-0:1.2.0": "12 m3", "8-0:1.0.0*2": "10 m3"}),
    ],
)
def test_the_fixed_structure(body, values):
    telegram = only_telegram(wired_frame(bytes.fromhex(f"73 21436587 01 {body}")))
    assert shown(telegram) == values
    assert telegram.reading.serial == "87654321"


@pytest.mark.parametrize(
    ("payload", "cause", "words"),
    [
        ("70 08", "empty", "application error 8: it is busy"),
        ("71 05", "empty", "alarm 5"),
        ("8a 01 00 0000", "empty", "no data"),
        ("7a 01 00 0000 0f 0102", "empty", "maker's own format"),
        ("72 785634", "malformed", "transport header"),
        ("a2 0102", "unsupported", "maker's own format"),
        ("7a 01 00 0009 00", "unsupported", "mode 9"),
        ("10 01 67 db08", "unsupported", "/dlms"),
    ],
)
def test_a_valid_frame_without_values_says_why(payload, cause, words):
    problem = only_problem(wired_frame(bytes.fromhex(payload)))
    assert problem.cause == cause
    assert words in problem.detail


def test_a_fault_in_the_status_is_a_warning():
    telegram = only_telegram(wired_frame(bytes.fromhex(f"7a 01 04 0000 {VOLUME}")))
    assert telegram.warnings == ("the meter reports low power",)


def test_any_records_give_storable_values_or_a_problem():
    random = Random(3)
    usual = bytes.fromhex("0001020405060c0d2f4184 13 93 6c6d1f1e7cfbfcfdff e2c2 71fe")
    for _ in range(1500):
        size = random.randrange(40)
        data = bytes(random.choice([*usual, random.randrange(256)]) for _ in range(size))
        decoded = decode(frame(data.hex(), random.randrange(14), link="wired"))
        assert len(decoded.telegrams) + len(decoded.problems) == 1


@pytest.mark.parametrize(
    "in_error", ["3c 13 00000000", "0c 93 15 00000000", "0c 13 eeeeeeee", "0d 13 01 45"]
)
@pytest.mark.parametrize("later", ["0c 13 55000000", "0c 93 3b 55000000"])
def test_no_record_moves_up_to_the_code_of_one_in_error(in_error, later):
    healthy = shown(read(VOLUME + later))
    del healthy["8-0:1.0.0"]
    assert shown(read(in_error + later)) == healthy


@pytest.mark.parametrize(
    ("own_date", "time"),
    [("c240 6c 1e36", "2024-06-30"), ("c240 6c 0000", None), ("", "2024-12-31")],
)
def test_a_sub_units_own_date_goes_before_the_main_units(own_date, time):
    telegram = read(
        f"42 6c 1f3c {own_date} cc50 13 11000000 cc40 13 12000000", zone=ZoneInfo("UTC")
    )
    values = to_json(telegram.reading)["values"]
    expected = time and f"{time}T00:00:00Z"
    assert [values[code].get("time") for code in ("8-1:1.2.1", "8-1:1.2.0")] == [expected] * 2
