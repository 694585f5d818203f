"""The devices that have stood in one meter's place, as the site's registry tells of them."""

from bisect import bisect_right
from collections.abc import Sequence
from decimal import ROUND_DOWN, Decimal
from typing import NamedTuple

from meter_emulator.model.household import FIRST_US
from meter_emulator.model.media import Display
from vsmgw.metering import series
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.serials import compact, expected_at
from vsmgw.metering.swaps import Swap, counter_in


class _Anchor(NamedTuple):
    """A counter at a swap: what the model has counted by then, and what the fitter noted."""

    modelled: Decimal
    noted: Decimal


class Devices:
    """Shows a home's use on each device in turn, with its serial number and its noted values.

    A device counts on from its opening value, and up to its closing value. One that has both
    counts faster or slower than the model, so that it meets both.
    """

    def __init__(self, model: Display, serial: str | None, swaps: Sequence[Swap]) -> None:
        self._model = model
        self._serial = serial
        self._swaps = swaps
        self._swap_times_us = [swap.at_us for swap in swaps]
        # By the number of the device, and then by code.
        self._openings = [{}, *(self._anchors(swap.at_us, swap.opening) for swap in swaps)]
        self._closings = [*(self._anchors(swap.at_us, swap.closing) for swap in swaps), {}]

    def _anchors(self, time_us: int, noted: dict[str, Value]) -> dict[str, _Anchor]:
        anchors = {}
        for code, item in self._model.reading(max(time_us, FIRST_US)).values.items():
            value = counter_in(noted, code) if series.is_counter(code) else None
            if value is not None and value.unit == item.unit:
                anchors[code] = _Anchor(item.value, value.value)
        return anchors

    def reading(self, time_us: int) -> Reading:
        reading = self._model.reading(time_us)
        if serial := expected_at(self._serial, self._swaps, time_us):
            reading.serial = compact(serial)
        device = bisect_right(self._swap_times_us, time_us)
        openings = self._openings[device]
        closings = self._closings[device]
        for code in openings.keys() | closings.keys():
            item = reading.values[code]
            shown = _shown(item.value, openings.get(code), closings.get(code))
            reading.values[code] = Value(max(shown, Decimal(0)), item.unit)
        return reading


def _shown(modelled: Decimal, opening: _Anchor | None, closing: _Anchor | None) -> Decimal:
    if opening and closing and closing.modelled > opening.modelled:
        share = (modelled - opening.modelled) / (closing.modelled - opening.modelled)
        counted = share * (closing.noted - opening.noted)
        return opening.noted + counted.quantize(modelled, ROUND_DOWN)
    anchor = opening or closing
    return modelled if anchor is None else anchor.noted + modelled - anchor.modelled
