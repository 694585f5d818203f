"""Finding M-Bus frames in a stream, however it is cut or damaged."""

from random import Random

import pytest

from meter_emulator.encoders import encode_json, encode_p1, encode_sml
from meter_emulator.encoders.mbus import encode_mbus, radio_crc, radio_frame, wired_frame
from tests.formats.meter_bus import (
    KEYS,
    MBUS,
    VOLUME,
    VOLUME_SHOWN,
    any_reading,
    decode,
    feed,
    frame,
    frames,
    only_problem,
    only_telegram,
)
from tests.formats.samples import SAMPLES
from tests.formats.telegrams import BERLIN, causes_of, in_pieces, readings_of, shown, split
from vsmgw.formats import capture
from vsmgw.formats.format import MeterContext
from vsmgw.formats.mbus import crc
from vsmgw.formats.mbus.fragments import MAX_HELD_BYTES, MAX_HELD_MESSAGES, MAX_WAIT
from vsmgw.formats.mbus.scanner import MAX_FRAME_BYTES
from vsmgw.formats.result import Decoded

CHECKED = [{"link": "wired"}, {"link": "A"}, {"link": "B"}]
LINKS = [*CHECKED, {"crcs": False}]
SENDER = bytes.fromhex("b061 78563412 01 07")
LONG = VOLUME + "".join(f" 8c {number:02x} 13 11223344" for number in range(1, 16)) + " 2f" * 30


def test_the_crc_has_the_catalogues_check_value():
    assert crc.crc16(b"123456789") == radio_crc(b"123456789") == 0xC2B7


def test_any_changed_byte_of_a_block_is_among_its_repairs():
    block = b"123456789\xc2\xb7"
    for place in range(len(block)):
        for bits in (1, 0x80, 0x5A):
            damaged = bytearray(block)
            damaged[place] ^= bits
            assert (place, bits) in crc.repairs(bytes(damaged))


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("mode", [0, 5, 7, 10])
def test_readings_come_back_however_the_stream_is_cut(link, mode):
    random = Random(mode)
    keys = KEYS if mode else None
    for _ in range(12):
        readings = [any_reading(random) for _ in range(3)]
        options = {
            "fragment_bytes": random.choice([25, 200]),
            "adapter_id": random.choice([None, "99887766"]),
        }
        messages = [
            encode_mbus(each, BERLIN, keys=keys, mode=mode, **link, **options) for each in readings
        ]
        stream = b"".join(messages)
        text = b"".join(each.hex(" ").encode() + b"\r\n" for each in messages)
        places = random.sample(range(10_000), 8)
        for decoded in (
            feed(split(stream, places), keys=keys),
            feed(split(stream, places), keys=keys, pauses=True),
            feed(split(text, places), keys=keys),
        ):
            assert readings_of(decoded) == readings
            assert [each.frame for each in decoded.telegrams] == messages
            assert not decoded.problems


@pytest.mark.parametrize("link", LINKS)
def test_a_long_frame_may_come_byte_by_byte(link):
    decoded = feed(in_pieces(frame(LONG, **link) * 2, 1), pauses=True)
    assert [len(each.values) for each in readings_of(decoded)] == [16, 16]
    assert not decoded.problems


@pytest.mark.parametrize("link", CHECKED)
@pytest.mark.parametrize("mode", [0, 5, 7])
def test_a_changed_byte_gives_no_wrong_value_and_costs_no_other_frame(link, mode):
    random = Random(mode)
    keys = KEYS if mode else None
    readings = [any_reading(random) for _ in range(3)]
    first, middle, last = [
        encode_mbus(each, BERLIN, keys=keys, mode=mode, **link) for each in readings
    ]
    for place in range(len(middle)):
        damaged = bytearray(middle)
        damaged[place] ^= random.choice([1 << random.randrange(8), random.randrange(1, 256)])
        pieces = [first, bytes(damaged), last]
        lines = [each.hex().encode() + b"\n" for each in pieces]
        for stream in (pieces, lines, [b"".join(pieces)]):
            decoded = feed(stream, keys=keys, pauses=True)
            assert readings_of(decoded) == [readings[0], readings[2]]
            assert decoded.problems


@pytest.mark.parametrize("link", LINKS)
def test_a_frame_that_breaks_off_does_not_swallow_the_next(link):
    long = frame(LONG, **link)
    good = frame(**link)
    meter = MeterContext(zone=BERLIN)
    for size in range(1, len(long)):
        # The reading must come at once, and not only when the stream ends.
        decoded = MBUS.decoder.decode_at_pause(long[:size], meter)
        decoded.extend(MBUS.decoder.decode_at_pause(decoded.rest + good, meter))
        assert [each.frame for each in decoded.telegrams] == [good]
        assert decoded.problems or size == 1


def test_a_first_block_is_not_taken_for_a_lost_last_one():
    cut = frame(VOLUME + " 2f" * 5 + " 0c 3b 11111111 01 5b 09 2f")[:-12]
    good = frame()
    assert len(cut) == 30
    assert [each.frame for each in decode(cut + good).telegrams] == [good]


@pytest.mark.parametrize("link", CHECKED)
def test_a_broken_frame_is_one_problem_with_all_its_bytes(link):
    good = frame(**link)
    broken = good[:-5] + bytes([good[-5] ^ 1]) + good[-4:]
    at_once = MBUS.decoder.decode_at_pause(broken, MeterContext(zone=BERLIN))
    assert [(each.cause, each.data) for each in at_once.problems] == [("checksum", broken)]
    assert causes_of(feed([broken, broken, good], pauses=True)) == ["checksum"] * 2
    assert causes_of(decode(good + good[:-3])) == ["truncated"]


def test_a_crc_that_passes_for_a_record_does_not_hide_the_damage():
    good = frame("04 13 01020304", link="B")
    # With six bytes of data, the record would end just where the frame does.
    assert only_problem(good.replace(b"\x04\x13", b"\x06\x13")).cause == "checksum"


def test_a_frame_without_crcs_must_end_with_its_last_record():
    assert only_problem(frame(VOLUME + " 0c 13 00", crcs=False)).cause == "checksum"


def test_a_frame_without_crcs_in_a_makers_format_is_named_as_such():
    assert only_problem(radio_frame(SENDER, b"\xa0\x01\x02\x03", None)).cause == "unsupported"


def test_a_length_of_35_is_no_comment():
    data = radio_frame(
        bytes.fromhex("b061 78563412 1b 16"), b"\x78" + b"\x09\x13\x11" * 8 + b"/", None
    )
    assert data.startswith(b"#")
    assert only_telegram(data).frame == data


def test_a_masters_requests_and_their_acknowledgements_are_passed_over():
    selection = wired_frame(bytes.fromhex("52 78563412 ffff ff ff"), control=0x53, address=0xFD)
    requests = [b"\x10\x40\xfd\x3d\x16", b"\xe5", selection, b"\xe5", b"\x10\x7b\xfd\x78\x16"]
    pieces = [*requests, frame(link="wired"), *requests, b"\xe5"]
    stream = b"".join(pieces)
    lines = [each.hex().encode() + b"\n" for each in pieces]
    for each in (pieces, lines, [stream], in_pieces(stream, 1)):
        decoded = feed(each, pauses=True)
        assert [shown(telegram) for telegram in decoded.telegrams] == [VOLUME_SHOWN]
        assert not decoded.problems


@pytest.mark.parametrize("link", LINKS[1:])
def test_fragments_of_two_meters_may_interleave_and_repeat(link):
    one = frames(LONG, meter_id="11111111", keys=KEYS, fragment_bytes=70, **link)
    other = frames(LONG, meter_id="22222222", keys=KEYS, fragment_bytes=70, **link)
    stream = [one[0], one[0], other[0], other[1], one[1], one[0], other[2], one[2]]
    decoded = feed(stream, keys=KEYS, pauses=True)
    assert [each.frame for each in decoded.telegrams] == [b"".join(other), b"".join(one)]
    assert not decoded.problems


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("missing", [0, 1, 2])
def test_a_missing_fragment_costs_only_its_message(link, missing):
    broken = frames(LONG, fragment_bytes=60, access_number=1, **link)
    whole = frames(LONG, fragment_bytes=60, access_number=9, **link)
    del broken[missing]
    decoded = feed([*broken, *whole, *broken], pauses=True)
    assert [each.frame for each in decoded.telegrams] == [b"".join(whole)]
    assert set(causes_of(decoded)) == {"truncated"}
    assert b"".join(each.data for each in decoded.problems) == b"".join(broken * 2)


def test_fragments_of_two_messages_are_not_spliced():
    first = frames(LONG, fragment_bytes=60, access_number=1)
    second = frames(LONG.replace("11", "99"), fragment_bytes=60, access_number=4)
    assert not decode(first[0] + second[1] + second[2]).telegrams


def test_what_is_held_back_is_bounded():
    starts = [frames(LONG, meter_id=f"{n:08d}", fragment_bytes=140)[0] for n in range(100)]
    decoded = MBUS.decoder.decode(b"".join(starts), MeterContext(zone=BERLIN))
    assert len(decoded.rest) <= MAX_HELD_BYTES + MAX_FRAME_BYTES
    assert decoded.rest.endswith(starts[-1])
    assert set(causes_of(decoded)) == {"too_large"}


def test_few_senders_are_waited_for():
    starts = [frames(meter_id=f"{n:08d}", fragment_bytes=4)[0] for n in range(20)]
    decoded = MBUS.decoder.decode(b"".join(starts), MeterContext(zone=BERLIN))
    assert decoded.rest == b"".join(starts[-MAX_HELD_MESSAGES:])


@pytest.mark.parametrize("link", LINKS[1:])
@pytest.mark.parametrize("spell", [bytes, lambda data: data.hex().encode() + b"\n"])
def test_a_message_waits_only_so_long_for_its_next_fragment(link, spell):
    first, *later = frames(LONG, meter_id="11111111", fragment_bytes=70, **link)
    others = [frame(**link)] * MAX_WAIT
    in_time = feed(map(spell, [first, *others, later[0], *others, *later[1:]]), pauses=True)
    assert (in_time.telegrams[-1].frame, in_time.problems) == (first + b"".join(later), [])

    decoded = Decoded()
    for data in map(spell, [first, *others, others[0]]):
        decoded.extend(MBUS.decoder.decode_at_pause(decoded.rest + data, MeterContext(zone=BERLIN)))
    assert [(each.cause, each.data) for each in decoded.problems] == [("truncated", first)]
    assert not decoded.rest


def test_any_payload_in_a_sound_frame_is_survived():
    random = Random(4)
    starts = ["", "7a", "72", "73", "78", "8c2001", "8d2001", "8f", "9002", "900f002c25", "7a0000"]
    for _ in range(1500):
        payload = bytes.fromhex(random.choice(starts) + random.choice(starts))
        payload += bytes(random.choices([0, 5, 7, 10, 0x10, 0x2A, 0xFF], k=random.randrange(1, 40)))
        data = radio_frame(SENDER, payload, random.choice(["A", "B"]))
        decoded = decode(data, keys=random.choice([None, KEYS]))
        assert len(decoded.telegrams) + len(decoded.problems) == 1


def test_noise_gives_no_reading_and_hides_no_frame():
    noise = Random(5).randbytes(100_000)
    good = frame()
    assert [each.frame for each in decode(noise + good + noise[:99]).telegrams] == [good]
    assert not MBUS.decoder.detect(noise)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("keys", [None, KEYS])
def test_the_format_is_detected_also_without_the_key(link, keys):
    data = frame(keys=keys, **link)
    for head in (data, data.hex().encode(), data[7:] + data):
        assert capture.detect(head) is MBUS
        assert capture.read([head], MeterContext(zone=BERLIN))[0] is MBUS


def test_other_formats_are_not_claimed():
    reading = any_reading(Random(6))
    reading.time_us = 1_700_000_000_000_000
    dlms = wired_frame(bytes.fromhex("10 01 67 0f 00000001 00 0200"), control=0x53)
    heads = [encode_json(reading), encode_p1(reading, BERLIN), encode_sml(reading), dlms]
    for head in [*heads, *(sample.data for sample in SAMPLES.values())]:
        assert not MBUS.decoder.detect(head)
        assert not MBUS.decoder.resembles(head)
