"""A frame that is read by a remembered layout gives just what the parser gives."""

import random
from datetime import UTC

import pytest

from meter_emulator.encoders import sml as build
from tests.support import real_data
from vsmgw.formats.format import MeterContext
from vsmgw.formats.sml import SmlDecoder, layouts
from vsmgw.formats.sml import power as sml_power
from vsmgw.metering import body

METER = MeterContext(zone=UTC)
IMPORTING = 0x0104
EXPORTING = 0x0904
PHASE_EXPORTING = 0x1104
EDL_EXPORTING = 0xA2


def frame(energy=1234, power=50, *, status=IMPORTING, serial="1EMH0000012345", **options):
    options.setdefault("time", build.seconds_index(7))
    entries = [
        build.entry("1-0:96.50.1*1", build.octets(b"EMH")),
        build.entry(
            "1-0:1.8.0", build.unsigned(energy, 5), 30, -1, status=build.unsigned(status, 4)
        ),
        build.entry("1-0:2.8.0", build.unsigned(energy // 7, 8), 30, 3),
        build.entry("1-0:16.7.0", build.signed(power, 2), 27, -2),
        build.entry("1-0:36.7.0", build.signed(power // 3, 3), 27, 0),
        *options.pop("more", ()),
    ]
    return build.frame(entries, server=build.server_id(serial), **options)


def parsed(data):
    """None unless it is one frame with nothing to report."""
    decoded = SmlDecoder().decode(data, METER)
    if decoded.problems or decoded.rest or len(decoded.telegrams) != 1:
        return None
    (telegram,) = decoded.telegrams
    if telegram.warnings or telegram.frame != data:
        return None
    return telegram.reading.time_us, body.pack(telegram.reading)


def taught(data):
    decoder = SmlDecoder()
    assert decoder.to_body(data) is None
    return decoder


def mutations(data, source, count):
    """With a sound checksum, or none would get far."""
    for _ in range(count):
        changed = bytearray(data[:-2])
        for _ in range(source.randint(1, 3)):
            at = source.randrange(len(changed))
            size = source.choice([1, 1, 1, 2, 4])
            byte = source.choice([0, 1, 0x1B, 0x80, 0xFF, source.randrange(256)])
            changed[at : at + size] = bytes([byte]) * len(changed[at : at + size])
        yield bytes(changed) + build.x25(changed)


def shortcuts_that_agree(decoder, frames):
    count = 0
    for data in frames:
        if found := decoder.to_body(data):
            assert found == parsed(data), data.hex()
            count += 1
    return count


@pytest.mark.parametrize(
    ("energy", "power", "numbers"),
    [
        (0, 0, b"0.0,0,0.00,0"),
        (7, -5, b"0.7,1000,-0.05,-2"),
        (2**40 - 1, -32768, b"109951162777.5,157073089682000,-327.68,-10923"),
    ],
)
def test_another_meter_of_the_model_is_read_exactly(energy, power, numbers):
    other = frame(energy, power, serial="1EMH0099999999", sequence=99, time=build.seconds_index(8))
    columns = b"1-0:1.8.0=Wh,1-0:2.8.0=Wh,1-0:16.7.0=W,1-0:36.7.0=W"
    expected = b'%b|%b|{"serial":"1EMH0099999999"}' % (columns, numbers)
    assert taught(frame()).to_body(other) == (None, expected)


def test_a_timestamp_is_read_unless_it_is_a_filler():
    decoder = taught(frame(time=build.timestamp(10**15)))
    time_us, _ = decoder.to_body(frame(time=build.timestamp(2 * 10**15)))
    assert time_us == 2 * 10**15
    assert decoder.to_body(frame(time=build.timestamp(0))) is None


@pytest.mark.parametrize(
    ("sound", "in_need_of_correction"),
    [
        (frame(power=-50, status=EXPORTING), frame(power=50, status=EXPORTING)),
        (frame(power=-50, status=PHASE_EXPORTING), frame(power=50, status=PHASE_EXPORTING)),
        (frame(power=-50, status=EDL_EXPORTING), frame(power=50, status=EDL_EXPORTING)),
        (frame(serial="1DZG0000012345"), frame(power=-50, serial="1DZG0000012345")),
        (frame(power=-50), frame(power=-50, serial="1DZG0000012345")),
        (frame(), frame(status=EXPORTING)),
    ],
    ids=["export", "phase", "edl", "dzg", "other maker", "other status"],
)
def test_power_that_needs_correcting_is_left_to_the_parser(sound, in_need_of_correction):
    decoder = taught(sound)
    assert decoder.to_body(sound) == parsed(sound) is not None
    assert parsed(in_need_of_correction) is None
    assert decoder.to_body(in_need_of_correction) is None


@pytest.mark.parametrize(
    "entry",
    [
        build.entry("1-0:1.8.1", build.unsigned(5, 4)),
        build.entry("1-0:1.8.1", build.ABSENT, 30),
        build.entry("1-0:1.8.1", build.unsigned(5, 4), 30, time=build.timestamp(10**15)),
        build.entry("1-0:1.8.1", build.unsigned(5, 8), 30, 20),
        build.entry("1-0:16.7.0", build.signed(50, 2), 27, -2),
    ],
    ids=["no unit", "no value", "own time", "may grow too long", "twice"],
)
def test_what_a_layout_cannot_hold_is_never_learnt(entry):
    data = frame(more=[entry])
    assert taught(data).to_body(data) is None


def test_only_one_sound_frame_takes_the_shortcut():
    data = frame()
    decoder = taught(data)
    damaged = data[:-1] + bytes([data[-1] ^ 1])
    for other in (damaged, data + data, data[:-4], b"\0" + data, data.hex().encode(), b""):
        assert decoder.to_body(other) is None


KINDS = {
    "plain": frame(),
    "timed": frame(time=build.timestamp(10**15)),
    "unset clock": frame(time=build.timestamp(0)),
    "exporting": frame(power=-50, status=EXPORTING),
    "dzg": frame(serial="1DZG0000012345"),
    "text id": frame(serial="12345678"),
    "status register": frame(status=0, more=[build.entry("1-0:96.5.0", build.unsigned(0x104, 4))]),
}


@pytest.mark.parametrize("data", KINDS.values(), ids=KINDS)
def test_any_changed_frame_gives_what_the_parser_gives(data):
    assert shortcuts_that_agree(taught(data), mutations(data, random.Random(1), 1500)) > 50


def test_the_comparison_catches_a_layout_that_frees_too_much(monkeypatch):
    monkeypatch.setattr(sml_power, "shows_export", lambda status: False)
    data = KINDS["exporting"]
    with pytest.raises(AssertionError):
        shortcuts_that_agree(taught(data), mutations(data, random.Random(1), 1500))


def test_layouts_are_bounded_and_learnt_only_now_and_then(monkeypatch):
    monkeypatch.setattr(layouts, "MAX_LAYOUTS_OF_LENGTH", 3)
    parses = []

    def parse(data):
        parses.append(data)
        return SmlDecoder().decode(data, METER)

    known = layouts.Layouts(parse)
    for number in range(5 * layouts.LEARN_EVERY):
        known.to_body(frame(status=IMPORTING + (number << 16)))
    assert len(parses) == 5
    assert [known.to_body(data) is not None for data in parses[::-1]] == [True] * 3 + [False] * 2


def test_real_meters_frames_give_what_the_parser_gives():
    sound = 0
    learnt = 0
    for path in sorted(real_data("sml").glob("*.bin")):
        frames = [each.frame for each in SmlDecoder().decode(path.read_bytes(), METER).telegrams]
        if frames and parsed(frames[0]):
            sound += 1
            decoder = taught(frames[0])
            learnt += decoder.to_body(frames[0]) is not None
            shortcuts_that_agree(decoder, [*frames, *mutations(frames[0], random.Random(2), 100)])
    assert learnt == sound > 10
