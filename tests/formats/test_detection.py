"""Which of the formats a capture is taken for."""

import random
from decimal import Decimal

import pytest
from click.testing import CliRunner

from meter_emulator.encoders import dlms, encode_json, encode_p1, encode_sml
from meter_emulator.encoders.mbus import encode_mbus
from tests.formats.telegrams import BERLIN, in_pieces
from tests.support import real_data
from vsmgw.cli.decode import command
from vsmgw.formats import capture
from vsmgw.formats.format import MeterContext, MeterKeys
from vsmgw.formats.result import KEY_CAUSES, Decoded, InvalidError
from vsmgw.metering.reading import Reading, Value

KEYS = MeterKeys(bytes(range(16)), bytes(range(16, 32)))
SENT = [
    Reading(1768374900_000000 + n * 60 * 10**6, {"1-0:1.8.0": Value(Decimal(n), "Wh")}, "12345678")
    for n in range(1, 5)
]
NOISE = random.Random(1).randbytes(3000)

# The format's name comes first. Those with a key end in it.
ENCODERS = {
    "SML": encode_sml,
    "P1": lambda reading: encode_p1(reading, BERLIN),
    "M-Bus by wire": lambda reading: encode_mbus(reading, BERLIN, link="wired"),
    "M-Bus by radio": lambda reading: encode_mbus(reading, BERLIN, link="B"),
    "M-Bus without CRCs": lambda reading: encode_mbus(reading, BERLIN, crcs=False),
    "M-Bus with a key": lambda reading: encode_mbus(reading, BERLIN, keys=KEYS),
    "DLMS in HDLC": lambda reading: dlms.encode_dlms(reading, BERLIN),
    "DLMS in HDLC with a key": lambda reading: dlms.encode_dlms(reading, BERLIN, keys=KEYS),
    "DLMS in M-Bus frames with a key": lambda reading: dlms.encode_dlms(
        reading, BERLIN, keys=KEYS, link=dlms.mbus(20)
    ),
    # Only the key tells the two apart, and DLMS's decoder reads both.
    "DLMS around P1 with a key": lambda reading: dlms.encrypt_p1(
        encode_p1(reading, BERLIN), KEYS, counter=reading.time_us // 10**6
    ),
}
FORMS = {
    "binary": b"".join,
    "hex": lambda frames: "\r\n".join(
        ["\ufeff# Zähler 12", "Telegram", *map(bytes.hex, frames)]
    ).encode(),
    "log": lambda frames: "".join(f"08:15:00.412 : {each.hex(' ')}\n" for each in frames).encode(),
    "bytes": lambda frames: "\n".join(map(repr, frames)).encode("utf-16"),
}


def read(chunks, keys=None):
    found, contents = capture.read(chunks, MeterContext(zone=BERLIN, keys=keys))
    decoded = Decoded()
    for part in contents:
        decoded.extend(part)
    return found.name, decoded


def keys_of(kind):
    return KEYS if kind.endswith("key") else None


def energies(decoded):
    return [each.reading.values["1-0:1.8.0"].value for each in decoded.telegrams]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ENCODERS)
def test_each_format_in_each_form(kind, form):
    data = FORMS[form](list(map(ENCODERS[kind], SENT)))
    for size in (7, len(data)):
        name, decoded = read(in_pieces(data, size), keys_of(kind))
        assert (name, energies(decoded), decoded.problems) == (kind.split()[0], [1, 2, 3, 4], [])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", [kind for kind in ENCODERS if kind.endswith("key")])
def test_encrypted_frames_are_known_without_their_key(kind, form):
    for count in (1, 4):
        name, decoded = read([FORMS[form](list(map(ENCODERS[kind], SENT[:count])))])
        assert name == kind.split()[0]
        assert [problem.cause for problem in decoded.problems] == ["no_key"] * count


@pytest.mark.parametrize("kind", [kind for kind in ENCODERS if "without" not in kind])
def test_what_comes_before_the_first_frame_does_not_decide(kind):
    first, *others = map(ENCODERS[kind], SENT)
    weak_signs = [b'{"a', b"/XMP5\r\n1.8.0(1)", b"\x68\x10\x10\x68", b"\x2e\x44\x93\x15", b"\x0f\0"]
    for before in [NOISE, *weak_signs, *(first[at:] for at in range(1, len(first), 9))]:
        name, decoded = read([before + b"".join(others)], keys_of(kind))
        assert (name, energies(decoded)[-2:]) == (kind.split()[0], [3, 4]), before[:20]


def test_a_frame_as_a_value_of_another_format_does_not_decide():
    frame = encode_sml(SENT[0]).hex().encode()
    p1 = b"/XMP5\r\n0-0:96.13.0(%s)\r\n1.8.0(5*Wh)\r\n!\r\n" % frame
    reading = b'{"raw": "%s", %s\n' % (frame, encode_json(SENT[0])[1:])
    assert [read(in_pieces(data, 9))[0] for data in (p1, reading)] == ["P1", "JSON"]


def test_detection_gives_up_on_endless_short_lines():
    with pytest.raises(InvalidError, match="known format"):
        read(iter(lambda: b"z\r\n" * 1000, None))


@pytest.mark.parametrize(
    ("kind", "options", "advice"),
    [
        ("M-Bus with a key", [], "no key; give the meter's key with --aes-key (no_key)"),
        ("DLMS in HDLC with a key", ["--aes-key", "11" * 16], "check --aes-key (wrong_key)"),
        ("DLMS in HDLC with a key", ["--aes-key", KEYS.aes_key.hex()], "with --auth-key (no_key)"),
        (
            "DLMS around P1 with a key",
            ["--aes-key", KEYS.aes_key.hex(), "--auth-key", "11" * 16],
            "--auth-key (bad_mac)",
        ),
    ],
)
def test_decode_ends_on_the_option_to_use(kind, options, advice):
    data = b"".join(map(ENCODERS[kind], SENT))
    result = CliRunner().invoke(command, ["-", *options], input=data)
    assert str(result.exception).endswith(advice)
    assert len(result.stderr.splitlines()) == 2


def test_decode_takes_the_keys_from_the_environment():
    keys = {"VSMGW_AES_KEY": KEYS.aes_key.hex(), "VSMGW_AUTH_KEY": KEYS.auth_key.hex()}
    data = ENCODERS["DLMS in HDLC with a key"](SENT[0])
    assert CliRunner().invoke(command, ["-"], input=data, env=keys).stdout.split()[-2:] == [
        "1",
        "Wh",
    ]


def whole_messages(decoded):
    locked = [problem for problem in decoded.problems if problem.cause in KEY_CAUSES]
    return len(decoded.telegrams) + len(locked)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "expected"),
    [
        ("sml", "SML"),
        ("p1", "P1"),
        ("p1-encrypted", "DLMS"),
        ("dlms", "DLMS"),
        ("mbus-wired", "M-Bus"),
        ("wmbus-oms", "M-Bus"),
    ],
)
def test_real_captures(folder, expected):
    wrong = []
    for path in sorted(real_data(folder).iterdir()):
        if path.suffix not in (".bin", ".txt", ".hex"):
            continue
        data = path.read_bytes()
        variants = {"as it is": data, "after noise": NOISE + b"\n" + data}
        variants["from the middle"] = data[len(data) // 4 * 2 :] + data
        if path.suffix == ".hex":
            binary = bytes.fromhex(data.decode())
            variants["binary"] = binary
            variants["binary after noise"] = NOISE + binary
            variants["binary from the middle"] = binary[len(binary) // 2 :] + binary
        messages = whole_messages(read([data])[1])
        for variant, content in variants.items():
            for size in (13, len(content)):
                try:
                    name, decoded = read(in_pieces(content, size))
                except InvalidError:
                    name = None
                if name != expected or whole_messages(decoded) < messages:
                    wrong.append((path.name, variant, size, name))
    assert wrong == []


@pytest.mark.parametrize(
    "layout",
    [
        b"[\n  %s, %s,\n  %s\n]\n",
        b"[\n  %s,\n  %s,\n  %s\n]\n",
        b"[%s,\n %s,\n %s]",
    ],
)
def test_a_capture_that_opens_as_json_is_read_as_a_whole(layout):
    first, middle, last = (encode_json(reading).strip() for reading in SENT[:3])
    raw = b'{\n"raw": "%s",\n' % encode_sml(SENT[3]).hex().encode()
    for items in ((first, middle, last), (raw + first[1:], middle.replace(b",", b",\n"), last)):
        for size in (5, 10_000):
            name, decoded = read(in_pieces(layout % items, size))
            assert (name, energies(decoded), decoded.problems) == ("JSON", [1, 2, 3], [])
