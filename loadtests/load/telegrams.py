"""A series in which some meters send SML frames or P1 telegrams without a time.

A gateway gives those their time of arrival, so a second copy does not collide with the first in
any store. Each therefore carries its number in its import register, which rises by 0.1 Wh.
"""

from collections.abc import Callable, Iterator, Sequence
from datetime import UTC

from loadtests.load.series import Series, imported_tenths
from meter_emulator.encoders import encode_p1, encode_sml
from vsmgw.metering import body
from vsmgw.metering.reading import Reading

# Far from zero, which a gateway takes for a placeholder.
_FIRST_TENTHS = 10_000_000
_ENCODERS: dict[str, Callable[[Reading, int], bytes]] = {
    "sml": lambda reading, number: encode_sml(reading, sequence=number),
    "p1": lambda reading, _number: encode_p1(reading, UTC),
}


class MixedSeries(Series):
    """`formats` has each meter's format. Those with JSON behave as in any series."""

    def __init__(
        self,
        meters: Sequence[tuple[str, str]],
        seed: int,
        start_us: int,
        interval_us: int,
        formats: Sequence[str],
    ) -> None:
        super().__init__(meters, seed, start_us, interval_us)
        self._encoders = [_ENCODERS.get(name) for name in formats]

    def payload(self, meter: int, number: int) -> bytes:
        encode = self._encoders[meter]
        if encode is None:
            return super().payload(meter, number)
        values = body.unpack(0, self.body(meter, number)).values
        return encode(Reading(None, values), number)

    def body(self, meter: int, number: int) -> bytes:
        if self._encoders[meter] is None:
            return super().body(meter, number)
        return self._body_with(meter, number, _FIRST_TENTHS + number)

    def number_of(self, meter: int, time_us: int, stored: bytes) -> int | None:
        if self._encoders[meter] is None:
            return super().number_of(meter, time_us, stored)
        tenths = imported_tenths(stored)
        return None if tenths is None else tenths - _FIRST_TENTHS

    def numbers_like(self, meter: int, stored: bytes) -> Iterator[int]:
        if self._encoders[meter] is None:
            return super().numbers_like(meter, stored)
        # Its values are all that `number_of` went by.
        return iter(())
