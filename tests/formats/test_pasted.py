"""Captures that were copied from a console, a log or a program's output."""

import json
import subprocess
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from meter_emulator.encoders import encode_json, encode_p1, encode_sml
from meter_emulator.encoders.dlms import AUTHENTICATED, encrypt_p1
from tests.formats.telegrams import BERLIN, cuts, damage, edits, in_pieces, split
from tests.support import need_program
from vsmgw.formats import capture, firmware
from vsmgw.formats.format import MeterContext, MeterKeys
from vsmgw.formats.result import InvalidError
from vsmgw.metering.reading import Reading, Value

METER = MeterContext(zone=BERLIN)
SENT = [
    Reading(1768374900_000000 + n * 10**6, {"1-0:1.8.0": Value(Decimal(n), "Wh")}, "E'0\"1")
    for n in range(3)
]
FRAMES = {
    "SML": [encode_sml(reading) for reading in SENT],
    "P1": [encode_p1(reading, BERLIN) for reading in SENT],
}
# What stands before a line, and another line of the same log. {n} is a number of two digits.
LOGS = {
    "ESPHome": (
        "\x1b[0;36m[08:15:{n}][D][uart_debug:114]: <<< ",
        "\x1b[0;36m[08:15:{n}][D][sensor:094]: 'Uptime': Sending state 12\x1b[0m",
    ),
    "ESPHome, sending": (
        "[08:15:{n}.123][D][uart_debug:114]: <<< ",
        "[08:15:{n}.123][D][uart_debug:114]: >>> 10:5B:FE:59:16:10:5B:FE:59:16",
    ),
    "Tasmota": ("08:15:{n}.412 : ", '08:15:{n}.500 RSL: RESULT = {{"POWER":"ON"}}'),
    "Tasmota, newer": ("08:15:{n}.412 :>", "08:15:{n}.500 SML: decrypted block: 25"),
    "journalctl": ("Feb 14 08:15:{n} pi reader[4{n}]: ", "Feb 14 08:15:{n} pi cron[7]: job 12"),
    "journalctl, ISO": ("2026-01-14T08:15:{n}+0100 pi r[4]: ", "-- Boot 0123456789abcdef --"),
    "Home Assistant": (
        "2026-01-14 08:15:{n}.123 DEBUG (MainThread) [custom_components.ams] received data: ",
        "2026-01-14 08:15:{n}.124 INFO (MainThread) [homeassistant.core] Starting in 10",
    ),
    "Arduino": ("08:15:{n}.412 -> ", "08:15:{n}.412 -> Connecting to WiFi, try 12"),
    "minicom": ("[2026-01-14 08:15:{n}] ", "Welcome to minicom 2.8"),
    "screen": ("", "-- 0:bash -- time-stamp -- Jan/14/26  8:15:{n} --"),
    "ts": ("Jan 14 08:15:{n} ", "# Zähler im Keller, 12 ab"),
    "a bare clock": ("08:15:{n} ", "08:15:{n}"),
    "Unix time": ("17683749{n} ", "time data"),
    "Unix time in CSV": ("17683749{n}.5123,", "time,data"),
    "milliseconds": ("120{n}: ", "// 1B 1B"),
    "a counter": ("1203{n} ", "1203{n} ready"),
    "cat -n": ("    {n}\t", "Telegramme vom 14.01.2026"),
    "dmesg": ("[  12.0000{n}] ", "[  12.000099] usb 1-1: attached to port 12"),
}
HEX_SPELLINGS = {
    "plain": bytes.hex,
    "spaces": lambda data: data.hex(" ").upper() + " ",
    "colons": lambda data: data.hex(":").upper(),
    "dots and a count": lambda data: f"{data.hex('.').upper()} ({len(data)})",
    "C": lambda data: ", ".join(f"0x{byte:02X}" for byte in data),
    "quoted": lambda data: f'"{data.hex()}"',
    "no leading zeros": lambda data: " ".join(f"{byte:X}" for byte in data),
}
LITERALS = {
    "bytes": repr,
    "bytearray": lambda data: repr(bytearray(data)),
    "JSON string": lambda data: json.dumps(data.decode("latin-1")),
}
P1_SPELLINGS = {
    "plain": lambda line: line,
    "cat -v": lambda line: line + "^M",
    "cat -A": lambda line: line + "^M$",
    "escapes": lambda line: line + "\\r\\n",
    "rsyslog": lambda line: line + "#015",
    "named": lambda line: line + "<CR><LF>",
    "stripped bytes": lambda line: repr(line.encode()),
}


def logged(log, texts):
    prefix, other = LOGS[log]
    lines = []
    for number, text in enumerate(texts):
        n = f"{number % 60:02}"
        lines += [other.format(n=n), prefix.format(n=n) + text]
    return "\n".join(lines).encode()


def read(chunks, keys=None):
    found, contents = capture.read(chunks, METER, keys)
    parts = list(contents)
    readings = [telegram.reading for part in parts for telegram in part.telegrams]
    return found.name, readings, [problem for part in parts for problem in part.problems]


def rows(name, size):
    return [row for frame in FRAMES[name] for row in in_pieces(frame, size)]


@pytest.mark.parametrize("log", LOGS)
def test_hex_in_a_log(log):
    for name in FRAMES:
        for spelling, spell in HEX_SPELLINGS.items():
            text = logged(log, map(spell, rows(name, 21)))
            assert read([text]) == (name, SENT, []), spelling


@pytest.mark.parametrize("log", LOGS)
def test_strings_in_a_log(log):
    for name in FRAMES:
        for spelling, spell in LITERALS.items():
            text = logged(log, map(spell, rows(name, 21)))
            assert read([text]) == (name, SENT, []), spelling


@pytest.mark.parametrize("log", LOGS)
def test_p1_lines_in_a_log(log):
    lines = b"".join(FRAMES["P1"]).decode().splitlines()
    for spelling, spell in P1_SPELLINGS.items():
        assert read([logged(log, map(spell, lines))]) == ("P1", SENT, []), spelling


@pytest.mark.parametrize("log", LOGS)
def test_json_in_a_log(log):
    assert read([logged(log, [encode_json(each).decode() for each in SENT])]) == ("JSON", SENT, [])


@pytest.mark.parametrize("line_end", [b"^M\n", b"\\r\\n", b"^M", b"\\r\\n\n"])
def test_a_telegram_without_a_checksum_with_visible_line_ends(line_end):
    text = b"/XMP5\\2A\r\n\r\n1-0:1.8.0(5*Wh)\r\n!\r\n".replace(b"\r\n", line_end)
    _, contents = capture.read([text], METER)
    (telegram,) = [telegram for part in contents for telegram in part.telegrams]
    assert (telegram.reading.values["1-0:1.8.0"].value, telegram.warnings) == (5, ())


@pytest.mark.parametrize(
    "row",
    [
        "2026-01-14 08:15:00,{},-71",
        "14.01.2026;08:15:00;{};-71",
        "12,{},71",
        '"2026-01-14 08:15:00","{}"',
        "20260114 081500 {}",
        "I (12345) uart: {} # Küche 12",
        '{{"SSerialReceived":"{}"}}',
    ],
)
def test_the_other_columns_of_a_row_are_no_data(row):
    for name in FRAMES:
        text = "\r\n".join(["# Счётчик 12", *(row.format(each.hex()) for each in rows(name, 24))])
        for encoding in ("utf-8-sig", "utf-16"):
            assert read([text.encode(encoding)]) == (name, SENT, [])


def test_a_message_of_several_lines_has_one_prefix():
    prefix = b"2026-01-14 08:15:00.123 DEBUG (MainThread) [dsmr_parser] got telegram: "
    _, readings, _ = read([b"".join(prefix + frame for frame in FRAMES["P1"])])
    assert readings == SENT


def test_tasmota_s_other_messages_are_no_readings():
    text = b"""08:15:00.001 MQT: tele/a/STATE = {"Time":"2026-01-14T08:15:00","In":9}
08:15:00.412 MQT: tele/a/SENSOR = {"Time":"2026-01-14T08:15:00","SML":{"In":2.5}} (retained)"""
    _, readings, problems = read([text], firmware.parse_mapping(["In=1-0:1.8.0:kWh"]))
    assert ([each.values["1-0:1.8.0"].value for each in readings], problems) == ([2500], [])


@pytest.mark.parametrize("options", [["-tx1"], ["-Ax", "-tx1z"], ["-Ax", "-tx1", "-w32"]])
def test_a_dump_with_repeated_rows(options):
    sent = Reading(None, SENT[0].values, "0" * 100)
    command = [need_program("od"), *options]
    dump = subprocess.run(command, input=encode_sml(sent), capture_output=True, check=True).stdout
    assert b"*\n" in dump
    assert read([b"$ od meter.bin\n" + dump]) == ("SML", [sent], [])


def test_plain_hexdump_swaps_the_bytes():
    lines = []
    for number, row in enumerate(in_pieces(b"".join(FRAMES["SML"]), 16)):
        words = " ".join(word[::-1].hex() for word in in_pieces(row, 2))
        lines.append(f"{16 * number:07x} {words}\n")
    assert read(["".join(lines).encode()]) == ("SML", SENT, [])


STREAMS = [
    FRAMES["SML"],
    FRAMES["P1"],
    [frame.hex(" ").encode() + b" " for frame in FRAMES["SML"]],
    [b"08:15:00 " + repr(frame).encode() + b"\n" for frame in FRAMES["P1"]],
    [encode_json(reading) + b"\n" for reading in SENT],
]


@pytest.mark.parametrize("chunks", STREAMS, ids=["SML", "P1", "one line of hex", "log", "JSON"])
def test_a_reading_shows_before_more_is_read(chunks):
    unread = iter(chunks)
    _, contents = capture.read(unread, METER)
    assert next(part for part in contents if part.telegrams).telegrams[0].reading == SENT[0]
    assert list(unread) == chunks[1:]


TEXTS = [
    logged(log, map(spell, rows(name, 30)))
    for log in ("ESPHome", "journalctl", "screen")
    for name in FRAMES
    for spell in (bytes.hex, HEX_SPELLINGS["colons"], repr)
]


def outcome(chunks):
    try:
        return read(chunks)[:2]
    except InvalidError as error:
        return error.cause


@settings(max_examples=30)
@given(st.sampled_from(TEXTS + [b"".join(each) for each in STREAMS]), edits, cuts)
def test_the_chunks_make_no_difference(text, changes, places):
    damaged = damage(text, changes)
    assert outcome(split(damaged, places)) == outcome([damaged])


@pytest.mark.parametrize(("given_key", "readings"), [(bytes(16), 1), (bytes(range(16)), 0)])
def test_the_envelope_of_a_telegram_in_clear_is_not_taken_for_a_prefix(given_key, readings):
    sealed = encrypt_p1(FRAMES["P1"][0], MeterKeys(bytes(16)), counter=1, security=AUTHENTICATED)
    _, parts = capture.read([sealed], MeterContext(zone=BERLIN, keys=MeterKeys(given_key)))
    assert sum(len(part.telegrams) for part in parts) == readings
