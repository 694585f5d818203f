"""What all formats share: a household's registers.

The import register follows the clock, at 360 W, so a meter stays plausible from run to run.
"""

import zlib
from abc import ABC, abstractmethod
from typing import ClassVar

from vsmgw.metering.body import unpack

# Power, voltage and frequency repeat after so many readings.
SAMPLES = 1021
_FIRST_SECOND = 1_700_000_000


class MeterModel(ABC):
    """One household's meter. Each reading follows from the seed, its number and its due time."""

    # Whether its readings are stored under the time at which they were due.
    has_clock: ClassVar[bool] = False

    def __init__(self, name: str, seed: int) -> None:
        name_hash = zlib.crc32(name.encode())
        self._first_sample = name_hash % SAMPLES
        # The import register, in tenths of a Wh, is this offset plus the Unix time.
        self._import_offset = name_hash % 10**8 - _FIRST_SECOND
        self._exported_tenths = zlib.adler32(name.encode()) % 10**7

    @abstractmethod
    def payload(self, number: int, due_us: int) -> bytes: ...

    @abstractmethod
    def body(self, number: int, due_us: int) -> bytes:
        """What the store should hold, worked out without the gateway's own decoder."""

    def number_in(self, stored: bytes) -> int | None:
        """Which reading a body claims to be, if its values tell."""
        return None

    def second_of(self, stored: bytes) -> int | None:
        """The Unix second in which a body's reading was due, going by its import register."""
        try:
            return int(unpack(0, stored).values["1-0:1.8.0"].value * 10) - self._import_offset
        except (ValueError, KeyError):
            return None
