from zoneinfo import ZoneInfo

import pytest

from meter_emulator.cli import FORMAT_NAMES
from meter_emulator.encoders import ENCODERS
from meter_emulator.messages import HouseholdSource, load_replay
from meter_emulator.model import Household
from tests.formats.samples import SAMPLES
from tests.support import real_data
from vsmgw.errors import InputError
from vsmgw.formats import capture
from vsmgw.formats.format import MeterContext
from vsmgw.metering.reading import to_json
from vsmgw.metering.times import parse_time

BERLIN = ZoneInfo("Europe/Berlin")
# A day in which the hour from 02:00 comes twice.
TIMES_US = range(
    parse_time("2025-10-26T00:00:00Z"), parse_time("2025-10-27T00:00:00Z"), 1800 * 10**6
)


def test_the_command_offers_every_encoder():
    assert tuple(ENCODERS) == FORMAT_NAMES


@pytest.mark.parametrize("format_name", ENCODERS)
def test_every_format_carries_the_reading_exactly(format_name):
    households = [Household(1, f"m{number}", BERLIN) for number in range(8)]
    assert any(household.home.solar for household in households)
    for household in households:
        source = HouseholdSource(household, format_name, BERLIN)
        for time_us in TIMES_US:
            assert source.messages(0, time_us)[0].readings(BERLIN) == [household.reading(time_us)]


@pytest.mark.parametrize("format_name", ENCODERS)
def test_a_replay_has_the_valid_telegrams_of_a_capture(tmp_path, format_name):
    source = HouseholdSource(Household(1, "m", BERLIN), format_name, BERLIN)
    messages = [source.messages(0, time_us)[0] for time_us in TIMES_US[:3]]
    first, second, third = (message.payload for message in messages)
    path = tmp_path / "capture"
    path.write_bytes((b"\n" if format_name == "json" else b"").join([first, second[:-40], third]))

    replay = load_replay(path, BERLIN)
    assert [message.readings(BERLIN) for message in replay.telegrams] == [
        message.readings(BERLIN) for message in messages[::2]
    ]
    assert replay.telegrams[0].topic("m") == messages[0].topic("m")
    assert replay.skipped


@pytest.mark.parametrize("content", [b"", b"hello", b'{"time": "noon"}'])
def test_a_file_without_telegrams_is_refused(tmp_path, content):
    (tmp_path / "capture").write_bytes(content)
    with pytest.raises(InputError, match="cannot replay"):
        load_replay(tmp_path / "capture", BERLIN)


@pytest.mark.parametrize("name", SAMPLES)
def test_telegrams_of_our_samples_mean_the_same_when_sent_singly(tmp_path, name):
    sample = SAMPLES[name]
    (tmp_path / name).write_bytes(sample.data)
    messages = load_replay(tmp_path / name, BERLIN).telegrams
    assert {message.topic("m") for message in messages} == {f"meters/m/{sample.topic}"}
    sample.check([to_json(each) for message in messages for each in message.readings(BERLIN)])


@pytest.mark.parametrize(("folder", "pattern"), [("sml", "*.bin"), ("p1", "*.txt")])
def test_telegrams_of_real_captures_mean_the_same_when_sent_singly(folder, pattern):
    compared = 0
    for path in real_data(folder).glob(pattern):
        _, parts = capture.read([path.read_bytes()], MeterContext(zone=BERLIN))
        if whole := [[telegram.reading] for part in parts for telegram in part.telegrams]:
            singly = [message.readings(BERLIN) for message in load_replay(path, BERLIN).telegrams]
            assert singly == whole, path.name
            compared += 1
    assert compared
