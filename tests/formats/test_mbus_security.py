"""M-Bus keys, MACs and counters, and what tells one radio message from another."""

import subprocess
import sys

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from meter_emulator.encoders.mbus import radio_crc, radio_frame, wired_frame
from tests.formats.meter_bus import (
    KEYS,
    OTHER_KEYS,
    VOLUME,
    VOLUME_SHOWN,
    decode,
    feed,
    frame,
    frames,
    only_problem,
    only_telegram,
)
from tests.formats.telegrams import causes_of, shown
from vsmgw.formats.result import MessageCounter

SENDER = bytes.fromhex("b061 78563412 01 07")
TWO_BLOCKS = VOLUME + " 4c 13 11111111  8c 01 13 22222222"
FLOW = bytes.fromhex("01 3e 02")


def payload(records=VOLUME, **options):
    return frame(records, crcs=False, **options)[10:]


def changed(data, place, bits=1):
    data = bytearray(data)
    data[place] ^= bits
    return bytes(data)


def on_air(content, sender=SENDER):
    return radio_frame(sender, content, "A")


def in_extended_link(ci, control=0x20, *, key=None):
    plain = bytes.fromhex("78" + VOLUME)
    plain = radio_crc(plain).to_bytes(2, "little") + plain
    session = bytes([1, 2, 3, 0x20 if key else 0])
    if key:
        vector = SENDER + b"\x20" + session + bytes(3)
        plain = Cipher(algorithms.AES(key), modes.CTR(vector)).encryptor().update(plain)
    receiver = bytes(8) if ci == 0x8F else b""
    return on_air(bytes([ci, control, 7]) + receiver + session + plain)


@pytest.mark.parametrize("mode", [5, 7, 10])
@pytest.mark.parametrize("link", ["wired", "A"])
@pytest.mark.parametrize(("keys", "cause"), [(None, "no_key"), (OTHER_KEYS, "wrong_key")])
def test_a_locked_message_is_kept_whole_and_opens_later(mode, link, keys, cause):
    options = {"mode": mode, "link": link, "unencrypted": FLOW, "fragment_bytes": 15}
    data = b"".join(frames(keys=KEYS, **options))
    problem = only_problem(data, keys=keys)
    assert problem.cause == cause
    assert cause.replace("_", " ") in problem.detail
    assert "12345678" in problem.detail
    assert problem.data == data
    assert shown(only_telegram(data, keys=KEYS)) == {**VOLUME_SHOWN, "8-0:2.0.0": "2 m3/h"}


@pytest.mark.parametrize(
    ("mode", "place"), [(7, 12), (7, 21), (7, 27), (7, -4), (7, -1), (10, 4), (10, 18), (10, -9)]
)
def test_a_changed_message_has_a_bad_mac(mode, place):
    content = payload(TWO_BLOCKS, keys=KEYS, mode=mode, unencrypted=FLOW)
    problem = only_problem(on_air(changed(content, place)), keys=KEYS)
    assert problem.cause == "bad_mac"
    assert "bad MAC" in problem.detail


@pytest.mark.parametrize("mode", [7, 10])
def test_no_change_behind_sound_crcs_gives_other_values(mode):
    content = payload(TWO_BLOCKS, keys=KEYS, mode=mode, counter=9)
    true = only_telegram(on_air(content), keys=KEYS)
    for place in range(len(content)):
        for bits in (1, 2, 4, 8, 0x10, 0x20, 0x40, 0x80):
            for each in decode(on_air(changed(content, place, bits)), keys=KEYS).telegrams:
                assert each.reading == true.reading
                assert each.counter == true.counter


@pytest.mark.parametrize("mode", [5, 7, 10])
def test_a_message_may_be_longer_than_its_header_can_count(mode):
    records = "".join(f" 8c {0x80 + n % 16:02x} {n // 16:02x} 13 11223344" for n in range(40))
    data = b"".join(frames(records, keys=KEYS, mode=mode))
    assert len(only_telegram(data, keys=KEYS).reading.values) == 40


def test_mode_7_with_its_counter_in_the_header_and_padding():
    # By wire it needs no MAC, and without key derivation the meter's key is used as it is.
    plain = bytes.fromhex("2f2f" + VOLUME + "08" * 8)
    sealed = Cipher(algorithms.AES(KEYS.aes_key), modes.CBC(bytes(16))).encryptor().update(plain)
    body = bytes.fromhex("08 01 72 78563412 b061 01 07 00 00 1827 40 01 09000000") + sealed
    data = bytes([0x68, len(body), len(body), 0x68]) + body + bytes([sum(body) % 256, 0x16])
    telegram = only_telegram(data, keys=KEYS)
    assert shown(telegram) == VOLUME_SHOWN
    assert not telegram.warnings
    assert telegram.counter is None


def test_a_meter_with_a_key_is_not_believed_in_the_clear():
    without_mac = payload(keys=KEYS).replace(b"\x90\x0f\x00\x2c\x25", b"\x90\x07\x00\x28\x20")
    without_mac = without_mac[:12] + without_mac[20:]
    no_blocks = bytes.fromhex("7a 01 00 0005" + VOLUME)
    for data in (frame(), on_air(no_blocks), on_air(without_mac), in_extended_link(0x8D)):
        assert only_problem(data, keys=KEYS).cause == "unprotected"
    assert shown(only_telegram(frame(link="wired"), keys=KEYS)) == VOLUME_SHOWN
    assert only_problem(on_air(bytes.fromhex("8a 01 00 0000")), keys=KEYS).cause == "empty"


def test_a_meter_on_the_radio_is_not_believed_in_the_clear_by_wire_either():
    settings = {"keys": KEYS, "radio_id": "12345678"}
    wired = frame(link="wired")
    fixed = wired_frame(bytes.fromhex("73 78563412 0a 00 e97e 01000000 35010000"))
    inside = radio_frame(SENDER, bytes.fromhex("7a 01 00 0000 0f") + wired, None)
    for data in (wired, fixed, inside):
        decoded = decode(data, **settings)
        assert not decoded.telegrams
        assert "unprotected" in causes_of(decoded)
    assert shown(only_telegram(frame(link="wired", keys=KEYS), **settings)) == VOLUME_SHOWN


@pytest.mark.parametrize("keys", [None, KEYS])
def test_a_mac_that_is_announced_must_be_there(keys):
    content = bytes.fromhex("90 07 0028 25 01000000  72 78563412 b061 01 07 01 00 0000" + VOLUME)
    for data in (on_air(content), wired_frame(content)):
        assert only_problem(data, keys=keys).cause == "bad_mac"


def test_a_mac_that_no_key_verifies_gives_a_warning():
    content = bytes.fromhex("90 0f 002c 25 01000000" + "00" * 8 + "7a 01 00 0000" + VOLUME)
    telegram = only_telegram(on_air(content))
    assert telegram.warnings == ("its MAC is not verified, since the meter has no key",)
    assert telegram.counter is None


@pytest.mark.parametrize("ci", [0x8D, 0x8F])
def test_the_extended_link_layer_may_encrypt(ci):
    assert shown(only_telegram(in_extended_link(ci))) == VOLUME_SHOWN
    data = in_extended_link(ci, key=KEYS.aes_key)
    telegram = only_telegram(data, keys=KEYS)
    assert shown(telegram) == VOLUME_SHOWN
    repeated = in_extended_link(ci, 0x32, key=KEYS.aes_key)
    assert only_telegram(repeated, keys=KEYS).identity == telegram.identity
    assert only_problem(data).cause == "no_key"
    assert only_problem(data, keys=OTHER_KEYS).cause == "wrong_key"


@pytest.mark.parametrize(("mode", "has_counter"), [(0, False), (5, False), (7, True), (10, True)])
@pytest.mark.parametrize("link", ["wired", "A"])
def test_only_a_counter_with_a_mac_counts(mode, has_counter, link):
    keys = KEYS if mode else None
    telegram = only_telegram(frame(keys=keys, mode=mode, counter=70000, link=link), keys=keys)
    assert telegram.counter == (MessageCounter(SENDER[2:6], 70000) if has_counter else None)
    assert (telegram.identity is not None) == (has_counter or link != "wired")


def test_a_replay_cannot_pose_as_another_sender():
    content = payload(keys=KEYS, counter=5)
    true = only_telegram(on_air(content), keys=KEYS)
    assert only_telegram(on_air(content, changed(SENDER, 6)), keys=KEYS).counter == true.counter


@pytest.mark.parametrize("mode", [0, 5, 7, 10])
def test_copies_share_an_identity_and_other_messages_do_not(mode):
    keys = KEYS if mode else None
    options = {"keys": keys, "mode": mode, "access_number": 1}
    # A repeater sets the hop bit: in the ELL if there is one, and otherwise in the header.
    content = payload(**options)
    repeated = changed(content, 1, 0x12) if mode > 5 else changed(content, 3, 0x03)
    copies = [frame(**options, **link) for link in ({}, {"link": "B"}, {"crcs": False})]
    copies += [on_air(repeated), frame(**options, adapter_id="99887766")]
    assert len({only_telegram(each, keys=keys).identity for each in copies}) == 1
    others = [
        copies[0],
        frame(**options | {"access_number": 2}),
        frame(TWO_BLOCKS, **options),
        frame(meter_id="12345679", **options),
    ]
    assert len({only_telegram(each, keys=keys).identity for each in others}) == len(others)


def test_a_neighbours_frame_is_not_kept_and_needs_no_key():
    for data in (frame(keys=OTHER_KEYS), in_extended_link(0x8D, key=KEYS.aes_key), frame()):
        problem = only_problem(data, radio_id="87654321")
        assert problem.cause == "foreign_meter"
        assert problem.data == b""


@pytest.mark.parametrize("radio_id", ["12345678", "99887766"])
def test_a_meter_behind_an_adapter_is_known_by_either_id(radio_id):
    own = frames(keys=KEYS, adapter_id="99887766", fragment_bytes=16)
    foreign = frames(keys=KEYS, meter_id="11111111", adapter_id="22222222", fragment_bytes=16)
    decoded = feed([own[0], *foreign, own[1]], keys=KEYS, radio_id=radio_id, pauses=True)
    assert [each.reading.serial for each in decoded.telegrams] == ["12345678"]
    assert causes_of(decoded) == ["foreign_meter"] * 2


def test_without_a_key_no_cipher_is_loaded():
    code = f"""
import sys
from datetime import UTC
from vsmgw.formats import format, format_named, radio
decoded = format_named("mbus").decoder.decode({frame(keys=KEYS)!r}, format.MeterContext(zone=UTC))
print(decoded.problems[0].cause, "cryptography" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "no_key False\n"
