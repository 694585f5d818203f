"""The JSON that a meter publishes on meters/<id>/readings."""

from decimal import Decimal

import msgspec

from vsmgw.metering import obis
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.times import format_time

_ENCODER = msgspec.json.Encoder(decimal_format="number")


def _value(code: str, item: Value) -> Decimal | dict[str, str | None]:
    if item.time_us is None and item.unit == obis.standard_unit(code):
        return item.value
    fields = {"value": format(item.value, "f"), "unit": item.unit}
    if item.time_us is not None:
        fields["time"] = format_time(item.time_us)
    return fields


def encode_json(reading: Reading) -> bytes:
    """Values in their code's standard unit are bare numbers, and the others objects."""
    document: dict[str, object] = {}
    if reading.time_us is not None:
        document["time"] = format_time(reading.time_us)
    if reading.serial is not None:
        document["serial"] = reading.serial
    document["values"] = {code: _value(code, item) for code, item in reading.values.items()}
    return _ENCODER.encode(document)
