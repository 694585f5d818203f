import codecs
import json
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from meter_emulator.encoders import encode_json, encode_p1, encode_sml
from tests.formats.telegrams import BERLIN, damage, edits, in_pieces
from vsmgw.formats import capture
from vsmgw.formats.format import MeterContext
from vsmgw.formats.result import InvalidError
from vsmgw.metering.reading import Reading, Value

METER = MeterContext(zone=BERLIN)
SENT = [
    Reading(1768374900_000000 + n * 10**6, {"1-0:1.8.0": Value(Decimal(n), "Wh")}, "ab|cd  ef")
    for n in range(2)
]
SML = b"".join(map(encode_sml, SENT))
P1 = b"".join(encode_p1(reading, BERLIN) for reading in SENT)
JSON = b"\n".join(map(encode_json, SENT))


def dump(data, line):
    rows = enumerate(in_pieces(data, 16))
    return "".join(line(16 * number, row) + "\n" for number, row in rows).encode()


def as_text(row):
    return "".join(chr(byte) if 32 <= byte < 127 else "." for byte in row)


def xxd(offset, row):
    return f"{offset:08x}: {row.hex(' ', -2):<39}  {as_text(row)}"


def hexdump(offset, row):
    return f"{offset:08x}  {row[:8].hex(' '):<23}  {row[8:].hex(' '):<23}  |{as_text(row)}|"


def od(offset, row):
    return f"{offset:07o} {row.hex(' ')}"


CAPTURES = {
    "SML binary": SML,
    "SML hex": SML.hex(" ").encode(),
    "SML hex in UTF-16": SML.hex().encode("utf-16"),
    "SML by xxd": dump(SML, xxd),
    "SML by hexdump": dump(SML, hexdump),
    "SML by od": dump(SML, od),
    "P1 text": P1,
    "P1 by xxd": dump(P1, xxd),
    "P1 with a byte order mark": codecs.BOM_UTF8 + P1,
    "P1 in UTF-16": P1.decode().encode("utf-16"),
    "P1 without the last line end": P1.strip(),
    "JSON lines": JSON,
    "JSON lines that end in CR": JSON.replace(b"\n", b"\r"),
    "JSON array": json.dumps([json.loads(line) for line in JSON.split(b"\n")], indent=2).encode(),
}


def read(chunks):
    found, contents = capture.read(chunks, METER)
    parts = list(contents)
    readings = [telegram.reading for part in parts for telegram in part.telegrams]
    return found.name, readings, [problem for part in parts for problem in part.problems]


@pytest.mark.parametrize("size", [1, 50, 10_000])
@pytest.mark.parametrize("name", CAPTURES)
def test_the_format_is_detected(name, size):
    assert read(in_pieces(CAPTURES[name], size)) == (name.split()[0], SENT, [])


@pytest.mark.parametrize("data", [SML, P1], ids=["SML", "P1"])
def test_a_capture_may_begin_and_end_inside_a_telegram(data):
    _, readings, problems = read([data[-30:] + data + data[:60]])
    assert readings == SENT
    assert [problem.cause for problem in problems] == ["junk", "truncated"]


def test_a_bad_json_line_is_named():
    _, readings, problems = read([JSON.replace(b"\n", b'\n{"time": \n')])
    assert readings == SENT
    assert [problem.detail[:7] for problem in problems] == ["line 2:"]


def test_detection_gives_up_on_an_endless_stream():
    with pytest.raises(InvalidError, match="known format"):
        capture.read(iter(lambda: b"z" * 300_000, None), METER)


@given(st.sampled_from(list(CAPTURES.values())), edits)
def test_damage_is_reported(data, changes):
    try:
        _, readings, problems = read([damage(data, changes)])
    except InvalidError as error:
        assert error.cause == "junk"
    else:
        assert readings or problems
