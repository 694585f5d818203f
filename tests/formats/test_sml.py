"""SML's transport layer: which frames a stream holds."""

from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from meter_emulator.encoders import encode_sml
from meter_emulator.encoders import sml as build
from tests.formats.telegrams import (
    BERLIN,
    assert_storable,
    causes_of,
    cuts,
    damage,
    decode_sml,
    edits,
    feed,
    in_pieces,
    readings,
    readings_of,
    split,
)
from vsmgw.formats.format import MeterContext
from vsmgw.formats.sml import SmlDecoder, transport
from vsmgw.formats.sml.transport import MAX_FRAME_BYTES
from vsmgw.metering.reading import Reading, Value

END = build.ESCAPE + b"\x1a\x00"
HEX_FORMS = {
    "plain": bytes.hex,
    "upper case": lambda data: data.hex(" ").upper(),
    "colons": lambda data: data.hex(":"),
    "lines": lambda data: data.hex("\n", -16),
    "C array": lambda data: ", ".join(f"0x{byte:02X}" for byte in data),
    "escapes": lambda data: "".join(f"\\x{byte:02x}" for byte in data),
}


def frame(energy_wh):
    return encode_sml(Reading(None, {"1-0:1.8.0": Value(Decimal(energy_wh), "Wh")}))


def energies(decoded):
    return [reading.values["1-0:1.8.0"].value for reading in readings_of(decoded)]


def test_a_frame_may_have_four_bytes_of_padding():
    frames = [
        build.frame([build.entry("1-0:1.8.0", build.unsigned(7, size), 30)])
        for size in (1, 2, 3, 4)
    ]
    aligned = [each for each in frames if each[-3] == 0][-1]
    padded = aligned[:-8] + bytes(4) + build.ESCAPE + b"\x1a\x04"
    decoded = feed(decode_sml, in_pieces(padded + build.x25(padded), 1))
    assert (energies(decoded), decoded.problems) == ([7], [])


def test_energy_without_a_unit_takes_the_meter_s():
    data = build.frame([build.entry("1-0:1.8.0", build.unsigned(75, 1), scaler=-1)])
    meter = MeterContext(zone=BERLIN, energy_unit="kWh")
    assert readings_of(SmlDecoder().decode(data, meter))[0].values == {
        "1-0:1.8.0": Value(Decimal(7500), "Wh")
    }
    assert "--energy-unit" in decode_sml(data).telegrams[0].warnings[0]


def test_frames_that_arrive_together_are_distinct_readings():
    frames = [frame(1), frame(2), frame(2), frame(3)]
    decoded = decode_sml(b"".join(frames))
    assert energies(decoded) == [1, 2, 2, 3]
    assert [telegram.frame for telegram in decoded.telegrams] == frames
    assert (decoded.problems, decoded.rest) == ([], b"")


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (b"\xfe\x1b\x1bnoise", "junk"),
        (frame(9)[30:], "junk"),
        (frame(9)[:50], "truncated"),
        (frame(9)[:-1] + b"?", "checksum"),
        (frame(9)[:40] + frame(9)[41:], "checksum"),
        (build.transport(b"\x76\x05abc"), "malformed"),
        (build.frame([]), "empty"),
        (build.START + b"\xee" * MAX_FRAME_BYTES, "too_large"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_costs_no_other_frame(bad, cause):
    decoded = decode_sml(frame(1) + bad + frame(2))
    assert energies(decoded) == [1, 2]
    assert [(problem.cause, problem.data) for problem in decoded.problems] == [(cause, bad)]


def test_a_frame_may_break_off_anywhere():
    for size in range(len(frame(9))):
        assert energies(decode_sml(frame(9)[:size] + frame(1))) == [1], size


def test_no_flipped_bit_gives_a_reading():
    good = frame(9)
    for at, byte in enumerate(good):
        bad = good[:at] + bytes([byte ^ 1 << at % 8]) + good[at + 1 :]
        assert energies(decode_sml(bad + frame(1))) == [1], at


@pytest.mark.parametrize("shift", range(4))
@pytest.mark.parametrize(
    "text", [build.ESCAPE, build.ESCAPE * 3, build.START, END + b"ab", build.START.hex().encode()]
)
def test_a_value_may_look_like_a_marker(shift, text):
    label = build.entry("1-0:96.50.1", build.octets(b"." * shift + text))
    number = build.entry("1-0:1.8.0", build.unsigned(0x1B1B1B1B1B1B1B1B, 8), 30)
    decoded = decode_sml(build.frame([label, number]))
    assert (energies(decoded), decoded.problems) == ([0x1B1B1B1B1B1B1B1B], [])


@pytest.mark.parametrize("form", HEX_FORMS.values(), ids=HEX_FORMS)
@pytest.mark.parametrize("size", [1, 7, 10_000])
def test_hex_text(form, size):
    text = form(b"\x10\x07" + frame(16) + frame(2)).encode()
    assert energies(feed(decode_sml, in_pieces(text, size))) == [16, 2]


def test_hex_that_ends_in_a_zero_does_not_wait_for_more():
    number = next(number for number in range(999) if frame(number).hex().endswith("0"))
    decoded = decode_sml(frame(number).hex().encode())
    assert (energies(decoded), decoded.rest) == ([number], b"")


def test_a_lost_hex_digit_costs_only_its_frame():
    text = (frame(1) + frame(2) + frame(3)).hex().encode()
    at = len(text) // 2
    decoded = decode_sml(text[:at] + text[at + 1 :])
    assert energies(decoded) == [1, 3]
    assert len(decoded.problems) == 1


@pytest.mark.parametrize("form", [bytes, lambda data: data.hex().encode()], ids=["binary", "hex"])
def test_a_frame_without_end_is_given_up(form):
    decoded = feed(decode_sml, map(form, [build.START, *[b"\xee" * 4000] * 9]))
    assert causes_of(decoded)[0] == "too_large"
    assert decoded.rest == b""


@pytest.mark.parametrize("piece", [build.START, build.START + END + b"?", END, b"\x1b", b"1b "])
def test_checksum_work_is_linear_and_the_rest_bounded(piece, monkeypatch):
    summed = []
    monkeypatch.setattr(transport, "_checksum_holds", lambda frame: summed.append(len(frame)))
    data = build.START * 4 + piece * (50_000 // len(piece))
    decoded = decode_sml(data)
    assert sum(summed) <= 16 * len(data)
    assert len(decoded.rest) <= 2 * MAX_FRAME_BYTES


@settings(max_examples=50)
@given(st.lists(readings(), max_size=3), st.sampled_from([None, *HEX_FORMS.values()]), cuts)
def test_round_trip_in_any_chunks(sent, form, places):
    data = b"".join(map(encode_sml, sent))
    decoded = feed(decode_sml, split(form(data).encode() if form else data, places))
    assert readings_of(decoded) == sent
    assert (decoded.problems, decoded.rest) == ([], b"")


noise = st.lists(
    st.binary(max_size=9) | st.sampled_from([build.START, END, b"\x1b", b"1b", frame(9)[:70]])
).map(b"".join)


@given(noise, noise, cuts)
def test_a_frame_is_found_in_any_noise(before, after, places):
    decoded = feed(decode_sml, split(before + frame(1) + after, places))
    assert energies(decoded) == [1]
    assert_storable(decoded)


@settings(max_examples=200)
@given(edits)
def test_any_content_under_a_good_checksum_is_safe(changes):
    values = {"1-0:1.8.0": Value(Decimal("1.5"), "Wh", 10**15), "1-0:16.7.0": Value(Decimal(-4))}
    payload = encode_sml(Reading(10**15, values, "1DZG0000012345"))[8:-8]
    decoded = decode_sml(build.transport(damage(payload, changes)))
    assert decoded.telegrams or decoded.problems
    assert_storable(decoded)
