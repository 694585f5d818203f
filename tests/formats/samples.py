"""Whole captures of made-up meters, with the quirks of real ones, and what each must give.

They are written out from the specifications. Nothing here uses the project's encoders or
checksums, so a mistake that an encoder shares with its decoder shows. The expected values are
worked out from the bytes beside them. Local times are those of Europe/Berlin.
"""

from functools import reduce
from operator import xor
from typing import NamedTuple


class Expected(NamedTuple):
    time: str | None
    serial: str | None
    # By code: the value, and its unit and time if it has them.
    values: dict[str, str]


class Sample(NamedTuple):
    topic: str
    data: bytes
    expected: list[Expected]

    def check(self, readings, *, stamped=False):
        """Takes readings as JSON. If `stamped`, a gateway gave a time to those that had none."""
        assert len(readings) == len(self.expected)
        for reading, expected in zip(readings, self.expected, strict=True):
            values = {
                code: " ".join(filter(None, item.values()))
                for code, item in reading["values"].items()
            }
            time = None if stamped and expected.time is None else reading["time"]
            assert Expected(time, reading.get("serial"), values) == expected


def crc16(data, polynomial, initial):
    """Bit by bit, lowest first, as the standards give it."""
    crc = initial
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ polynomial if crc & 1 else crc >> 1
    return crc


def x25(data):
    return (crc16(data, 0x8408, 0xFFFF) ^ 0xFFFF).to_bytes(2, "little")


def kermit(data):
    return crc16(data, 0x8408, 0).to_bytes(2, "big")


def arc(data):
    return b"%04X" % crc16(data, 0xA001, 0)


# SML. A field's first byte has its type and length: 0x octets, 5x signed, 6x unsigned, 7x a list,
# and 01 for one that is left out. An entry is code, status, time, unit, scaler, value, signature.

ESCAPE = b"\x1b" * 4
# DIN 43863-5: electricity, the maker's three letters, block 0, and the number 0xBC614E = 12345678.
XMP = "0b 0a 01 584d50 00 00bc614e"
DZG = "0b 0a 01 445a47 00 00bc614e"


def sml(number, server, time, entries, checksum=x25):
    """Open, a list of entries, close."""
    entry_list = " ".join([f"7{len(entries):x}", *entries])
    bodies = [
        f"63 0101  76 01 01 05 {number:08x} {server} 01 01",
        f"63 0701  77 01 {server} 07 0100620affff {time} {entry_list} 01 01",
        "63 0201  71 01",
    ]
    payload = b""
    for place, body in enumerate(bodies):
        message = bytes.fromhex(f"76 05 {number:06x}{place:02x} 6200 6200 72 {body}")
        payload += message + b"\x63" + checksum(message) + b"\0"
    padding = -len(payload) % 4
    payload += bytes(padding)
    blocks = [payload[at : at + 4] for at in range(0, len(payload), 4)]
    escaped = b"".join(block * 2 if block == ESCAPE else block for block in blocks)
    frame = ESCAPE + b"\1\1\1\1" + escaped + ESCAPE + bytes([0x1A, padding])
    return frame + checksum(frame)


SECONDS_INDEX = "72 6201 65 0001e240"


def fnn_basic(number, energy):
    entries = [
        # The maker, the device's id and a public key of 48 bytes are text, and give no value.
        "77 07 010060320101 01 01 01 01 04 584d50 01",
        f"77 07 0100600100ff 01 01 01 01 {XMP} 01",
        f"77 07 8181c78205ff 01 01 01 01 8302 {'a5' * 48} 01",
        # Unit 0x1e is Wh and 0x1b is W. Scaler ff is -1.
        f"77 07 0100010800ff 65 001c0104 01 621e 52ff 69 {energy} 01",
        "77 07 0100020800ff 01 01 621e 52ff 62 00 01",
        "77 07 0100100700ff 01 01 621b 5200 53 01f4 01",
    ]
    return sml(number, XMP, SECONDS_INDEX, entries)


def fnn_expected(energy):
    values = {"1-0:1.8.0": energy, "1-0:2.8.0": "0.0 Wh", "1-0:16.7.0": "500 W"}
    return Expected(None, "1XMP0012345678", values)


_SML_SAMPLES = {
    # It begins and ends inside a frame, and one frame has lost a byte. 0xF4240 is a million.
    "sml-fnn-basic": (
        fnn_basic(1, "00000000000f423f")[100:]
        + fnn_basic(2, "00000000000f4240")
        + fnn_basic(3, "00000000000f4241").replace(b"\x0f\x42\x41", b"\x0f\x42")
        + fnn_basic(4, "00000000000f4242")
        + fnn_basic(5, "00000000000f4243")[:60],
        [fnn_expected("100000.0 Wh"), fnn_expected("100000.2 Wh")],
    ),
    "sml-as-hex-text": (
        fnn_basic(1, "0000000100000000").hex(" ").upper().encode() + b"\r\n",
        [fnn_expected("429496729.6 Wh")],
    ),
    # A counter of five bytes, and the bare magnitude of a power that status 0x01a2 calls export.
    "sml-edl-exporting": (
        sml(
            1,
            XMP,
            SECONDS_INDEX,
            [
                "77 07 0100020800ff 63 01a2 01 621e 52ff 56 0000010000 01",
                "77 07 01000f0700ff 01 01 621b 52ff 55 00001000 01",
            ],
        ),
        [Expected(None, "1XMP0012345678", {"1-0:2.8.0": "6553.6 Wh", "1-0:15.7.0": "-409.6 W"})],
    ),
    # Kermit's checksum, and a bare number where a time should be. 0xFF9C is -100, and 0x23 volts.
    "sml-kermit": (
        sml(
            1,
            XMP,
            "65 0001e240",
            [
                "77 07 0100010800ff 01 65 0001e240 621e 5203 62 07 01",
                "77 07 0100100700ff 01 65 0001e240 621b 5200 53 ff9c 01",
                "77 07 0100200700ff 01 01 6223 52ff 63 0900 01",
            ],
            kermit,
        ),
        [
            Expected(
                None,
                "1XMP0012345678",
                {"1-0:1.8.0": "7000 Wh", "1-0:16.7.0": "-100 W", "1-0:32.7.0": "230.4 V"},
            )
        ],
    ),
    # 0x9C40 is 40000, but is sent as signed while the status reports consumption.
    "sml-dzg-overflow": (
        sml(
            1,
            DZG,
            SECONDS_INDEX,
            [
                "77 07 0100010800ff 64 1c0104 01 621e 52ff 63 2710 01",
                "77 07 0100100700ff 01 01 621b 52fe 53 9c40 01",
            ],
        ),
        [Expected(None, "1DZG0012345678", {"1-0:1.8.0": "1000.0 Wh", "1-0:16.7.0": "400.00 W"})],
    ),
    # 0x6553F100 is 1,700,000,000 s. The counter looks like an escape wherever the blocks fall:
    # 0x1B1B1B1B1B1B1B1B is 27 * (2**64 - 1) / 255. The second entry has no value.
    "sml-timestamp-and-escape": (
        sml(
            1,
            XMP,
            "72 6202 65 6553f100",
            [
                "77 07 0100010800ff 01 01 621e 5200 69 1b1b1b1b1b1b1b1b 01",
                "77 07 0100020800ff 01 01 621e 5200 01 01",
            ],
        ),
        [
            Expected(
                "2023-11-14T22:13:20Z",
                "1XMP0012345678",
                {"1-0:1.8.0": f"{27 * (2**64 - 1) // 255} Wh"},
            )
        ],
    ),
}


# A reply to `Status 8`, in the layout of Tasmota's documentation.
TASMOTA_STATUS = (
    b'{"StatusSNS":{"Time":"2024-07-01T14:00:05","SML":{"Total_in":4711.0815,"Total_out":0.0000,'
    b'"Power_curr":-230,"Meter_Id":"0a01584d500000bc614e"},"ESP32":{"Temperature":41.2}}}'
)


def text(lines):
    return "".join(line.strip() + "\r\n" for line in lines.strip().splitlines()).encode()


def with_crc(lines):
    body = text(lines) + b"!"
    return body + arc(body) + b"\r\n"


def with_block_check(header, lines):
    block = text(lines) + b"!\r\n\x03"
    return text(header) + b"\x02" + block + bytes([reduce(xor, block)])


def with_even_parity(data):
    return bytes(byte | 0x80 if byte.bit_count() % 2 else byte for byte in data)


def at_half_past_two(season, energy):
    return with_crc(rf"""
        /XMP5\2SAMPLE

        1-3:0.2.8(42)
        0-0:1.0.0(241027023000{season})
        1-0:1.8.1({energy}*kWh)
    """)


_P1_SAMPLES = {
    # With a log of power failures and a message, which give no value. The id is ASCII in hex.
    "p1-dsmr5": (
        with_crc(r"""
            /XMP5\2SAMPLE

            1-3:0.2.8(50)
            0-0:1.0.0(240701140005S)
            0-0:96.1.1(584D503432)
            1-0:1.8.1(001234.567*kWh)
            1-0:1.8.2(000089.010*kWh)
            0-0:96.14.0(0002)
            1-0:1.7.0(00.321*kW)
            0-0:96.7.21(00004)
            1-0:99.97.0(1)(0-0:96.7.19)(240102030405W)(0000000240*s)
            0-0:96.13.0(48656C6C6F)
            1-0:32.7.0(229.8*V)
            1-0:31.7.0(001*A)
            0-1:24.1.0(003)
            0-1:96.1.0(47415331)
            0-1:24.2.1(240701135500S)(00456.789*m3)
        """),
        [
            Expected(
                "2024-07-01T12:00:05Z",
                "XMP42",
                {
                    "1-0:1.8.1": "1234567 Wh",
                    "1-0:1.8.2": "89010 Wh",
                    "0-0:96.14.0": "2",
                    "1-0:1.7.0": "321 W",
                    "0-0:96.7.21": "4",
                    "1-0:32.7.0": "229.8 V",
                    "1-0:31.7.0": "1 A",
                    "0-1:24.2.1": "456.789 m3 2024-07-01T11:55:00Z",
                    "0-1:24.1.0": "3",
                },
            )
        ],
    ),
    # The month's peak with its own time, past peaks that are not kept, and a silent gas channel.
    "p1-belgian": (
        with_crc(r"""
            /XMP5\2SAMPLE

            0-0:96.1.4(50217)
            0-0:1.0.0(240215090000W)
            1-0:1.8.1(000010.001*kWh)
            1-0:1.6.0(240203183000W)(04.250*kW)
            0-0:98.1.0(1)(1-0:1.6.0)(1-0:1.6.0)(240201000000W)(240117074500W)(03.900*kW)
            0-1:24.2.3(700101010000W)(00000.000)
            0-2:24.2.1(240215085500W)(00031.415*m3)
        """),
        [
            Expected(
                "2024-02-15T08:00:00Z",
                None,
                {
                    "1-0:1.8.1": "10001 Wh",
                    "1-0:1.6.0": "4250 W 2024-02-03T17:30:00Z",
                    "0-2:24.2.1": "31.415 m3 2024-02-15T07:55:00Z",
                },
            )
        ],
    ),
    # The clocks go back, so 02:30 comes twice. The telegram between has a digit changed.
    "p1-repeated-hour": (
        at_half_past_two("S", "000001.000")
        + at_half_past_two("S", "000001.100").replace(b"1.100", b"1.900")
        + at_half_past_two("W", "000001.250"),
        [
            Expected("2024-10-27T00:30:00Z", None, {"1-0:1.8.1": "1000 Wh"}),
            Expected("2024-10-27T01:30:00Z", None, {"1-0:1.8.1": "1250 Wh"}),
        ],
    ),
    # No clock and no checksum, the gas in a line of its own, and 7E1 read by a port at 8N1.
    "p1-dsmr2-with-parity": (
        with_even_parity(
            text(r"""
                /XMP5\2SAMPLE

                1-0:1.8.1(00777.000*kWh)
                1-0:1.7.0(0001.25*kW)
                0-1:24.3.0(240110120000)(00)(60)(1)(0-1:24.2.1)(m3)
                (00088.125)
                !
            """)
        ),
        [
            Expected(
                None,
                None,
                {
                    "1-0:1.8.1": "777000 Wh",
                    "1-0:1.7.0": "1250 W",
                    "0-1:24.3.0": "88.125 m3 2024-01-10T11:00:00Z",
                },
            )
        ],
    ),
    # An optical head hears its own request. Short codes, a past period, and the clock in two parts.
    "p1-iec-mode-c": (
        b"/?!\r\n"
        + with_block_check(
            "/XMP4SAMPLE",
            """
            F.F(00000000)
            C.1.0(20240042)
            0.9.1(061500)
            0.9.2(240301)
            1.8.0(004711.3*kWh)
            1.8.0*01(004500.0*kWh)
            32.7(231*V)
            """,
        ),
        [
            Expected(
                "2024-03-01T05:15:00Z",
                "20240042",
                {"1-0:1.8.0": "4711300 Wh", "1-0:1.8.0*1": "4500000 Wh", "1-0:32.7.0": "231 V"},
            )
        ],
    ),
}

SAMPLES = {
    **{name: Sample("sml", *parts) for name, parts in _SML_SAMPLES.items()},
    **{name: Sample("p1", *parts) for name, parts in _P1_SAMPLES.items()},
}
