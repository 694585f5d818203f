"""Which P1 and IEC 62056-21 telegrams a stream holds."""

from functools import reduce
from operator import xor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from meter_emulator.encoders import encode_p1
from meter_emulator.encoders.p1 import telegram
from tests.formats.samples import x25
from tests.formats.telegrams import (
    BERLIN,
    assert_storable,
    causes_of,
    cuts,
    damage,
    decode_p1,
    edits,
    feed,
    in_pieces,
    readings,
    readings_of,
    split,
)
from vsmgw.formats.p1.framing import MAX_FRAME_BYTES


def dsmr5(energy_wh):
    return telegram(["1-3:0.2.8(50)", f"1-0:1.8.0({energy_wh}*Wh)"])


def dsmr3(energy_wh):
    return telegram([f"1-0:1.8.0({energy_wh}*Wh)"], checksum=False)


def mode_c(energy_wh):
    block = b"F.F(00)\r\n1.8.0(%d*Wh)\r\n!\r\n\x03" % energy_wh
    return b"/XMP5EXAMPLE\r\n\x02" + block + bytes([reduce(xor, block)])


def with_parity(energy_wh):
    return bytes(byte | (byte.bit_count() & 1) << 7 for byte in dsmr3(energy_wh))


def with_x25(energy_wh):
    body = dsmr5(energy_wh)[:-6]
    return body + x25(body)[::-1].hex().upper().encode() + b"\r\n"


def with_slashes(energy_wh):
    return telegram(["1-3:0.2.8(50)", f"1-0:1.8.0({energy_wh}*Wh)"], header="XMP5/T100/METER")


def energies(decoded):
    return [reading.values["1-0:1.8.0"].value for reading in readings_of(decoded)]


@pytest.mark.parametrize("build", [dsmr5, dsmr3, mode_c, with_parity, with_x25, with_slashes])
@pytest.mark.parametrize("size", [1, 5, 10_000])
def test_each_kind_is_read_without_a_setting(build, size):
    decoded = feed(decode_p1, in_pieces(b"".join(map(build, range(130))), size))
    assert energies(decoded) == list(range(130))
    assert (decoded.problems, decoded.rest) == ([], b"")


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (b"\xfenoise!\r\n", "junk"),
        (dsmr5(9)[30:], "junk"),
        (dsmr5(9)[:40], "truncated"),
        (dsmr5(9).replace(b"(9", b"(8"), "checksum"),
        (dsmr5(9)[:-6] + b"\r\n", "checksum"),
        (mode_c(9).replace(b"(9", b"(8"), "checksum"),
        (with_parity(9).replace(b"(9", b"(8"), "checksum"),
        (telegram(["0-0:96.13.0()"]), "empty"),
        (telegram(["x" * MAX_FRAME_BYTES]), "too_large"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_costs_no_other_telegram(bad, cause):
    decoded = decode_p1(dsmr5(1) + bad + dsmr5(2))
    assert (energies(decoded), causes_of(decoded)) == ([1, 2], [cause])


def test_a_telegram_may_break_off_anywhere():
    for size in range(len(dsmr5(9)) - 2):
        assert energies(decode_p1(dsmr5(9)[:size] + dsmr5(1))) == [1], size


HEX_SPELLINGS = {
    "plain": bytes.hex,
    "upper case, a line each": lambda data: data.hex(" ").upper() + "\r\n",
    "0x": lambda data: "".join(f"0x{byte:02x}, " for byte in data),
    "escapes": lambda data: "".join(f"\\x{byte:02x}" for byte in data),
}


@pytest.mark.parametrize("build", [dsmr5, dsmr3, mode_c, with_parity])
@pytest.mark.parametrize("size", [1, 7, 10_000])
@pytest.mark.parametrize("spelling", HEX_SPELLINGS)
def test_hex_text_may_be_cut_anywhere(spelling, size, build):
    text = "".join(HEX_SPELLINGS[spelling](build(number)) for number in range(4))
    decoded = feed(decode_p1, in_pieces(text.encode(), size))
    assert (energies(decoded), decoded.problems) == ([0, 1, 2, 3], [])


@pytest.mark.parametrize("size", [1, 7, 10_000])
def test_a_lost_hex_digit_or_a_remark_costs_no_other_telegram(size):
    first, second, third = (dsmr5(number).hex().encode() for number in (1, 2, 3))
    text = b"# Z\xc3\xa4hler 1\n" + first + second[:50] + second[51:] + third
    decoded = feed(decode_p1, in_pieces(text, size))
    assert energies(decoded) == [1, 3]
    assert "truncated" in causes_of(decoded)


def test_hex_in_a_telegram_s_message_is_no_telegram():
    data = telegram([f"0-0:96.13.0({dsmr5(9).hex()})", "1-0:1.8.0(1*Wh)"])
    assert energies(feed(decode_p1, in_pieces(data, 5))) == [1]


def test_a_checksum_may_lack_its_leading_zero():
    number = next(number for number in range(999) if b"!0" in dsmr5(number))
    assert energies(decode_p1(dsmr5(number).replace(b"!0", b"!"))) == [number]


@pytest.mark.parametrize("line_end", [b"\n", b"\r", b"\r\r\n", b" \t\r\n", b"\n\n"])
def test_changed_line_endings_keep_the_checksum(line_end):
    assert energies(decode_p1(dsmr5(1).replace(b"\r\n", line_end).strip())) == [1]


def test_an_optical_head_hears_its_own_request():
    decoded = decode_p1(b"/?!\r\n" + mode_c(1).replace(b"\x02F", b"\x06050\r\n\x02F"))
    assert (energies(decoded), decoded.problems) == ([1], [])
    assert decoded.telegrams[0].warnings == ()


@pytest.mark.parametrize("piece", [b"(", b"1.8.0(", b"(1)", b" ", b"/ABC", b"\r", b"9", b")!"])
def test_long_repeats_end_and_leave_a_bounded_rest(piece):
    filler = piece * (30_000 // len(piece))
    data = b"/XMP5\r\n1.8.0" + filler + b"\r\n!\r\n/XMP5\r\n" + filler * 2
    decoded = decode_p1(data)
    assert decoded.problems
    assert len(decoded.rest) <= MAX_FRAME_BYTES
    assert energies(decode_p1(decoded.rest + dsmr5(1))) == [1]


@pytest.mark.timeout(20)  # Linear work takes under a second, and quadratic work a minute.
def test_runs_of_carriage_returns_under_a_wrong_checksum():
    bad = b"/XMP5" + b"\r" * 32_000 + b"x\n!0000"
    assert causes_of(decode_p1(bad * 60)) == ["checksum"] * 60


@settings(max_examples=50)
@given(st.lists(readings(), max_size=3), cuts)
def test_round_trip_in_any_chunks(sent, places):
    data = b"".join(encode_p1(reading, BERLIN) for reading in sent)
    decoded = feed(decode_p1, split(data, places))
    assert readings_of(decoded) == sent
    assert (decoded.problems, decoded.rest) == ([], b"")


noise = st.lists(
    st.binary(max_size=9) | st.sampled_from([b"/XMP5", b"\r\n", b"!", b"\x02", b"\x03", b"(1)"])
).map(b"".join)


@given(noise, noise, cuts)
def test_a_telegram_is_found_in_any_noise(before, after, places):
    decoded = feed(decode_p1, split(before + dsmr5(1) + after, places))
    assert energies(decoded) == [1]
    assert_storable(decoded)


@settings(max_examples=200)
@given(edits)
def test_any_content_is_safe(changes):
    lines = b"0.9.1(120000)0.9.2(250114)C.1.0(77)\r\n1.6.0(1.5*kW)(2501140815)\r\n"
    lines += b"0-1:24.3.0(161107190000)(00)(60)(1)(0-1:24.2.1)(m3)\r\n(00001.001)"
    data = telegram([damage(lines, changes).decode("latin-1")], checksum=False)
    decoded = decode_p1(data)
    assert decoded.telegrams or decoded.problems
    assert_storable(decoded)
