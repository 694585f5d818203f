"""Fuzzes one of the parsers with atheris, which needs `pip install atheris`.

    python -m loadtests.studies.fuzz sml -max_total_time=600 [CORPUS_FOLDER ...]

A crash, an input that takes five seconds, or a reading that does not survive storing is a finding.
libFuzzer saves its input, and the exit code is then not 0. Other flags are libFuzzer's.
"""

import importlib
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

atheris = importlib.import_module("atheris")

with atheris.instrument_imports(include=["vsmgw"]):
    from meter_emulator.encoders import dlms, encode_p1, encode_sml
    from meter_emulator.encoders.mbus import encode_mbus
    from vsmgw.formats import FORMATS, JSON, capture, firmware
    from vsmgw.formats.format import Decoder, MeterContext, MeterKeys
    from vsmgw.formats.json import reading as json_reading
    from vsmgw.formats.mbus import crc as mbus_crc
    from vsmgw.formats.p1 import framing as p1_framing
    from vsmgw.formats.result import InvalidError
    from vsmgw.formats.sml import transport as sml_transport
    from vsmgw.metering import body
    from vsmgw.metering.history import History
    from vsmgw.metering.plausibility import Judge
    from vsmgw.metering.reading import Reading, Value
    from vsmgw.mqtt.session import Connect, Session

    # A decoder is imported on first use, which must happen in this block.
    DECODERS = {each.topic: each.decoder for each in FORMATS if each is not JSON}

ZONE = ZoneInfo("Europe/Berlin")
METER_KEYS = MeterKeys(bytes(range(16)))
METER = MeterContext(zone=ZONE, keys=METER_KEYS, energy_unit="kWh")
NOW_US = 1_768_374_900_000_000
VALUES = {"1-0:1.8.0": Value(Decimal("512250.5"), "Wh"), "1-0:16.7.0": Value(Decimal(-46), "W")}
GAS = {"0-1:24.2.1": Value(Decimal("981.443"), "m3", NOW_US)}
KEYS = firmware.parse_mapping(["Total_in=1-0:1.8.0:kWh", "chn0=1-0:16.7.0", "Id=serial"])
TOPICS: dict[firmware.Firmware, str] = {
    "tasmota": "tele/x/SENSOR",
    "esphome": "x/sensor/Total_in/state",
    "vzlogger": "vzlogger/data/chn0/raw",
}
JUDGE = Judge(500_000)


def survives(reading: Reading) -> None:
    data = body.pack(reading)
    assert body.unpack(0, data).values == reading.values
    JUDGE.examine(History(), reading.time_us or NOW_US, data, NOW_US)


def fuzz_stream(decoder: Decoder, data: bytes) -> None:
    """In two halves, so that a frame may be cut."""
    middle = len(data) // 2
    first = decoder.decode(data[:middle], METER)
    second = decoder.decode(first.rest + data[middle:], METER)
    paused = decoder.decode_at_pause(second.rest, METER)
    last = decoder.decode_last(paused.rest, METER)
    for decoded in (first, second, paused, last):
        for telegram in decoded.telegrams:
            survives(telegram.reading)


def fuzz_mbus(data: bytes) -> None:
    """As it is, and inside a wired frame and a radio frame whose checksums hold."""
    content = data[:250]
    lengths = bytes([len(content)] * 2)
    wired = b"\x68" + lengths + b"\x68" + content + bytes([sum(content) & 0xFF, 0x16])
    radio = mbus_crc.as_format_a(bytes([len(content)]) + content)
    for stream in (data, wired, radio):
        fuzz_stream(DECODERS["mbus"], stream)


def fuzz_dlms(data: bytes) -> None:
    """As it is, in HDLC segments, and in an envelope whose tag holds."""
    fuzz_stream(DECODERS["dlms"], data)
    if data:
        fuzz_stream(DECODERS["dlms"], b"".join(dlms.hdlc(100)([data])))
        fuzz_stream(DECODERS["dlms"], dlms.encrypt_p1(data, METER_KEYS, counter=1))


def fuzz_json(data: bytes) -> None:
    try:
        reading = json_reading.decode(data)
    except InvalidError:
        reading = None
    # The second call takes the shortcut for known layouts.
    for _ in range(2):
        try:
            quick = body.unpack(*json_reading.to_body(data))
        except InvalidError:
            quick = None
        assert quick == reading


def fuzz_firmware(data: bytes) -> None:
    for name, topic in TOPICS.items():
        with suppress(InvalidError):
            if telegram := firmware.decode(firmware.Reader(name, KEYS), topic, data, ZONE, NOW_US):
                survives(telegram.reading)


def fuzz_capture(data: bytes) -> None:
    with suppress(InvalidError):
        _, pieces = capture.read((data[:4096], data[4096:]), METER)
        list(pieces)


def fuzz_mqtt(data: bytes) -> None:
    session = Session()
    for at in range(0, len(data), 23):
        for event in session.feed(data[at : at + 23]):
            if isinstance(event, Connect):
                session.welcome(b"id")


# Every format has a target. JSON's own one also compares its fast path with the ordinary one.
TARGETS: dict[str, Callable[[bytes], None]] = {
    **{name: partial(fuzz_stream, decoder) for name, decoder in DECODERS.items()},
    "mbus": fuzz_mbus,
    "dlms": fuzz_dlms,
    "json": fuzz_json,
    "firmware": fuzz_firmware,
    "capture": fuzz_capture,
    "mqtt": fuzz_mqtt,
}


def without_checksums() -> None:
    """Mutations would never get past them."""
    vars(sml_transport)["_checksum_holds"] = lambda frame: frame[-1] != 0
    vars(p1_framing)["_crc_holds"] = lambda _body, sent: sent != 0


def mbus_seeds() -> list[bytes]:
    encode = partial(encode_mbus, Reading(NOW_US, VALUES, "12345678"), ZONE)
    frames = [encode(link="B"), encode(keys=METER_KEYS, fragment_bytes=30)]
    frames.append(encode().hex().encode())
    for mode in (0, 5, 7, 10):
        keys = METER_KEYS if mode else None
        # Without what `fuzz_mbus` puts around them.
        frames.append(encode(keys=keys, mode=mode, link="wired")[4:-2])
        frames.append(encode(keys=keys, mode=mode, crcs=False)[1:])
    return frames


def dlms_seeds() -> list[bytes]:
    encode = partial(dlms.encode_dlms, Reading(NOW_US, VALUES, "12345678"), ZONE)
    links = (dlms.HDLC, dlms.mbus(40), dlms.llc, dlms.bare)
    frames = [encode(link=link, keys=keys) for link in links for keys in (None, METER_KEYS)]
    return [*frames, encode(block_bytes=30), encode().hex().encode()]


def seeds(target: str) -> list[bytes]:
    frame = encode_sml(Reading(NOW_US, VALUES, "1XMP0000012345"))
    json = b'{"time":"2026-01-14T07:15:00Z","values":{"1-0:1.8.0":1.5,"16.7.0":%b}}'
    p1 = encode_p1(Reading(NOW_US, VALUES | GAS, "E01"), ZONE)
    own = {
        "sml": [frame, frame.hex().encode()],
        "p1": [p1, p1.hex().encode(), dlms.encrypt_p1(p1, METER_KEYS, counter=1)],
        "mbus": mbus_seeds(),
        "dlms": [*dlms_seeds(), p1],
        "json": [json % b"-3", json % b'{"value":"0.3","unit":"kW"}'],
        "firmware": [
            b'{"Time":"2026-01-14T08:15:00","SML":{"Total_in":512.25,"Id":"0a01"}}',
            b'{"timestamp":1768374900000,"value":356}',
            b"512.25",
        ],
        "mqtt": [
            b"\x10\x0d\0\4MQTT\4\2\0\x3c\0\1a\x32\6\0\1t\0\1x\x82\6\0\2\0\1t\1\xc0\0",
            b"\x10\x0e\0\4MQTT\5\2\0\x3c\0\0\1a\x34\x0a\0\1t\0\1\3\x23\0\1x\x62\2\0\1\xe0\0",
        ],
    }
    return own.get(target) or [seed for name in (*DECODERS, "json") for seed in own[name]]


def main() -> None:
    target = sys.argv[1] if len(sys.argv) > 1 else ""
    if target not in TARGETS:
        sys.exit(f"name a parser: {', '.join(TARGETS)}")
    without_checksums()
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds(target)):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup(
            [sys.argv[0], "-seed=1", "-timeout=5", corpus, *sys.argv[2:]], TARGETS[target]
        )
        atheris.Fuzz()


if __name__ == "__main__":
    main()
