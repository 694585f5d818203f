"""The readings of one stretch of load. Each follows from the seed, its meter and its number.

A meter's readings are sent and acknowledged in order. So two counts per meter are the whole
record of a run, however long it is, and the checker works out what the store must hold.
"""

import random
import time
import zlib
from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache

_OTHERS = ("1-0:16.7.0", "1-0:32.7.0", "1-0:31.7.0", "1-0:14.7.0")
_LAYOUT = b"1-0:1.8.0=Wh,1-0:2.8.0=Wh,1-0:16.7.0=W,1-0:32.7.0=V,1-0:31.7.0=A,1-0:14.7.0=Hz"
_SAMPLES = 1021
# Counters follow the clock, at 360 W, so that a meter stays plausible from run to run.
_FIRST_SECOND = 1_700_000_000


@lru_cache(4096)
def _second(seconds: int) -> bytes:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(seconds)).encode()


class Series:
    def __init__(
        self, meters: Sequence[tuple[str, str]], seed: int, start_us: int, interval_us: int
    ) -> None:
        """`meters` are (gateway, meter). Each has its turn at a random point of the interval."""
        self.meters, self.start_us, self.interval_us = meters, start_us, interval_us
        self.sent, self.acknowledged = [0] * len(meters), [0] * len(meters)
        source = random.Random(seed)
        self.first_us = sorted(start_us + source.randrange(interval_us) for _ in meters)
        self._counters = [zlib.crc32(meter.encode()) % 10**8 - _FIRST_SECOND for _, meter in meters]
        self._exported = [
            b"%d.%d" % divmod(zlib.adler32(name.encode()) % 10**7, 10) for _, name in meters
        ]
        self._json, self._stored = [], []
        for _ in range(_SAMPLES):
            watts, volts = source.randrange(100, 9000), source.uniform(225, 236)
            numbers = (
                f"{watts}",
                f"{volts:.1f}",
                f"{watts / volts:.2f}",
                f"{source.uniform(49.9, 50.1):.2f}",
            )
            pairs = (f'"{code}":{number}' for code, number in zip(_OTHERS, numbers, strict=True))
            self._json.append(",".join(pairs).encode())
            self._stored.append(",".join(numbers).encode())

    @property
    def end_us(self) -> int:
        return self.start_us + (max(self.sent, default=0) + 1) * self.interval_us

    def turns_by(self, time_us: int) -> int:
        """How many readings are due by then. Turn n is meter n's, round and round."""
        rounds, rest = divmod(time_us - self.start_us, self.interval_us)
        return rounds * len(self.meters) + bisect_right(self.first_us, self.start_us + rest)

    def time_of_turn(self, turn: int) -> int:
        rounds, meter = divmod(turn, len(self.meters))
        return self.first_us[meter] + rounds * self.interval_us

    def payload(self, meter: int, number: int) -> bytes:
        seconds, micros = divmod(self.first_us[meter] + number * self.interval_us, 1_000_000)
        tenths = self._counters[meter] + seconds
        return b'{"time":"%b.%06dZ","values":{"1-0:1.8.0":%d.%d,"1-0:2.8.0":%b,%b}}' % (
            _second(seconds),
            micros,
            tenths // 10,
            tenths % 10,
            self._exported[meter],
            self._json[(meter + number) % _SAMPLES],
        )

    def body(self, meter: int, number: int) -> bytes:
        """What the store should hold, worked out without the gateway's own parser."""
        seconds = (self.first_us[meter] + number * self.interval_us) // 1_000_000
        tenths = self._counters[meter] + seconds
        return b"%b|%d.%d,%b,%b" % (
            _LAYOUT,
            tenths // 10,
            tenths % 10,
            self._exported[meter],
            self._stored[(meter + number) % _SAMPLES],
        )
