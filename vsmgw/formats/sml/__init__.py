"""SML, which German household meters send on their optical port.

`transport` finds the frames, `messages` reads each one, and `power` corrects the sign of power.
`layouts` spares most frames all that.
"""

from datetime import UTC

from vsmgw.formats.entries import NO_ENERGY_UNIT
from vsmgw.formats.format import Decoder, MeterContext
from vsmgw.formats.result import Decoded, Telegram
from vsmgw.formats.sml import transport
from vsmgw.formats.sml.layouts import Layouts
from vsmgw.metering import obis, units
from vsmgw.metering.reading import Value


class SmlDecoder(Decoder):
    """Decodes binary SML and its hex text. Its timestamps are UTC, so it needs no zone."""

    # Each frame has a transaction id of its own.
    frames_are_unique = True

    def __init__(self) -> None:
        # A frame that needs a meter's own settings gives a warning here, and so is not learnt.
        any_meter = MeterContext(zone=UTC)
        self._layouts = Layouts(lambda frame: self.decode(frame, any_meter))

    def detect(self, head: bytes) -> bool:
        return transport.START in head

    def resembles(self, head: bytes) -> bool:
        # Hex text may also be a value in a P1 telegram or in JSON.
        return transport.HEX_START.search(head) is not None

    def decode(self, data: bytes, meter: MeterContext) -> Decoded:
        decoded = transport.decode(data)
        for telegram in decoded.telegrams:
            _supply_energy_unit(telegram, meter.energy_unit)
        return decoded

    def to_body(self, data: bytes) -> tuple[int | None, bytes] | None:
        return self._layouts.to_body(data)


def _supply_energy_unit(telegram: Telegram, energy_unit: str | None) -> None:
    values = telegram.reading.values
    for code, item in list(values.items()):
        if item.unit is not None or obis.standard_unit(code) != "Wh":
            continue
        if energy_unit is None:
            telegram.warnings += (f"{code} is kept as a bare number, since {NO_ENERGY_UNIT}",)
            continue
        unit, power = units.resolve(energy_unit)
        try:
            values[code] = Value(units.scale(item.value, power), unit, item.time_us)
        except ValueError as error:
            telegram.warnings += (f"{code} is kept as a bare number, since {error}",)
