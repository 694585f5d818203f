"""Bytes and hex text, told apart without any state."""

from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.formats.telegrams import BERLIN, causes_of, cuts, in_pieces, split
from vsmgw.formats.binary import MAX_LINE_BYTES, BinaryDecoder
from vsmgw.formats.format import MeterContext
from vsmgw.formats.result import Decoded, Problem, Telegram
from vsmgw.formats.session import Session
from vsmgw.metering.reading import Reading, Value

METER = MeterContext(zone=BERLIN)
# It begins with printable bytes, and holds line ends and hex digits.
START = b"h\n1D\r\x88"
FRAME_BYTES = len(START) + 2


class Frames(BinaryDecoder):
    """A frame is START, a number, and the same number again."""

    def detect_bytes(self, head):
        return START in head

    def session(self, meter):
        return FrameSession()


class FrameSession(Session):
    def decode(self, data, *, is_paused):
        decoded = Decoded()
        while len(data) >= FRAME_BYTES:
            if data.startswith(START) and data[len(START)] == data[len(START) + 1]:
                reading = Reading(None, {"1-0:1.8.0": Value(Decimal(data[len(START)]))})
                decoded.telegrams.append(Telegram(reading, data[:FRAME_BYTES]))
                data = data[FRAME_BYTES:]
            else:
                decoded.problems.append(Problem("junk", "a byte", data[:1]))
                data = data[1:]
        decoded.rest = data
        return decoded


def frame(number):
    return START + bytes([number, number])


def numbers(decoded):
    return [int(each.reading.values["1-0:1.8.0"].value) for each in decoded.telegrams]


def read(pieces, *, with_pauses=False):
    chunks = [chunk for piece in pieces if piece for chunk in (piece, b"")[: 1 + with_pauses]]
    decoded = Decoded()
    for part in Frames().read_capture(iter(chunks), METER):
        assert len(part.rest) <= MAX_LINE_BYTES + 2 * FRAME_BYTES
        decoded.extend(part)
    return decoded


SPELLINGS = {
    "bytes": lambda data: data,
    "digits": lambda data: data.hex().encode(),
    "a line each": lambda data: data.hex(" ").upper().encode() + b"\r\n",
    "short lines": lambda data: data.hex("\n", 3).encode() + b"\n",
    "0x": lambda data: b"".join(b"0x%02x," % byte for byte in data),
    "escapes": lambda data: b"".join(b"\\x%02x" % byte for byte in data),
}


@pytest.mark.parametrize("with_pauses", [False, True])
@pytest.mark.parametrize("size", [1, 3, 10_000])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_frames_may_be_cut_anywhere(spelling, size, with_pauses):
    sent = list(range(0, 256, 2))
    data = b"".join(SPELLINGS[spelling](frame(number)) for number in sent)
    decoded = read(in_pieces(data, size), with_pauses=with_pauses)
    assert (numbers(decoded), decoded.problems) == (sent, [])


def test_a_message_of_hex_needs_no_line_end():
    decoded = Frames().decode_at_pause(frame(7).hex().encode(), METER)
    assert (numbers(decoded), decoded.rest) == ([7], b"")


def test_a_message_that_lost_a_digit_costs_no_other():
    messages = [frame(number).hex().encode() for number in range(4)]
    messages[1] = messages[1][1:]
    assert numbers(read(messages, with_pauses=True)) == [0, 2, 3]


@pytest.mark.parametrize("other", [b"Title\n", b"\xff\x00noise\n", b"2E 4\n", frame(9) + b"\n"])
def test_another_line_costs_no_frame(other):
    line = (frame(1) + frame(2)).hex().encode() + b"\n"
    decoded = read([other + line + other + line])
    assert [number for number in numbers(decoded) if number != 9] == [1, 2, 1, 2]
    assert set(causes_of(decoded)) == {"junk"}


def test_comments_and_times_are_no_data():
    first, second = (part.hex(":").encode() for part in in_pieces(frame(1), 4))
    text = "\ufeff# Zähler 12\n".encode() + b"08:15:00 " + first + b"\n08:15:01 " + second
    decoded = read([text])
    assert (numbers(decoded), decoded.problems) == ([1], [])


@pytest.mark.parametrize("piece", [b"z", b"0", b"0x", b"\n", b" ", b"#", b"0\n", b"\\"])
def test_endless_text_leaves_a_bounded_rest(piece):
    decoded = read([piece * 1000] * 20 + [b"\n" + frame(1).hex().encode()])
    assert numbers(decoded) == [1]


@given(st.binary(max_size=40), cuts, st.booleans())
def test_frames_are_found_after_any_noise(noise, places, with_pauses):
    data = noise + b"".join(map(frame, range(4)))
    assert numbers(read(split(data, places), with_pauses=with_pauses))[-3:] == [1, 2, 3]
