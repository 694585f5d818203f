"""A meter that sends six values and its time as JSON."""

import random
import time
from functools import lru_cache

from loadtests.load.meters.model import SAMPLES, MeterModel

_INSTANT_CODES = ("1-0:16.7.0", "1-0:32.7.0", "1-0:31.7.0", "1-0:14.7.0")
_LAYOUT = b"1-0:1.8.0=Wh,1-0:2.8.0=Wh,1-0:16.7.0=W,1-0:32.7.0=V,1-0:31.7.0=A,1-0:14.7.0=Hz"


@lru_cache(4096)
def _time_text(seconds: int) -> bytes:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(seconds)).encode()


@lru_cache(4)
def _formatted_samples(seed: int) -> tuple[list[bytes], list[bytes]]:
    """As they are sent, and as they are stored. Formatting each once keeps a reading cheap."""
    source = random.Random(seed)
    sent = []
    stored = []
    for _ in range(SAMPLES):
        watts = source.randrange(100, 9000)
        volts = source.uniform(225, 236)
        hertz = source.uniform(49.9, 50.1)
        values = (f"{watts}", f"{volts:.1f}", f"{watts / volts:.2f}", f"{hertz:.2f}")
        pairs = (f'"{code}":{value}' for code, value in zip(_INSTANT_CODES, values, strict=True))
        sent.append(",".join(pairs).encode())
        stored.append(",".join(values).encode())
    return sent, stored


class JsonMeter(MeterModel):
    """Its time has microseconds, and so tells a reading's number."""

    has_clock = True

    def __init__(self, name: str, seed: int) -> None:
        super().__init__(name, seed)
        self._exported = b"%d.%d" % divmod(self._exported_tenths, 10)
        self._sent_samples, self._stored_samples = _formatted_samples(seed)

    def payload(self, number: int, due_us: int) -> bytes:
        seconds, micros = divmod(due_us, 1_000_000)
        tenths = self._import_offset + seconds
        return b'{"time":"%b.%06dZ","values":{"1-0:1.8.0":%d.%d,"1-0:2.8.0":%b,%b}}' % (
            _time_text(seconds),
            micros,
            tenths // 10,
            tenths % 10,
            self._exported,
            self._sent_samples[(self._first_sample + number) % SAMPLES],
        )

    def body(self, number: int, due_us: int) -> bytes:
        tenths = self._import_offset + due_us // 1_000_000
        return b"%b|%d.%d,%b,%b" % (
            _LAYOUT,
            tenths // 10,
            tenths % 10,
            self._exported,
            self._stored_samples[(self._first_sample + number) % SAMPLES],
        )
