"""What the formats without a time share: eight values, two of which tell the reading's number.

A gateway gives such a telegram its time of arrival, so a second copy does not collide with the
first in any store. It therefore carries its number in the power of its first two phases.
"""

import random
import zlib
from functools import lru_cache
from typing import ClassVar

from loadtests.load.meters.model import SAMPLES, MeterModel

_BASE_LOAD_W = 40
# The first phase counts so many readings, and the second how often it has done so.
_NUMBERS_IN_PHASE = 2000
_BODY = b'%b|%d.%d,%d.%d,%d,%d,%d,%d,%d.%d,%d.%02d|{"serial":"%b"}'

# Import and export in 0.1 Wh, total power and three phases in W, 0.1 V, and 0.01 Hz.
Values = tuple[int, int, int, int, int, int, int, int]


@lru_cache(4)
def _samples(seed: int) -> list[tuple[int, int, int]]:
    """The third phase's power, the voltage and the frequency."""
    draw = random.Random(seed).randint
    return [(draw(100, 3000), draw(2250, 2360), draw(4990, 5010)) for _ in range(SAMPLES)]


def _serial_number(name: str) -> int:
    """Eight digits. Meters with consecutive names get consecutive numbers, so none is shared."""
    stem = name.rstrip("0123456789")
    counted = int(name[len(stem) :] or 0)
    return 10**7 + (zlib.crc32(stem.encode()) + counted) % (9 * 10**7)


class TelegramMeter(MeterModel):
    """A meter with a serial number and no clock. Each format puts `_values` into its frame."""

    # The codes and units under which the values are stored.
    layout: ClassVar[bytes] = (
        b"1-0:1.8.0=Wh,1-0:2.8.0=Wh,1-0:1.7.0=W,1-0:21.7.0=W,1-0:41.7.0=W,1-0:61.7.0=W,"
        b"1-0:32.7.0=V,1-0:14.7.0=Hz"
    )
    serial_form: ClassVar[bytes] = b"1EMH00%08d"

    def __init__(self, name: str, seed: int) -> None:
        super().__init__(name, seed)
        self._samples = _samples(seed)
        self._serial_number = _serial_number(name)
        self._serial = self.serial_form % self._serial_number

    def _values(self, number: int, due_us: int) -> Values:
        first_w = _BASE_LOAD_W + number % _NUMBERS_IN_PHASE
        second_w = _BASE_LOAD_W + number // _NUMBERS_IN_PHASE
        third_w, decivolts, centihertz = self._samples[(self._first_sample + number) % SAMPLES]
        return (
            self._import_offset + due_us // 1_000_000,
            self._exported_tenths,
            first_w + second_w + third_w,
            first_w,
            second_w,
            third_w,
            decivolts,
            centihertz,
        )

    def body(self, number: int, due_us: int) -> bytes:
        imported, exported, *watts, decivolts, centihertz = self._values(number, due_us)
        return _BODY % (
            self.layout,
            *divmod(imported, 10),
            *divmod(exported, 10),
            *watts,
            *divmod(decivolts, 10),
            *divmod(centihertz, 100),
            self._serial,
        )

    def number_in(self, stored: bytes) -> int | None:
        try:
            _, numbers, *_ = stored.split(b"|", 2)
            _import, _export, _total, first, second, _ = numbers.split(b",", 5)
            rest = int(float(first)) - _BASE_LOAD_W
            laps = int(float(second)) - _BASE_LOAD_W
        except (ValueError, OverflowError):
            return None
        return laps * _NUMBERS_IN_PHASE + rest
