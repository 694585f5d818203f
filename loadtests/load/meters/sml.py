"""A German basic meter: SML with eight values, a seconds index, and no time.

A frame has three messages: open, list and close. Each field has a fixed width, so a message is
constant bytes with numbers between them, and one `struct` call packs it.
"""

import struct

from loadtests.load.meters.telegram import TelegramMeter
from vsmgw.formats.checksums import x25

_ESCAPE = b"\x1b" * 4
_START = _ESCAPE + b"\1" * 4
_MAKER = b"EMH"
_WH = 30
_W = 27
_V = 35
_HZ = 44
# FNN's status word: under load, importing, and with voltage on all three phases.
_STATUS = bytes.fromhex("65 001c0104")
_ABSENT = b"\1"
# The meter was first switched on at this Unix time.
_FIRST_SECOND = 1_600_000_000

# A message begins with its transaction id, of eight bytes.
_MESSAGE = b"\x76\x09"
_SECONDS_INDEX = bytes.fromhex("72 6201 65")
_LIST_NAME = bytes.fromhex("07 0100620affff")
_CHECKSUM = struct.Struct("<cHx")


def _after_id(tag: int) -> bytes:
    """The group, what to do on an error, and the kind of message."""
    return bytes.fromhex("6200 6200 72 63") + tag.to_bytes(2)


def _name(c: int, d: int, e: int) -> bytes:
    return bytes([0x77, 0x07, 1, 0, c, d, e, 0xFF])


def _text_entry(name: bytes, text: bytes) -> bytes:
    return name + _ABSENT * 4 + bytes([len(text) + 1]) + text


def _before_value(name: bytes, unit: int, scaler: int, kind: int, status: bytes = _ABSENT) -> bytes:
    """From the signature that the entry before does not have, to the value's type and length."""
    return _ABSENT + name + status + _ABSENT + bytes([0x62, unit, 0x52, scaler & 0xFF, kind])


_IMPORT = _before_value(_name(1, 8, 0), _WH, -1, 0x69, _STATUS)
_EXPORT = _before_value(_name(2, 8, 0), _WH, -1, 0x69)
_TOTAL = _before_value(_name(16, 7, 0), _W, 0, 0x55)
_FIRST_PHASE = _before_value(_name(36, 7, 0), _W, 0, 0x55)
_SECOND_PHASE = _before_value(_name(56, 7, 0), _W, 0, 0x55)
_THIRD_PHASE = _before_value(_name(76, 7, 0), _W, 0, 0x55)
_VOLTAGE = _before_value(_name(32, 7, 0), _V, -1, 0x63)
_FREQUENCY = _before_value(_name(14, 7, 0), _HZ, -2, 0x63)
# No signature of the last entry or of the list, and no gateway time.
_LIST_END = _ABSENT * 3
_OPEN_HEAD = _after_id(0x0101) + b"\x76" + _ABSENT * 2 + b"\x05"
_CLOSE_END = _after_id(0x0201) + b"\x71" + _ABSENT

_OPEN = struct.Struct(">2sQ 12sI 15sI c")
_LIST = struct.Struct(">2sQ 32sI 61sQ 16sQ 16si 16si 16si 16si 16sH 16sH 3s")
_CLOSE = struct.Struct(">2sQ 10s")
_PADDING = -(_OPEN.size + _LIST.size + _CLOSE.size + 3 * _CHECKSUM.size) % 4
_END = bytes(_PADDING) + _ESCAPE + bytes([0x1A, _PADDING])


class SmlMeter(TelegramMeter):
    """Its transaction ids follow from the due time, so no two of its frames are the same."""

    layout = (
        b"1-0:1.8.0=Wh,1-0:2.8.0=Wh,1-0:16.7.0=W,1-0:36.7.0=W,1-0:56.7.0=W,1-0:76.7.0=W,"
        b"1-0:32.7.0=V,1-0:14.7.0=Hz"
    )

    def __init__(self, name: str, seed: int) -> None:
        super().__init__(name, seed)
        # DIN 43863-5: electricity, the maker, the block of production, and the number.
        server_id = b"\x0a\x01" + _MAKER + b"\0" + self._serial_number.to_bytes(4)
        server = b"\x0b" + server_id
        self._open_server = server + _SECONDS_INDEX
        self._list_head = _after_id(0x0701) + b"\x77\1" + server + _LIST_NAME + _SECONDS_INDEX
        maker = _text_entry(_name(96, 50, 1), _MAKER)
        device_id = _text_entry(_name(96, 1, 0), server_id)
        self._before_import = b"\x7a" + maker + _ABSENT + device_id + _IMPORT

    def payload(self, number: int, due_us: int) -> bytes:
        imported, exported, total, first, second, third, volts, hertz = self._values(number, due_us)
        index = due_us // 1_000_000 - _FIRST_SECOND
        transaction = 3 * due_us
        file_id = due_us & 0xFFFFFFFF
        opening = _OPEN.pack(
            _MESSAGE, transaction, _OPEN_HEAD, file_id, self._open_server, index, _ABSENT
        )
        # fmt: off
        values = _LIST.pack(
            _MESSAGE, transaction + 1,
            self._list_head, index,
            self._before_import, imported,
            _EXPORT, exported,
            _TOTAL, total,
            _FIRST_PHASE, first,
            _SECOND_PHASE, second,
            _THIRD_PHASE, third,
            _VOLTAGE, volts,
            _FREQUENCY, hertz,
            _LIST_END,
        )
        closing = _CLOSE.pack(_MESSAGE, transaction + 2, _CLOSE_END)
        messages = b"".join((
            opening, _CHECKSUM.pack(b"\x63", x25(opening)),
            values, _CHECKSUM.pack(b"\x63", x25(values)),
            closing, _CHECKSUM.pack(b"\x63", x25(closing)),
        ))
        # fmt: on
        frame = _START + messages.replace(_ESCAPE, _ESCAPE * 2) + _END
        return frame + x25(frame).to_bytes(2, "little")
