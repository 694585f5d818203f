"""The ciphered envelope, on both topics and with both kinds of content."""

import random
import subprocess
import sys
from functools import reduce
from operator import xor

import pytest
from hypothesis import given, settings

from meter_emulator.encoders import dlms, encode_p1
from tests.formats.push import (
    AES_KEY,
    DLMS,
    KEYS,
    P1,
    WITH_AES_KEY,
    WITH_KEYS,
    WITHOUT_KEYS,
    household,
    stream,
)
from tests.formats.telegrams import BERLIN, causes_of, cuts, in_pieces, readings_of, split
from vsmgw.formats import capture, ciphering
from vsmgw.formats.format import MeterContext, MeterKeys
from vsmgw.formats.result import InvalidError, MessageCounter

READINGS = [household(number) for number in range(3)]
OTHER_KEY = bytes(16)
SECURITIES = [dlms.AUTHENTICATED, dlms.ENCRYPTED, dlms.AUTHENTICATED_AND_ENCRYPTED]

on_both_topics = pytest.mark.parametrize("decoder", [P1, DLMS], ids=["p1", "dlms"])
with_both_contents = pytest.mark.parametrize("encode", [encode_p1, dlms.notification])


def envelopes(encode, keys=KEYS, **options):
    return [
        dlms.envelope(encode(reading, BERLIN), keys, counter=counter, **options)
        for counter, reading in enumerate(READINGS)
    ]


def meter_with(*keys):
    return MeterContext(zone=BERLIN, keys=MeterKeys(*keys))


def flipped(data, at, mask=0x01):
    changed = bytearray(data)
    changed[at] ^= mask
    return bytes(changed)


@on_both_topics
@with_both_contents
@pytest.mark.parametrize("security", SECURITIES)
@settings(max_examples=10)
@given(cuts)
def test_envelopes_decode_among_junk_however_they_are_cut(decoder, encode, security, places):
    parts = envelopes(encode, AES_KEY, security=security)
    data = b"\x01\xdb/boot\r\n\xdb\x08" + b"\x80\x81\x82".join(parts) + b"\xdb"
    decoded = stream(decoder, split(data, places), WITH_AES_KEY)
    assert readings_of(decoded) == READINGS
    assert [telegram.frame for telegram in decoded.telegrams] == parts


@on_both_topics
@with_both_contents
def test_only_a_tag_makes_the_counter_count(decoder, encode):
    for security in SECURITIES:
        data = b"".join(envelopes(encode, AES_KEY, security=security))
        found = decoder.decode_whole(data, WITH_AES_KEY).telegrams
        counters = [telegram.counter for telegram in found]
        identities = {telegram.identity for telegram in found}
        if security == dlms.ENCRYPTED:
            assert counters == [None] * 3
            assert identities == {None}
        else:
            assert counters == [MessageCounter(dlms.SYSTEM_TITLE, number) for number in range(3)]
            assert len(identities) == 3


@on_both_topics
@with_both_contents
@pytest.mark.parametrize(
    ("security", "meter", "cause", "words"),
    [
        (0x30, WITHOUT_KEYS, "no_key", "no key: a message from XMP1000000001 is encrypted"),
        (0x20, WITHOUT_KEYS, "no_key", "no key"),
        (0x10, WITHOUT_KEYS, "no_key", "is authenticated"),
        (0x30, meter_with(KEYS.aes_key), "no_key", "no key for authentication"),
        (0x10, meter_with(KEYS.aes_key), "no_key", "no key for authentication"),
        (0x30, meter_with(OTHER_KEY), "wrong_key", "wrong key"),
        (0x30, meter_with(OTHER_KEY, KEYS.auth_key), "wrong_key", "wrong key"),
        (0x20, meter_with(OTHER_KEY), "wrong_key", "wrong key"),
        (0x20, meter_with(b"short"), "wrong_key", "16 bytes"),
        (0x30, meter_with(KEYS.aes_key, OTHER_KEY), "bad_mac", "bad MAC: the authentication key"),
        (0x10, meter_with(OTHER_KEY, KEYS.auth_key), "bad_mac", "one of the two keys"),
    ],
)
def test_each_key_problem_has_its_own_words(decoder, encode, security, meter, cause, words):
    data, *_ = envelopes(encode, security=security)
    decoded = decoder.decode_whole(data, meter)
    (problem,) = decoded.problems
    assert (problem.cause, problem.data) == (cause, data)
    assert words in problem.detail
    assert KEYS.aes_key.hex() not in problem.detail.lower()
    assert not decoded.telegrams


def test_luxembourgs_authentication_key_is_the_default():
    fixed = bytes.fromhex("00112233445566778899aabbccddeeff")
    data, *_ = envelopes(encode_p1, MeterKeys(KEYS.aes_key, fixed))
    meter = meter_with(KEYS.aes_key)
    assert readings_of(P1.decode_whole(data, meter)) == READINGS[:1]
    assert causes_of(P1.decode_whole(flipped(data, 100), meter)) == ["bad_mac"]


@with_both_contents
def test_a_wrong_key_gives_no_values_without_a_tag(encode):
    chance = random.Random(2)
    data, *_ = envelopes(encode, security=dlms.ENCRYPTED)
    for _ in range(1000):
        assert causes_of(DLMS.decode_whole(data, meter_with(chance.randbytes(16)))) == ["wrong_key"]


@with_both_contents
def test_a_tag_cannot_be_switched_off(encode):
    data, *_ = envelopes(encode)
    security_place = ciphering.header_at(data, 0).content_start - 5
    assert not DLMS.decode_whole(flipped(data, security_place, 0x10), WITH_KEYS).telegrams


@on_both_topics
def test_a_flipped_byte_costs_only_its_own_telegram(decoder):
    chance = random.Random(3)
    first, middle, last = envelopes(encode_p1)
    for at in range(len(middle)):
        data = first + flipped(middle, at, chance.randrange(1, 256)) + last
        assert readings_of(stream(decoder, [data], WITH_KEYS)) == [READINGS[0], READINGS[2]], at


@on_both_topics
@pytest.mark.parametrize("lost_bytes", [1, 2, 9, 10, 50])
def test_lost_bytes_are_noticed_without_a_key(decoder, lost_bytes):
    first, second, _ = envelopes(encode_p1)
    pieces = in_pieces(first[:-lost_bytes] + second, 1)
    decoded = stream(decoder, pieces, WITHOUT_KEYS, pauses=False)
    assert causes_of(decoded) == ["truncated", "no_key"]
    assert decoded.problems[1].data == second


def test_telegrams_in_clear_and_encrypted_ones_can_follow_each_other():
    first, middle, last = (encode_p1(reading, BERLIN) for reading in READINGS)
    sealed = dlms.encrypt_p1(middle, AES_KEY, counter=1)
    assert readings_of(stream(P1, in_pieces(first + sealed + last, 5), WITH_AES_KEY)) == READINGS
    assert readings_of(stream(P1, [sealed[:30] + last], WITH_AES_KEY)) == READINGS[2:]


@on_both_topics
@with_both_contents
def test_an_authentication_key_demands_a_tag(decoder, encode):
    untagged, *_ = envelopes(encode, security=dlms.ENCRYPTED)
    clear = (
        encode_p1(READINGS[0], BERLIN) if decoder is P1 else dlms.encode_dlms(READINGS[0], BERLIN)
    )
    fixed = meter_with(KEYS.aes_key, ciphering.LUXEMBOURG_AUTH_KEY)
    for data in (untagged, clear, untagged.hex().encode(), clear.hex().encode()):
        assert readings_of(decoder.decode_whole(data, WITH_AES_KEY)) == READINGS[:1]
        for meter in (WITH_KEYS, fixed):
            decoded = decoder.decode_whole(data, meter)
            assert (decoded.telegrams, causes_of(decoded)) == ([], ["unprotected"])


@pytest.mark.parametrize("security", SECURITIES)
@pytest.mark.parametrize("size", [1, 7, 10_000])
def test_envelopes_in_hex_decode_on_the_p1_topic(security, size):
    parts = envelopes(encode_p1, AES_KEY, security=security)
    clear = encode_p1(household(3), BERLIN)
    for spell in (bytes.hex, lambda data: data.hex(" ").upper() + "\r\n"):
        text = "".join(map(spell, [*parts, clear])).encode()
        decoded = stream(P1, in_pieces(text, size), WITH_AES_KEY)
        assert (readings_of(decoded), decoded.problems) == ([*READINGS, household(3)], [])


def test_an_envelope_in_hex_is_read_at_once_whatever_its_bytes_are():
    text = encode_p1(READINGS[0], BERLIN)
    sealed = [dlms.envelope(text, KEYS, counter=counter) for counter in range(600)]
    assert any(data.endswith(ciphering.MARK[:1]) for data in sealed)
    for data in sealed:
        decoded = P1.decode(data.hex().encode(), WITH_KEYS)
        decoded.extend(P1.decode_at_pause(decoded.rest, WITH_KEYS))
        assert [telegram.frame for telegram in decoded.telegrams] == [data]


def test_an_envelope_that_lost_a_hex_digit_costs_no_other():
    first, middle, last = (each.hex().encode() + b"\n" for each in envelopes(encode_p1))
    decoded = stream(P1, [first, middle[:80] + middle[81:], last], WITH_KEYS)
    assert readings_of(decoded) == [READINGS[0], READINGS[2]]


def each_row(template, data):
    rows = enumerate(in_pieces(data, 16))
    return "".join(template.format(16 * number, row.hex(" ")) for number, row in rows).encode()


FORMS = {
    "binary": bytes,
    "hex": lambda data: data.hex().encode() + b"\n",
    "0x": lambda data: b"".join(b"0x%02X, " % byte for byte in data),
    "log": lambda data: each_row("08:15:00 rx: {1}\n", data),
    "dump": lambda data: each_row("{0:08x}: {1}\n", data),
    "literal": lambda data: repr(data).encode() + b"\n",
    "a literal for each line": lambda data: "\n".join(map(repr, data.splitlines(True))).encode(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("meter", "cause"), [(WITH_KEYS, "bad_mac"), (WITH_AES_KEY, "no_key")])
def test_a_bad_tag_is_refused_in_every_form(form, meter, cause):
    good, *_ = envelopes(encode_p1, meter.keys, security=dlms.AUTHENTICATED)
    for data, readings, causes in ((good, READINGS[:1], []), (flipped(good, -1), [], [cause])):
        written = FORMS[form](data)
        parts = list(capture.read([written], meter)[1])
        assert [each for part in parts for each in readings_of(part)] == readings
        assert [each for part in parts for each in causes_of(part)] == causes
        if form in ("binary", "hex", "0x"):
            assert causes_of(stream(P1, [written], meter)) == causes


@pytest.mark.parametrize("mark", [b"M-[^H", b"<DB>^H", rb"\xDB\x08", rb"\333\b"])
@pytest.mark.parametrize("line_end", [b"\r\n", b"^M\n"])
def test_a_telegram_behind_a_visible_envelope_is_not_read(mark, line_end):
    text = line_end.join([b"/ABC5x", b"", b"1-0:1.8.0(000001.000*kWh)", b"!", b""])
    with pytest.raises(InvalidError):
        capture.read([mark + b"XMP^@^@^@^@^A9^P^@^@^@^A" + text], WITH_AES_KEY)


def test_a_block_check_character_is_no_start_of_an_envelope():
    for number in range(100):
        block = b"1.8.0(000000*kWh)\r\n0.0.0(%02d)\r\n!\r\n\x03" % number
        text = b"/ABC5x\r\n\x02" + block + bytes([reduce(xor, block)])
        data = bytes(byte | (byte.bit_count() % 2) << 7 for byte in text)
        if data.endswith(ciphering.MARK[:1]):
            break
    else:
        pytest.fail("no telegram ends in DB")
    decoded = P1.decode(data, WITHOUT_KEYS)
    assert ([each.frame for each in decoded.telegrams], decoded.rest) == ([data], b"")


def test_a_telegram_with_only_a_tag_is_not_read_until_the_tag_is_there():
    data, *_ = envelopes(encode_p1, security=dlms.AUTHENTICATED)
    for decoder in (P1, DLMS):
        assert causes_of(decoder.decode_whole(data[:-1], WITH_KEYS)) == ["truncated"]


@with_both_contents
def test_a_capture_is_detected_whatever_its_system_title(encode):
    _, contents = capture.read(envelopes(encode, system_title=bytes(range(8))), WITH_KEYS)
    assert [reading for decoded in contents for reading in readings_of(decoded)] == READINGS


def test_the_standards_example_opens():
    # The example of authenticated encryption in the DLMS standard, whose content is a get-request.
    data = bytes.fromhex(
        "db08 4d4d4d0000bc614e 1e 30 01234567 411312ff935a47566827c467bc 7d825c3be4a77c3fcc056b6b"
    )
    keys = MeterKeys(bytes(range(16)), bytes(range(0xD0, 0xE0)))
    opened = ciphering.unseal(ciphering.header_at(data, 0), data, keys)
    assert opened == (bytes.fromhex("c0010000080000010000ff0200"), data[-12:])


def test_cryptography_is_not_loaded_without_a_key():
    code = f"""
import datetime, sys
from vsmgw.formats import format_named
from vsmgw.formats.format import MeterContext
meter = MeterContext(zone=datetime.UTC)
(problem,) = format_named("P1").decoder.decode_whole({envelopes(encode_p1)[0]!r}, meter).problems
print(problem.cause, "cryptography" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "no_key False\n"
