"""The readings of one run of the generator. Each follows from the seed, its meter and its number.

A meter's readings are sent and acknowledged in order. So two counts per meter are the whole
record of a run, however long it is, and the checker works out what the store must hold.
"""

import random
import time
import zlib
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import lru_cache

from vsmgw.metering.body import same_values, unpack

_INSTANT_CODES = ("1-0:16.7.0", "1-0:32.7.0", "1-0:31.7.0", "1-0:14.7.0")
_LAYOUT = b"1-0:1.8.0=Wh,1-0:2.8.0=Wh,1-0:16.7.0=W,1-0:32.7.0=V,1-0:31.7.0=A,1-0:14.7.0=Hz"
# Power, voltage, current and frequency repeat after so many readings.
_SAMPLES = 1021
# Counters follow the clock, at 360 W, so that a meter stays plausible from run to run.
_FIRST_SECOND = 1_700_000_000


@lru_cache(4096)
def _time_text(seconds: int) -> bytes:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(seconds)).encode()


def imported_tenths(stored: bytes) -> int | None:
    """A body's import register, in tenths of a Wh. None if it has none."""
    try:
        return int(unpack(0, stored).values["1-0:1.8.0"].value * 10)
    except (ValueError, KeyError):
        return None


def has_values_of(expected: bytes, stored: bytes) -> bool:
    try:
        return same_values(expected, stored)
    except ValueError:
        return False


class Series:
    """What each meter sends and when, and how far it has got. Meters go by their index."""

    def __init__(
        self, meters: Sequence[tuple[str, str]], seed: int, start_us: int, interval_us: int
    ) -> None:
        """`meters` are (gateway, meter). Each has its turn at a random point of the interval."""
        self.meters = meters
        self.start_us = start_us
        self.interval_us = interval_us
        self.sent = [0] * len(meters)
        self.acknowledged = [0] * len(meters)
        source = random.Random(seed)
        self.first_us = sorted(start_us + source.randrange(interval_us) for _ in meters)
        names = [meter.encode() for _, meter in meters]
        # The import register, in tenths of a Wh, is this offset plus the Unix time.
        self._import_offsets = [zlib.crc32(name) % 10**8 - _FIRST_SECOND for name in names]
        self._exported = [b"%d.%d" % divmod(zlib.adler32(name) % 10**7, 10) for name in names]
        # Each sample is formatted once, since `payload` and `body` run for every reading.
        self._samples_as_json: list[bytes] = []
        self._samples_as_stored: list[bytes] = []
        for _ in range(_SAMPLES):
            self._add_sample(source)

    def _add_sample(self, source: random.Random) -> None:
        watts = source.randrange(100, 9000)
        volts = source.uniform(225, 236)
        hertz = source.uniform(49.9, 50.1)
        values = (f"{watts}", f"{volts:.1f}", f"{watts / volts:.2f}", f"{hertz:.2f}")
        pairs = (f'"{code}":{value}' for code, value in zip(_INSTANT_CODES, values, strict=True))
        self._samples_as_json.append(",".join(pairs).encode())
        self._samples_as_stored.append(",".join(values).encode())

    @property
    def end_us(self) -> int:
        return self.start_us + (max(self.sent, default=0) + 1) * self.interval_us

    def turns_by(self, time_us: int) -> int:
        """How many readings are due by then. The meters take turns in the order of their index."""
        rounds, rest = divmod(time_us - self.start_us, self.interval_us)
        return rounds * len(self.meters) + bisect_right(self.first_us, self.start_us + rest)

    def time_of_turn(self, turn: int) -> int:
        rounds, meter = divmod(turn, len(self.meters))
        return self.first_us[meter] + rounds * self.interval_us

    def payload(self, meter: int, number: int) -> bytes:
        seconds, micros = divmod(self.first_us[meter] + number * self.interval_us, 1_000_000)
        tenths = self._import_offsets[meter] + seconds
        return b'{"time":"%b.%06dZ","values":{"1-0:1.8.0":%d.%d,"1-0:2.8.0":%b,%b}}' % (
            _time_text(seconds),
            micros,
            tenths // 10,
            tenths % 10,
            self._exported[meter],
            self._samples_as_json[(meter + number) % _SAMPLES],
        )

    def body(self, meter: int, number: int) -> bytes:
        """What the store should hold, worked out without the gateway's own parser."""
        seconds = (self.first_us[meter] + number * self.interval_us) // 1_000_000
        return self._body_with(meter, number, self._import_offsets[meter] + seconds)

    def _body_with(self, meter: int, number: int, tenths: int) -> bytes:
        return b"%b|%d.%d,%b,%b" % (
            _LAYOUT,
            tenths // 10,
            tenths % 10,
            self._exported[meter],
            self._samples_as_stored[(meter + number) % _SAMPLES],
        )

    def number_of(self, meter: int, time_us: int, stored: bytes) -> int | None:
        """Which reading a stored one claims to be, if any. It need not have been sent."""
        number, off_schedule = divmod(time_us - self.first_us[meter], self.interval_us)
        return None if off_schedule else number

    def numbers_like(self, meter: int, stored: bytes) -> Iterator[int]:
        """The sent readings that have these values, whatever their time."""
        tenths = imported_tenths(stored)
        if tenths is None:
            return
        # The register tells the second, and the samples repeat within it.
        from_us = (tenths - self._import_offsets[meter]) * 1_000_000 - self.first_us[meter]
        first = max(0, from_us // self.interval_us)
        end = min(self.sent[meter], (from_us + 1_000_000) // self.interval_us + 1)
        for number in range(first, min(end, first + _SAMPLES + 1)):
            if has_values_of(self.body(meter, number), stored):
                repeats = range(number, end, _SAMPLES)
                yield from (n for n in repeats if self.body(meter, n) == self.body(meter, number))
                return
