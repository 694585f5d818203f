"""Whole frames from a stream of any format, without keys."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.clients.reader.messages import ENCODERS, KEYS, message
from tests.formats.samples import SAMPLES, text
from tests.formats.telegrams import BERLIN, in_pieces, split
from tests.support import real_data
from vsmgw.clients.reader.framing import StreamFramer
from vsmgw.formats import capture
from vsmgw.formats.format import MeterContext
from vsmgw.formats.result import KEY_CAUSES
from vsmgw.metering.reading import to_json


def frames_in(*bursts):
    """A burst is the pieces that come between two pauses."""
    framer = StreamFramer("m")
    frames = []
    for burst in bursts:
        for piece in burst:
            frames += framer.feed(piece)
        frames += framer.pause()
    return frames + framer.end()


def at_the_gateway(frames):
    """The readings, if each whole frame is decoded by itself with the keys."""
    meter = MeterContext(zone=BERLIN, keys=KEYS, energy_unit="kWh")
    whole = [frame for frame in frames if not frame.is_broken]
    decoded = [frame.format.decoder.decode_whole(frame.data, meter) for frame in whole]
    return [telegram.reading for each in decoded for telegram in each.telegrams]


def energies(frames):
    return [reading.values["1-0:1.8.0"].value for reading in at_the_gateway(frames)]


@pytest.mark.parametrize("kind", ENCODERS)
@settings(max_examples=12)
@given(places=st.lists(st.integers(0, 10_000), max_size=8), lead_in=st.integers(0, 25))
def test_every_format_is_framed_wherever_listening_begins_and_reads_end(kind, places, lead_in):
    tail = message(kind, 1)[-lead_in:] if lead_in else b""
    frames = frames_in([tail], *(split(message(kind, number), places) for number in (2, 3, 4)))
    assert energies(frames) == [2, 3, 4]
    assert len([frame for frame in frames if not frame.is_broken]) == 3


@pytest.mark.parametrize("kind", ENCODERS)
def test_a_whole_capture_at_once_is_framed(kind):
    data = b"".join(message(kind, number) for number in range(1, 60))
    assert energies(frames_in(in_pieces(data, 4096))) == list(range(1, 60))


@pytest.mark.parametrize("kind", ENCODERS)
def test_garbage_from_wrong_settings_costs_no_frame(kind):
    chance = random.Random(kind)
    garbage = [in_pieces(chance.randbytes(700), 256) for _ in range(5)]
    assert energies(frames_in(*garbage, [message(kind, 1)], [message(kind, 2)])) == [1, 2]


@pytest.mark.parametrize("kind", ENCODERS)
def test_the_halves_of_a_frame_do_not_join_across_a_break(kind):
    framer = StreamFramer("m")
    cut = message(kind, 2)
    frames = framer.feed(message(kind, 1)) + framer.pause() + framer.feed(cut[:20]) + framer.end()
    frames += framer.feed(cut[20:]) + framer.pause() + framer.feed(message(kind, 3)) + framer.end()
    assert energies(frames) == [1, 3]


def test_the_first_segments_of_a_message_are_told_from_garbage():
    framer = StreamFramer("m")
    framer.feed(random.Random(1).randbytes(300))
    framer.pause()
    assert not framer.is_inside_message()
    framer.feed(message("HDLC in segments", 1)[:-5])
    framer.pause()
    assert framer.is_inside_message()


def test_another_meter_on_the_port_is_followed():
    kinds = ["SML", "P1", "HDLC", "wired M-Bus", "SML"]
    bursts = [[message(kind, number)] for number, kind in enumerate(kinds, 1)]
    assert energies(frames_in(*bursts)) == [1, 2, 3, 4, 5]


def test_a_broken_frame_keeps_its_place_and_its_cause():
    broken = message("SML", 2)[:-1] + b"?"
    frames = frames_in([message("SML", 1) + broken + message("SML", 3)])
    assert [frame.problem and frame.problem.cause for frame in frames] == [None, "checksum", None]
    (alone,) = frames_in([broken])
    assert (alone.data, alone.is_broken) == (broken, True)


def test_a_frame_that_only_the_gateway_can_read_is_whole():
    assert energies(frames_in([text("/XMP5SAMPLE\n\n1-0:1.8.0(000012.5)\n!")])) == [12500]


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("size", [1, 4096])
def test_samples_give_their_readings(name, size):
    sample = SAMPLES[name]
    sample.check(
        [to_json(each) for each in at_the_gateway(frames_in(in_pieces(sample.data, size)))]
    )


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["sml", "p1", "p1-encrypted", "dlms", "mbus-wired", "wmbus-oms"])
def test_real_captures_give_as_many_messages_as_decode_finds(folder):
    paths = [
        path for path in real_data(folder).iterdir() if path.suffix in (".bin", ".hex", ".txt")
    ]
    assert paths
    for path in paths:
        data = path.read_bytes()
        _, parts = capture.read([data], MeterContext(zone=BERLIN))
        expected = sum(
            len(part.telegrams) + sum(each.cause in KEY_CAUSES for each in part.problems)
            for part in parts
        )
        # As a file, and as the bytes on the wire.
        forms = [[in_pieces(data, 4096)]]
        if path.suffix == ".hex":
            forms.append(
                [in_pieces(bytes.fromhex(line), 16) for line in data.decode().splitlines()]
            )
        for bursts in forms:
            frames = frames_in(*bursts)
            found = [each for each in frames if each.reading or each.problem.cause in KEY_CAUSES]
            assert len(found) == expected, path.name
