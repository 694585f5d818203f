"""DLMS in a stream: every stack of layers, cut anywhere, and with every kind of damage."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from meter_emulator.encoders import dlms
from meter_emulator.encoders.dlms import encode_dlms
from tests.formats import telegrams
from tests.formats.push import AES_KEY, DLMS, WITH_AES_KEY, WITHOUT_KEYS, household, stream
from tests.formats.samples import SAMPLES, x25
from tests.formats.telegrams import BERLIN, causes_of, readings_of, split
from vsmgw.formats import capture
from vsmgw.formats.ciphering import MAX_MESSAGE_BYTES
from vsmgw.formats.dlms import axdr
from vsmgw.formats.dlms.assembly import MAX_FRAMES
from vsmgw.metering.reading import Value

UNTAGGED = {"keys": AES_KEY, "security": dlms.ENCRYPTED}
# A checksum or a tag covers every byte of these.
CHECKED = {
    "hdlc": {},
    "hdlc segments": {"link": dlms.hdlc(50)},
    "hdlc ciphered": {"keys": AES_KEY},
    "hdlc blocks": {"block_bytes": 60, "keys": AES_KEY},
    "hdlc blocks in segments": {"link": dlms.hdlc(40), "block_bytes": 70},
    "mbus": {"link": dlms.mbus(50)},
    "mbus untagged": {"link": dlms.mbus(70), **UNTAGGED},
    "bare ciphered": {"link": dlms.bare, "keys": AES_KEY},
    "bare authenticated": {"link": dlms.bare, "keys": AES_KEY, "security": dlms.AUTHENTICATED},
    "bare ciphered blocks": {"link": dlms.bare, "keys": AES_KEY, "block_bytes": 60},
    "llc ciphered": {"link": dlms.llc, "keys": AES_KEY},
}
UNCHECKED = {
    "llc": {"link": dlms.llc},
    "bare": {"link": dlms.bare},
    "bare untagged": {"link": dlms.bare, **UNTAGGED},
    "bare blocks": {"link": dlms.bare, "block_bytes": 60},
}
STACKS = CHECKED | UNCHECKED
READINGS = [household(number) for number in range(3)]


def messages(stack):
    return [encode_dlms(reading, BERLIN, **STACKS[stack]) for reading in READINGS]


def decode(data, meter=WITH_AES_KEY):
    return stream(DLMS, [data], meter)


def hex_lines(parts):
    return b"".join(part.hex().encode() + b"\n" for part in parts)


@settings(max_examples=150)
@given(telegrams.readings(), st.sampled_from(list(STACKS)), telegrams.cuts, st.booleans())
def test_a_reading_comes_back_however_the_stream_is_cut(reading, stack, cuts, pauses):
    reading.serial = "E0000001"
    reading.values = {code: Value(item.value, item.unit) for code, item in reading.values.items()}
    data = encode_dlms(reading, BERLIN, counter=7, **STACKS[stack])
    decoded = stream(DLMS, split(data * 2, cuts), WITH_AES_KEY, pauses=pauses)
    assert readings_of(decoded) == [reading, reading]
    assert [telegram.frame for telegram in decoded.telegrams] == [data, data]
    assert not decoded.problems


@pytest.mark.parametrize("stack", STACKS)
def test_each_stack_is_detected_as_bytes_and_as_hex(stack):
    parts = messages(stack)
    wrapped = telegrams.in_pieces(b"".join(parts), 16)
    for data in (b"".join(parts), hex_lines(parts), hex_lines(wrapped)):
        assert capture.detect(data).name == "DLMS"
        assert readings_of(DLMS.decode_whole(data, WITH_AES_KEY)) == READINGS


@pytest.mark.parametrize("stack", STACKS)
def test_a_flipped_byte_costs_no_other_message(stack):
    chance = random.Random(stack)
    first, middle, last = messages(stack)
    for at in range(len(middle)):
        broken = bytearray(middle)
        broken[at] ^= chance.choice([1 << chance.randrange(8), chance.randrange(1, 256)])
        found = readings_of(decode(first + broken + last))
        assert (found[0], found[-1]) == (READINGS[0], READINGS[2]), at
        if stack in CHECKED:
            assert found[1:-1] in ([], [READINGS[1]]), at


@pytest.mark.parametrize("stack", STACKS)
def test_a_message_that_breaks_off_costs_only_itself(stack):
    chance = random.Random(stack)
    _, middle, last = messages(stack)
    # An HDLC frame is whole without its closing flag.
    for length in range(1, len(middle.removesuffix(b"\x7e"))):
        parts = [middle[:length], last]
        joined = b"".join(parts)
        cut = split(joined, [length + chance.randrange(1, 30)])
        pieces = chance.choice([[joined], parts, [hex_lines(parts)], cut])
        decoded = stream(DLMS, pieces, WITH_AES_KEY, pauses=pieces is not cut)
        assert readings_of(decoded) == [READINGS[2]], length


@pytest.mark.parametrize("stack", STACKS)
def test_junk_between_messages_costs_none(stack):
    chance = random.Random(stack)
    first, middle, last = messages(stack)
    decoded = decode(b"boot\x01" + first + b"\r\n" + middle + chance.randbytes(300) + last)
    assert readings_of(decoded) == READINGS
    assert "junk" in causes_of(decoded)


@pytest.mark.parametrize("stack", ["hdlc", "mbus", "bare ciphered", "llc", "bare"])
@pytest.mark.parametrize(
    "false_start",
    [
        "7e a7ff 41 03 13",
        "db08 0102030405060708 821000 30 00000001",
        "db08 0102030405060708 40 20 00000001",
        "e6e700 0f 40000000 00 0205 09821000",
        "0f 40000000 00 0201 0940",
        "e0 40 0002 0000 821000",
    ],
)
def test_a_false_start_costs_no_message_even_at_the_end(stack, false_start):
    decoded = decode(bytes.fromhex(false_start) + messages(stack)[0])
    assert readings_of(decoded) == READINGS[:1]


@pytest.mark.parametrize("link", [dlms.hdlc, dlms.mbus])
@pytest.mark.parametrize("keys", [None, AES_KEY])
@pytest.mark.parametrize("has_blocks", [False, True])
def test_a_lost_segment_gives_no_values(link, keys, has_blocks):
    apdu = dlms.notification(READINGS[1], BERLIN)
    if keys:
        apdu = dlms.envelope(apdu, keys, counter=1, security=dlms.ENCRYPTED)
    first, _, last = messages("hdlc segments" if link is dlms.hdlc else "mbus")
    for size in range(12, 70):
        frames = link()(dlms.blocks(apdu, size)) if has_blocks else link(size)([apdu])
        for lost in range(len(frames)):
            others = b"".join(frames[:lost] + frames[lost + 1 :])
            decoded = decode(first + others + last)
            assert readings_of(decoded) == [READINGS[0], READINGS[2]], (size, lost)
            assert set(causes_of(decoded)) <= {"truncated", "malformed"}
            assert decoded.problems


def test_no_stretch_of_lost_bytes_makes_a_wrong_value():
    # The pieces of a register can stand in for lost ones, so that the list's count still holds.
    apdu = dlms.notification(READINGS[1], BERLIN)
    for size in range(8, 64):
        for at in range(1, len(apdu) - size):
            for reading in readings_of(decode(b"\xe6\xe7\x00" + apdu[:at] + apdu[at + size :])):
                assert reading.values.items() <= READINGS[1].values.items(), (size, at)


@pytest.mark.parametrize("link", [dlms.hdlc, dlms.mbus])
def test_one_messages_start_is_not_joined_to_anothers_end(link):
    one, other = (link(80)([dlms.notification(each, BERLIN)]) for each in READINGS[:2])
    assert not decode(one[0] + one[1][:20] + other[0][-20:] + other[1]).telegrams


def test_two_frames_may_share_a_flag():
    data = b"".join(messages("hdlc segments")).replace(b"\x7e\x7e", b"\x7e")
    decoded = stream(DLMS, telegrams.in_pieces(data, 1), WITH_AES_KEY)
    assert [telegram.frame for telegram in decoded.telegrams] == messages("hdlc segments")
    assert not decoded.problems


def test_flags_and_escapes_inside_a_frame_are_data():
    header = bytes.fromhex("a02a 41 0883 13")
    information = "e6e700 0f 40000000 00 0101 0203 0906 0100010700ff 06 007e7d5e 0202 0f00 161b"
    content = header + x25(header) + bytes.fromhex(information)
    (reading,) = readings_of(decode(b"\x7e" + content + x25(content) + b"\x7e"))
    assert reading.values["1-0:1.7.0"].value == 0x7E7D5E


@pytest.mark.parametrize("link", [dlms.hdlc(), dlms.mbus()])
@pytest.mark.parametrize("place", [1, -2])
def test_a_list_in_a_broken_frame_is_not_taken_for_a_bare_one(link, place):
    frame = bytearray(encode_dlms(READINGS[0], BERLIN, link=link))
    frame[place] ^= 0x01
    decoded = decode(bytes(frame))
    assert not decoded.telegrams
    assert "checksum" in causes_of(decoded)


@pytest.mark.parametrize("stack", [name for name, options in STACKS.items() if "keys" in options])
def test_without_a_key_a_problem_has_all_of_a_messages_frames(stack):
    parts = messages(stack)
    decoded = stream(DLMS, telegrams.in_pieces(b"".join(parts), 23), WITHOUT_KEYS)
    assert [(each.cause, each.data) for each in decoded.problems] == [("no_key", p) for p in parts]


def test_a_message_has_limits():
    segment, _ = dlms.hdlc(1000)([bytes(1500)])
    tiny_segment, *_ = dlms.hdlc(1)([bytes(2)])
    for data in (segment * 20, tiny_segment * (2 * MAX_FRAMES)):
        decoded = DLMS.decode(data, WITH_AES_KEY)
        assert set(causes_of(decoded)) == {"too_large"}
        assert len(decoded.rest) < MAX_MESSAGE_BYTES
    endless = bytes.fromhex("e6e700 0f 40000000 00 0182ffff") + bytes(MAX_MESSAGE_BYTES)
    assert causes_of(decode(endless)) == ["too_large"]
    deep = bytes.fromhex("0f 40000000 00" + "0201" * (axdr.MAX_NESTING + 1) + "00")
    assert causes_of(decode(b"".join(dlms.HDLC([deep])))) == ["too_large"]


def test_false_starts_within_each_other_are_not_read_again_and_again(monkeypatch):
    calls = []
    read = axdr.Cursor.data
    monkeypatch.setattr(axdr.Cursor, "data", lambda *given: calls.append(1) or read(*given))
    # Each is the start of a long list, and a string in the lists before it.
    data = bytes.fromhex("090a 0f 40000000 00 0182ffff") * 3000
    decoded = DLMS.decode(data, WITH_AES_KEY)
    assert len(calls) < len(data)
    assert len(decoded.rest) <= MAX_MESSAGE_BYTES + 256


@settings(max_examples=200)
@given(st.sampled_from(list(STACKS)), telegrams.edits, telegrams.cuts)
def test_no_damage_raises(stack, edits, cuts):
    data = telegrams.damage(b"".join(messages(stack)), edits)
    decoded = stream(DLMS, split(data, cuts), WITH_AES_KEY)
    telegrams.assert_storable(decoded)
    if stack in CHECKED:
        assert all(reading in READINGS for reading in readings_of(decoded))


def test_detection_claims_nothing_else():
    body = bytes.fromhex("08 05 72 78563412 2d2c 01 07 55 00 0000 0413 39300000")
    ordinary_mbus = bytes([0x68, len(body), len(body), 0x68, *body, sum(body) % 256, 0x16])
    others = [sample.data for sample in SAMPLES.values()]
    others += [ordinary_mbus, b'{"values": {"1-0:1.8.0": 1}}', random.Random(1).randbytes(1 << 20)]
    for data in others:
        assert not DLMS.detect(data)
        assert not DLMS.detect(data[:4096].hex().encode())
