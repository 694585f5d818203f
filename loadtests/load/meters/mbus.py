"""An electricity meter on wired M-Bus: a long frame with eight records, and no time."""

import struct

from loadtests.load.meters.telegram import TelegramMeter

# A response from primary address 1, with the long header.
_RESPONSE = bytes.fromhex("08 01 72")
# EMH in five bits a letter, the version, and the medium: electricity.
_DEVICE = (5 << 10 | 13 << 5 | 8).to_bytes(2, "little") + b"\1\2"
# Each record's DIF, which gives the size of its integer, and its VIFs.
_IMPORT = bytes.fromhex("07 02")
_EXPORT = bytes.fromhex("07 82 3c")
_TOTAL = bytes.fromhex("04 2b")
_FIRST_PHASE = bytes.fromhex("04 ab fc 01")
_SECOND_PHASE = bytes.fromhex("04 ab fc 02")
_THIRD_PHASE = bytes.fromhex("04 ab fc 03")
_VOLTAGE = bytes.fromhex("02 fd c8 fc 01")
_FREQUENCY = bytes.fromhex("02 fb 2d")
# After the access number come three zeros: no error, and no encryption.
_CONTENT = struct.Struct("<11sB3x 2sq 3sq 2si 4si 4si 4si 5sh 3sh")
_START = bytes([0x68, _CONTENT.size, _CONTENT.size, 0x68])


class MbusMeter(TelegramMeter):
    """Its access number counts its frames."""

    serial_form = b"%08d"

    def __init__(self, name: str, seed: int) -> None:
        super().__init__(name, seed)
        id_as_bcd = bytes.fromhex(str(self._serial_number))[::-1]
        self._header = _RESPONSE + id_as_bcd + _DEVICE

    def payload(self, number: int, due_us: int) -> bytes:
        imported, exported, total, first, second, third, volts, hertz = self._values(number, due_us)
        # fmt: off
        content = _CONTENT.pack(
            self._header, number % 256,
            _IMPORT, imported,
            _EXPORT, exported,
            _TOTAL, total,
            _FIRST_PHASE, first,
            _SECOND_PHASE, second,
            _THIRD_PHASE, third,
            _VOLTAGE, volts,
            _FREQUENCY, hertz,
        )
        # fmt: on
        return b"%b%b%c\x16" % (_START, content, sum(content) % 256)
