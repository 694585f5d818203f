"""A meter that pushes DLMS, as Nordic ones do: one HDLC frame with eight registers, and no time."""

import struct

from loadtests.load.meters.telegram import TelegramMeter
from vsmgw.formats.checksums import x25

_WH = 30
_W = 27
_V = 35
_HZ = 44
# The groups C, D and E of each register's code, its scaler and its unit.
_REGISTERS = (
    ((1, 8, 0), -1, _WH),
    ((2, 8, 0), -1, _WH),
    ((1, 7, 0), 0, _W),
    ((21, 7, 0), 0, _W),
    ((41, 7, 0), 0, _W),
    ((61, 7, 0), 0, _W),
    ((32, 7, 0), -1, _V),
    ((14, 7, 0), -2, _HZ),
)
# The LLC header, a data-notification without a time, and an array of the serial and the registers.
_NOTIFICATION = bytes.fromhex("e6e700 0f 40000000 00 01 09")
_SERIAL_ENTRY = bytes.fromhex("0202 0906 0000600100ff 090e")
_ADDRESSES_AND_CONTROL = bytes.fromhex("41 0883 13")
_HDLC_FORMAT = 0xA000
_CHECK_BYTES = 2

# A register is its code, an unsigned number of four bytes, and its scaler and unit.
_REGISTER_LIST = struct.Struct(">" + "11sI6s" * len(_REGISTERS))
_FIELDS = [
    field
    for code, scaler, unit in _REGISTERS
    for field in (
        bytes([2, 3, 0x09, 6, 1, 0, *code, 0xFF, 0x06]),
        0,
        bytes([2, 2, 0x0F, scaler & 0xFF, 0x16, unit]),
    )
]
_VALUE_PLACES = slice(1, None, 3)


def _with_check(data: bytes) -> bytes:
    return data + x25(data).to_bytes(_CHECK_BYTES, "little")


class DlmsMeter(TelegramMeter):
    """Its frames are not ciphered."""

    def __init__(self, name: str, seed: int) -> None:
        super().__init__(name, seed)
        before_registers = _NOTIFICATION + _SERIAL_ENTRY + self._serial
        header_bytes = 2 + len(_ADDRESSES_AND_CONTROL) + _CHECK_BYTES
        length = header_bytes + len(before_registers) + _REGISTER_LIST.size + _CHECK_BYTES
        header = (_HDLC_FORMAT | length).to_bytes(2) + _ADDRESSES_AND_CONTROL
        self._head = _with_check(header) + before_registers

    def payload(self, number: int, due_us: int) -> bytes:
        fields = _FIELDS.copy()
        fields[_VALUE_PLACES] = self._values(number, due_us)
        return b"\x7e%b\x7e" % _with_check(self._head + _REGISTER_LIST.pack(*fields))
