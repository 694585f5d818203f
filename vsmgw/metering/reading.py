"""What a meter reported at one moment."""

from decimal import Decimal
from typing import Any

import msgspec

from vsmgw.metering.times import format_time

# Far above any register: a 64-bit counter has 20 digits, and no meter resolves 1e-20.
MAX_DIGITS = 30
# The richest real telegrams have about 60 values.
MAX_VALUES = 256
MAX_SERIAL_CHARS = 128


class Value(msgspec.Struct, frozen=True, gc=False):
    """An exact quantity in a unit without prefix. Gas and maxima have a time of their own."""

    value: Decimal
    unit: str | None = None
    time_us: int | None = None


class Reading(msgspec.Struct):
    """Values by OBIS code. A telegram without a clock has no time until a gateway stamps it."""

    time_us: int | None
    values: dict[str, Value]
    serial: str | None = None
    status: str = "ok"


def to_json(reading: Reading) -> dict[str, Any]:
    """The form that `decode`, `export` and the HTTP APIs print."""
    values: dict[str, dict[str, str | None]] = {}
    for code, item in reading.values.items():
        values[code] = {"value": format(item.value, "f"), "unit": item.unit}
        if item.time_us is not None:
            values[code]["time"] = format_time(item.time_us)
    time = None if reading.time_us is None else format_time(reading.time_us)
    serial = {} if reading.serial is None else {"serial": reading.serial}
    return {"time": time, "status": reading.status, **serial, "values": values}
