"""What a meter reported at one moment."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import msgspec

from vsmgw.metering.times import format_time

# Far above any register: a 64-bit counter has 20 digits, and no meter resolves 1e-20.
MAX_DIGITS = 30
# The richest real telegrams have about 60 values.
MAX_VALUES = 256
MAX_SERIAL_CHARS = 128
# A new meter's first values are as good as its later ones.
HARMLESS_STATUSES = ("ok", "serial_changed")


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
    # By code, the serial number of the sub-meter that a value is from.
    sub_serials: dict[str, str] = {}
    # The codes that the status is about. If there are none, it is about the whole reading.
    implausible: tuple[str, ...] = ()

    def plausible_values(self) -> dict[str, Value]:
        if self.implausible:
            return {
                code: item for code, item in self.values.items() if code not in self.implausible
            }
        return self.values if self.status in HARMLESS_STATUSES else {}


def to_json(reading: Reading) -> dict[str, Any]:
    """The form that `decode`, `export` and the HTTP APIs print."""
    values: dict[str, dict[str, str | None]] = {}
    for code, item in reading.values.items():
        values[code] = {"value": format(item.value, "f"), "unit": item.unit}
        if item.time_us is not None:
            values[code]["time"] = format_time(item.time_us)
    time = None if reading.time_us is None else format_time(reading.time_us)
    shown: dict[str, Any] = {"time": time, "status": reading.status}
    if reading.implausible:
        shown["implausible"] = list(reading.implausible)
    if reading.serial is not None:
        shown["serial"] = reading.serial
    if reading.sub_serials:
        shown["sub_serials"] = reading.sub_serials
    shown["values"] = values
    return shown


def status_of_value(reading: Mapping[str, Any], code: str) -> str:
    """Takes a reading as `to_json` gives it. One implausible counter does not spoil the others."""
    implausible = reading.get("implausible")
    return "ok" if implausible and code not in implausible else str(reading["status"])
