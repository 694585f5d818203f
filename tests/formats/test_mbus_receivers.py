"""The lines of rtl_wmbus and rtl_433, in the ways that their versions print a frame."""

import json
import subprocess

import pytest

from tests.formats.meter_bus import KEYS, MBUS, VOLUME, VOLUME_SHOWN, feed, frame, frames
from tests.formats.telegrams import BERLIN, causes_of, in_pieces, shown
from tests.support import need_program, vsmgw
from vsmgw.formats import capture
from vsmgw.formats.format import MeterContext
from vsmgw.formats.radio import frame_in, radio_ids

BARE = frame(crcs=False)
LONG = VOLUME + " 2f" * 130
LONG_BARE = frame(LONG, crcs=False)
WEATHER = b'{"time" : "2025-01-14 07:15:00", "model" : "Nexus-TH", "id" : 7, "temperature_C" : 3.5}'


def with_length(data, change):
    return bytes([data[0] + change]) + data[1:]


def rtl_wmbus(data, start="T1;1;1"):
    return f"{start};2025-01-14 07:15:00.000;97;102;12345678;0x{data.hex()}".encode()


def rtl_433(data):
    fields = {"time": "2025-01-14 07:15:00", "model": "Wireless-MBus", "data": data.hex()}
    return json.dumps(fields, separators=(", ", " : ")).encode()


@pytest.mark.parametrize(
    "line",
    [
        rtl_wmbus(BARE),
        rtl_wmbus(BARE, "S1;1;1"),
        rtl_wmbus(BARE, "rla;T1;1;1"),
        rtl_wmbus(with_length(BARE, 2), "C1;1;1"),
        rtl_433(BARE),
        rtl_433(with_length(BARE, -2) + frame()[-2:]),
        rtl_433(with_length(BARE, 2)),
        frame().hex(" ").encode(),
    ],
)
def test_each_version_gives_the_same_frame(line):
    assert frame_in(line + b"\r\n") == frame()
    decoded = feed([line], pauses=True)
    assert [shown(each) for each in decoded.telegrams] == [VOLUME_SHOWN]
    assert not decoded.problems


def test_an_old_rtl_wmbus_counts_both_crcs_of_a_long_frame():
    assert frame_in(rtl_wmbus(with_length(LONG_BARE, 4), "C1;1;1")) == frame(LONG)


@pytest.mark.parametrize(
    ("line", "causes"),
    [
        (rtl_wmbus(BARE, "T1;0;1"), ["checksum"]),
        (rtl_wmbus(BARE[:-2]), ["truncated"]),
        (rtl_wmbus(BARE)[:-1], ["truncated"]),
        (rtl_433(with_length(BARE, 2)[:-2]), ["truncated"]),
        (rtl_433(with_length(LONG_BARE, 2)), ["truncated"]),
        (rtl_433(b"\xff" * 256 + b"\0" * 4), ["too_large"]),
        (WEATHER, []),
        (b"Found Rafael Micro R820T tuner", ["junk"]),
    ],
)
def test_other_lines_give_no_frame_and_cost_none(line, causes):
    assert frame_in(line) is None
    decoded = feed(in_pieces(line + b"\n" + rtl_wmbus(BARE) + b"\n", 17))
    assert len(decoded.telegrams) == 1
    assert causes_of(decoded) == causes


@pytest.mark.parametrize("line", [rtl_wmbus, rtl_433])
def test_a_capture_of_a_receiver_is_detected(line):
    broken = rtl_wmbus(BARE.replace(b"\x81\x10", b"\x99\x99"), "T1;0;1")
    text = b"\n".join([WEATHER, broken, line(BARE), b""])
    assert capture.detect(text) is MBUS
    found, contents = capture.read([text], MeterContext(zone=BERLIN))
    assert found is MBUS
    assert [shown(each) for part in contents for each in part.telegrams] == [VOLUME_SHOWN]


def test_decode_reads_a_receivers_fragments_with_their_key():
    lines = [rtl_433(each).decode() for each in frames(keys=KEYS, crcs=False, fragment_bytes=12)]
    done = vsmgw("decode", "-", "--json", "--aes-key", KEYS.aes_key.hex(), input="\n".join(lines))
    assert json.loads(done.stdout)["values"] == {"8-0:1.0.0": {"value": "4711.081", "unit": "m3"}}


@pytest.mark.parametrize(("link", "sync"), [("A", "cd"), ("B", "3d")])
def test_the_real_rtl_433(link, sync):
    digits = f"5555543d54{sync}{frame(link=link).hex()}5555"
    command = [need_program("rtl_433"), "-R", "104", "-F", "json", "-y"]
    done = subprocess.run([*command, f"{{{4 * len(digits)}}}{digits}"], capture_output=True)
    assert frame_in(done.stdout) == frame()


@pytest.mark.parametrize("link", [{}, {"link": "B"}, {"crcs": False}])
def test_the_ids_of_a_frame_show_without_its_key(link):
    assert radio_ids(frame(keys=KEYS, **link)) == ("12345678",)
    first, later = frames(keys=KEYS, adapter_id="00887766", fragment_bytes=16, **link)
    assert radio_ids(first) == ("00887766", "12345678")
    assert radio_ids(later) == ("00887766",)
    assert radio_ids(first[:5]) == ()
