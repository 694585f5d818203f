import json
from contextlib import suppress
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.formats.samples import TASMOTA_STATUS
from tests.support import real_data, vsmgw
from vsmgw.formats import firmware
from vsmgw.formats.firmware import Reader, parse_mapping
from vsmgw.formats.result import InvalidError
from vsmgw.metering import body
from vsmgw.metering.periods import MINUTE_US
from vsmgw.metering.reading import to_json
from vsmgw.metering.times import parse_time, to_datetime

BERLIN = ZoneInfo("Europe/Berlin")
MAPPING = ["Total_in=1-0:1.8.0:kWh", "Power_curr=1-0:16.7.0", "Meter_Id=serial"]


def decode(kind, topic, payload, mapping=MAPPING, now="2026-01-14T07:15:00Z"):
    payload = json.dumps(payload).encode() if isinstance(payload, dict) else payload
    reader = Reader(kind, parse_mapping(mapping))
    return firmware.decode(reader, topic, payload, BERLIN, parse_time(now))


def numbers(telegram):
    return {code: item["value"] for code, item in to_json(telegram.reading)["values"].items()}


def test_tasmota_keeps_every_digit():
    message = (
        b'{"Time":"2026-01-14T08:15:00","MT":{"total_IN":12345678901234.5678,"Power_curr":-36,'
    )
    telegram = decode("tasmota", "tele/x/SENSOR", message + b'"Meter_Id":"0a01"}}')
    assert numbers(telegram) == {"1-0:1.8.0": "12345678901234567.8", "1-0:16.7.0": "-36"}
    assert (to_json(telegram.reading)["time"], telegram.reading.serial) == (
        "2026-01-14T07:15:00Z",
        "0a01",
    )


@pytest.mark.parametrize("utc", ["2026-10-25T00:30:00Z", "2026-10-25T01:30:00Z"])
def test_the_repeated_hour_is_told_by_arrival(utc):
    message = {"Time": "2026-10-25T02:30:00", "SML": {"Total_in": 1}}
    assert decode("tasmota", "tele/x/SENSOR", message, now=utc).reading.time_us == parse_time(utc)


def test_a_late_message_of_the_repeated_hour_is_not_put_into_the_future():
    message = {"Time": "2026-10-25T02:05:00", "SML": {"Total_in": 1}}
    telegram = decode("tasmota", "tele/x/SENSOR", message, now="2026-10-25T00:45:00Z")
    assert telegram.reading.time_us == parse_time("2026-10-25T00:05:00Z")


def test_a_null_costs_only_its_value_and_a_blank_id_is_none():
    message = {"SML": {"Total_in": None, "Power_curr": 5, "Meter_Id": "0000"}}
    telegram = decode("tasmota", "tele/x/SENSOR", message)
    assert (numbers(telegram), telegram.reading.serial) == ({"1-0:16.7.0": "5"}, None)
    assert "Total_in" in telegram.warnings[0]


def test_an_ambiguous_key_asks_for_its_path():
    message = {"A": {"Total_in": 1}, "B": {"Total_in": 2, "Power": [7, 8]}}
    with pytest.raises(InvalidError, match=r"A\.Total_in or B\.Total_in"):
        decode("tasmota", "tele/x/SENSOR", message)
    mapping = ["B.Total_in=1-0:1.8.0:Wh", "Power.1=1-0:56.7.0"]
    assert list(numbers(decode("tasmota", "x/SENSOR", message, mapping)).values()) == ["2", "8"]


def test_a_message_without_mapped_keys_names_its_own():
    with pytest.raises(InvalidError, match=r"SML\.E_in"):
        decode("tasmota", "tele/x/SENSOR", {"SML": {"E_in": 1}})


def test_deep_nesting_is_refused():
    with pytest.raises(InvalidError, match="nested"):
        decode("tasmota", "tele/x/SENSOR", b'{"a":' * 50 + b"1" + b"}" * 50)


@pytest.mark.parametrize(
    ("kind", "topic"),
    [
        ("tasmota", "tele/x/LWT"),
        ("tasmota", "tasmota/discovery/AB/sensors"),
        ("esphome", "x/status"),
        ("esphome", "x/sensor/wifi/state"),
        ("vzlogger", "vzlogger/data/total_in/uuid"),
    ],
)
def test_other_topics_are_no_readings(kind, topic):
    assert decode(kind, topic, b"Online") is None


def test_esphome_sends_one_untimed_value():
    telegram = decode("esphome", "reader/sensor/total_in/state", b"12.3456")
    assert (numbers(telegram), telegram.reading.time_us) == ({"1-0:1.8.0": "12345.6"}, None)
    with pytest.raises(InvalidError, match="nan"):
        decode("esphome", "reader/sensor/total_in/state", b"nan")


def test_vzlogger_channels_of_one_millisecond_stay_distinct():
    mapping = ["chn0=1-0:1.8.0:Wh", "chn1=1-0:16.7.0"]
    message = {"timestamp": 1700000000123, "value": 2}
    found = [decode("vzlogger", f"vz/data/chn{n}/raw", message, mapping) for n in (0, 1)]
    assert [each.reading.time_us for each in found] == [1700000000123000, 1700000000123001]


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        (["Total_in=1-0:1.8.0"], "which unit"),
        (["Total_in=1-0:1.8.0:W"], "measured in Wh"),
        (["Total_in"], "is not like"),
        (["a=1.8"], "OBIS"),
        (["a=1-0:16.7.0", "b=1-0:16.7.0"], "twice"),
        (["id=serial"], "at least one"),
    ],
)
def test_bad_mappings(entries, words):
    with pytest.raises(ValueError, match=words):
        parse_mapping(entries)


_LEAVES = st.none() | st.integers() | st.floats() | st.text(max_size=20)
_KEYS = st.sampled_from(["Time", "StatusSNS", "Total_in", "Meter_Id", "value", "timestamp", "SML"])
_JSON = st.recursive(
    _LEAVES, lambda inner: st.dictionaries(_KEYS, inner) | st.lists(inner), max_leaves=8
)


@given(_JSON.map(lambda each: json.dumps(each).encode()) | st.binary(max_size=40))
def test_any_payload_is_a_storable_reading_or_invalid(payload):
    topics = {
        "tasmota": "x/SENSOR",
        "esphome": "x/sensor/total_in/state",
        "vzlogger": "total_in/raw",
    }
    for kind, topic in topics.items():
        with suppress(InvalidError):
            reading = decode(kind, topic, payload).reading
            assert body.unpack(0, body.pack(reading)).values == reading.values


def test_our_sample_through_decode():
    flags = [f"--map={entry}" for entry in MAPPING]
    done = vsmgw("decode", "-", "--json", *flags, input=TASMOTA_STATUS.decode())
    assert json.loads(done.stdout) == {
        "time": "2024-07-01T12:00:05Z",
        "status": "ok",
        "serial": "0a01584d500000bc614e",
        "values": {
            "1-0:1.8.0": {"value": "4711081.5", "unit": "Wh"},
            "1-0:16.7.0": {"value": "-230", "unit": "W"},
        },
    }
    assert "--map" in vsmgw("decode", "-", input=TASMOTA_STATUS.decode(), code=1).stderr


def test_real_messages_through_decode():
    for path in sorted(real_data("tasmota").glob("*.json")):
        sent = json.loads(path.read_text(), parse_float=Decimal)["StatusSNS"]["SML"]
        done = vsmgw("decode", path, "--json", *(f"--map={entry}" for entry in MAPPING))
        values = json.loads(done.stdout)["values"]
        assert Decimal(values["1-0:1.8.0"]["value"]) == 1000 * sent["Total_in"]
        assert int(values["1-0:16.7.0"]["value"]) == sent["Power_curr"]
        assert "--map" in vsmgw("decode", path, code=1).stderr


@pytest.mark.parametrize("every_minutes", [1, 5, 30, -5])
def test_a_backlog_keeps_both_passes_of_the_repeated_hour(every_minutes):
    zone = ZoneInfo("Europe/Berlin")
    keys = firmware.parse_mapping(["Total_in=1-0:1.8.0:kWh"])
    midnight_us = parse_time("2026-10-25T00:00:00Z")
    arrival_us = parse_time("2026-10-26T00:00:00Z")
    minutes = sorted(range(-60, 180, abs(every_minutes)), reverse=every_minutes < 0)
    previous_us = 0
    for minute in minutes:
        true_us = midnight_us + minute * MINUTE_US
        local = to_datetime(true_us).astimezone(zone)
        message = json.dumps({"Time": f"{local:%Y-%m-%dT%H:%M:%S}", "Total_in": 1}).encode()
        previous_us = firmware.tasmota(keys, message, zone, arrival_us, previous_us).reading.time_us
        assert previous_us == true_us
