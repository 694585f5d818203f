from zoneinfo import ZoneInfo

import pytest

from meter_emulator.cli import FORMAT_NAMES, MEDIUM_NAMES
from meter_emulator.counters import MessageCounter
from meter_emulator.messages import load_replay
from meter_emulator.model import MEDIA, Household
from meter_emulator.sources import HouseholdSource
from meter_emulator.transmitter import ENCODINGS, Transmitter
from tests.formats.samples import SAMPLES
from tests.support import real_data
from vsmgw.errors import InputError
from vsmgw.formats import capture
from vsmgw.formats.format import MeterContext, MeterKeys
from vsmgw.metering.reading import to_json
from vsmgw.metering.times import parse_time

BERLIN = ZoneInfo("Europe/Berlin")
METER = MeterContext(zone=BERLIN)
KEYED = MeterContext(zone=BERLIN, keys=MeterKeys(bytes(range(16))))
# A day in which the hour from 02:00 comes twice.
TIMES_US = range(
    parse_time("2025-10-26T00:00:00Z"), parse_time("2025-10-27T00:00:00Z"), 1800 * 10**6
)


def source_of(format_name, meter=METER, medium="electricity"):
    return HouseholdSource(MEDIA[medium](1, "m", BERLIN), Transmitter(format_name, meter))


def test_the_command_offers_every_encoding_and_medium():
    assert tuple(ENCODINGS) == FORMAT_NAMES
    assert tuple(MEDIA) == MEDIUM_NAMES


@pytest.mark.parametrize("format_name", ["json", "sml", "p1", "dlms"])
def test_every_format_carries_the_reading_exactly(format_name):
    households = [Household(1, f"m{number}", BERLIN) for number in range(8)]
    assert any(household.home.solar for household in households)
    for household in households:
        source = HouseholdSource(household, Transmitter(format_name, METER))
        for time_us in TIMES_US:
            assert source.messages(0, time_us)[0].readings(METER) == [household.reading(time_us)]


def quantities(reading):
    return {code: (item.value, item.unit) for code, item in reading.values.items()}


@pytest.mark.parametrize("meter", [METER, KEYED], ids=["plain", "keyed"])
@pytest.mark.parametrize(
    ("format_name", "medium"),
    [(name, each) for name in ENCODINGS for each in MEDIA if name != "p1" or each == "electricity"],
)
def test_every_format_carries_every_medium(format_name, medium, meter):
    source = source_of(format_name, meter, medium)
    for time_us in TIMES_US[::3]:
        [message] = source.messages(0, time_us)
        [reading] = message.readings(meter)
        assert reading.time_us == time_us
        assert quantities(reading) == quantities(source.display.reading(time_us))
    is_encrypted = meter is KEYED and format_name not in ("json", "sml")
    assert (message.readings(METER) == []) == is_encrypted


@pytest.mark.parametrize("format_name", ["p1", "mbus", "wmbus", "dlms"])
@pytest.mark.parametrize("meter", [METER, KEYED], ids=["without key", "with key"])
def test_an_encrypted_capture_is_replayed_as_it_is(tmp_path, format_name, meter):
    source = source_of(format_name, KEYED)
    messages = [source.messages(0, time_us)[0] for time_us in TIMES_US[:3]]
    (tmp_path / "capture").write_bytes(b"".join(message.payload for message in messages))
    replay = load_replay(tmp_path / "capture", meter)
    assert [each.payload for each in replay.telegrams] == [each.payload for each in messages]
    assert [each.readings(KEYED)[0].time_us for each in replay.telegrams] == list(TIMES_US[:3])
    assert not replay.skipped


def test_a_counter_rises_through_runs_that_outpace_the_clock_or_overlap(tmp_path):
    path = tmp_path / "emulator" / "m.counter"
    first = MessageCounter(path)
    numbers = [first.next() for _ in range(2500)]
    second = MessageCounter(path)
    numbers += [second.next() for _ in range(2500)]
    assert numbers == sorted(set(numbers))
    assert not {first.next() for _ in range(2500)} & set(numbers)


def test_a_damaged_counter_is_named(tmp_path):
    (tmp_path / "m.counter").write_text("many")
    with pytest.raises(InputError, match=r"m\.counter is not a message counter"):
        MessageCounter(tmp_path / "m.counter").next()


@pytest.mark.parametrize("format_name", ENCODINGS)
def test_a_replay_has_the_valid_telegrams_of_a_capture(tmp_path, format_name):
    source = source_of(format_name)
    messages = [source.messages(0, time_us)[0] for time_us in TIMES_US[:3]]
    first, second, third = (message.payload for message in messages)
    path = tmp_path / "capture"
    path.write_bytes((b"\n" if format_name == "json" else b"").join([first, second[:-40], third]))

    replay = load_replay(path, METER)
    assert [message.readings(METER) for message in replay.telegrams] == [
        message.readings(METER) for message in messages[::2]
    ]
    assert replay.telegrams[0].topic("m") == messages[0].topic("m")
    assert replay.skipped


@pytest.mark.parametrize("content", [b"", b"hello", b'{"time": "noon"}'])
def test_a_file_without_telegrams_is_refused(tmp_path, content):
    (tmp_path / "capture").write_bytes(content)
    with pytest.raises(InputError, match="cannot replay"):
        load_replay(tmp_path / "capture", METER)


@pytest.mark.parametrize("name", SAMPLES)
def test_telegrams_of_our_samples_mean_the_same_when_sent_singly(tmp_path, name):
    sample = SAMPLES[name]
    (tmp_path / name).write_bytes(sample.data)
    messages = load_replay(tmp_path / name, METER).telegrams
    assert {message.topic("m") for message in messages} == {f"meters/m/{sample.topic}"}
    sample.check([to_json(each) for message in messages for each in message.readings(METER)])


@pytest.mark.parametrize(("folder", "pattern"), [("sml", "*.bin"), ("p1", "*.txt")])
def test_telegrams_of_real_captures_mean_the_same_when_sent_singly(folder, pattern):
    compared = 0
    for path in real_data(folder).glob(pattern):
        _, parts = capture.read([path.read_bytes()], MeterContext(zone=BERLIN))
        if whole := [[telegram.reading] for part in parts for telegram in part.telegrams]:
            singly = [message.readings(METER) for message in load_replay(path, METER).telegrams]
            assert singly == whole, path.name
            compared += 1
    assert compared
