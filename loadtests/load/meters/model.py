"""What all formats share: a household's values, and how a stored reading tells its number.

The import register follows the clock, at 360 W, so a meter stays plausible from run to run.

A gateway gives a telegram without a time its time of arrival, so a second copy does not collide
with the first in any store. Such a telegram therefore carries its number in the power of its
first two phases.
"""

import random
import zlib
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import ClassVar, NamedTuple

from vsmgw.metering.body import unpack

# Power, voltage and frequency repeat after so many readings.
SAMPLES = 1021
_FIRST_SECOND = 1_700_000_000
_BASE_LOAD_W = 40
# The first phase counts so many readings, and the second how often it has done so.
_NUMBERS_IN_PHASE = 2000


class Sample(NamedTuple):
    watts: int
    decivolts: int
    centihertz: int


@lru_cache(4)
def samples_of(seed: int) -> list[Sample]:
    source = random.Random(seed)
    return [
        Sample(
            source.randrange(100, 3000), source.randrange(2250, 2360), source.randint(4990, 5010)
        )
        for _ in range(SAMPLES)
    ]


def numbered_phases(number: int) -> tuple[int, int]:
    """The watts of the first two phases."""
    laps, rest = divmod(number, _NUMBERS_IN_PHASE)
    return _BASE_LOAD_W + rest, _BASE_LOAD_W + laps


def number_in_phases(first_w: int, second_w: int) -> int:
    return (second_w - _BASE_LOAD_W) * _NUMBERS_IN_PHASE + first_w - _BASE_LOAD_W


class MeterModel(ABC):
    """One household's meter. Each reading follows from the seed, its number and its due time."""

    # Whether its readings are stored under the time at which they were due.
    has_clock: ClassVar[bool] = False

    def __init__(self, name: str, seed: int) -> None:
        self._samples = samples_of(seed)
        name_hash = zlib.crc32(name.encode())
        self._first_sample = name_hash % SAMPLES
        # The import register, in tenths of a Wh, is this offset plus the Unix time.
        self._import_offset = name_hash % 10**8 - _FIRST_SECOND
        self._exported_tenths = zlib.adler32(name.encode()) % 10**7
        self._serial_number = _serial_number(name)

    @abstractmethod
    def payload(self, number: int, due_us: int) -> bytes: ...

    @abstractmethod
    def body(self, number: int, due_us: int) -> bytes:
        """What the store should hold, worked out without the gateway's own decoder."""

    def number_in(self, stored: bytes) -> int | None:
        """Which reading a body without a time of its own claims to be."""
        try:
            _, numbers, *_ = stored.split(b"|", 2)
            _import, _export, _total, first, second, _ = numbers.split(b",", 5)
            return number_in_phases(int(float(first)), int(float(second)))
        except (ValueError, OverflowError):
            return None

    def second_of(self, stored: bytes) -> int | None:
        """The Unix second in which a body's reading was due, going by its import register."""
        try:
            return int(unpack(0, stored).values["1-0:1.8.0"].value * 10) - self._import_offset
        except (ValueError, KeyError):
            return None


def _serial_number(name: str) -> int:
    """Eight digits. Meters that are numbered through have serials that are, too."""
    stem = name.rstrip("0123456789")
    counted = int(name[len(stem) :] or 0)
    return 10**7 + (zlib.crc32(stem.encode()) + counted) % (9 * 10**7)
