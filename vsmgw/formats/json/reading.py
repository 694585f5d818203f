"""A reading as JSON: {"time": "…Z", "values": {"1-0:1.8.0": 512250.5}}. No float is involved."""

import re
from datetime import datetime
from decimal import Decimal
from typing import Annotated

import msgspec

from vsmgw.formats.result import InvalidError
from vsmgw.metering import body, obis, units
from vsmgw.metering.reading import MAX_SERIAL_CHARS, MAX_VALUES, Reading, Value
from vsmgw.metering.times import EPOCH, MAX_US, MICROSECOND, MIN_US

_Time = Annotated[datetime, msgspec.Meta(tz=True)]
# Wide enough for whatever `units.scale` accepts, and narrow enough to refuse the rest quickly.
_DECIMAL = re.compile(r"[-+]?(?:\d{1,80}(?:\.\d{0,80})?|\.\d{1,80})(?:[eE][-+]?\d{1,4})?", re.A)
_MAX_LAYOUTS = 1024


class _Payload(msgspec.Struct, gc=False):
    time: _Time
    values: dict[str, msgspec.Raw]
    serial: Annotated[str, msgspec.Meta(max_length=MAX_SERIAL_CHARS)] | None = None


# A misspelt "unit" must not turn kilowatts into watts.
class _Quantity(msgspec.Struct, forbid_unknown_fields=True):
    value: msgspec.Raw
    unit: str | None = None
    time: _Time | None = None


_PAYLOAD = msgspec.json.Decoder(_Payload)
_QUANTITY = msgspec.json.Decoder(_Quantity)
# The start of a body, by the keys that a meter sent. It sends the same ones every time.
_layouts: dict[tuple[str, ...], bytes] = {}


def decode(payload: bytes) -> Reading:
    """Raises InvalidError."""
    return _reading(_parse(payload))


def to_body(payload: bytes) -> tuple[int, bytes]:
    """The time and body of `decode`'s reading. Plain numbers under known codes are just copied."""
    parsed = _parse(payload)
    values = parsed.values
    codes = tuple(values)
    layout = _layouts.get(codes)
    if layout is not None and parsed.serial is None:
        numbers = b",".join(values.values()).replace(b'"', b"")
        if body.is_plain(numbers, len(codes)):
            return _time_us(parsed.time), layout + numbers
    reading = _reading(parsed)
    if layout is None:
        if len(_layouts) >= _MAX_LAYOUTS:
            _layouts.clear()
        columns = ((code, obis.standard_unit(code)) for code in reading.values)
        _layouts[codes] = body.pack_layout(columns) + b"|"
    return _time_us(parsed.time), body.pack(reading)


def _parse(payload: bytes) -> _Payload:
    try:
        return _PAYLOAD.decode(payload.removeprefix(b"\xef\xbb\xbf"))
    except msgspec.ValidationError as error:
        if "time`" in str(error):
            detail = f"time must be like 2026-01-14T07:15:00Z, with an offset: {error}"
            raise InvalidError("bad_time", detail) from None
        raise InvalidError("bad_json", f"not a reading: {error}") from None
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InvalidError("bad_json", str(error)) from None
    except RecursionError:
        raise InvalidError("bad_json", "JSON is nested too deeply") from None


def _time_us(moment: datetime) -> int:
    time_us = (moment - EPOCH) // MICROSECOND
    if not MIN_US <= time_us <= MAX_US:
        raise InvalidError("bad_time", "a time lies outside the years 1 to 9999")
    return time_us


def _reading(parsed: _Payload) -> Reading:
    if not parsed.values:
        raise InvalidError("no_values", "the reading has no values")
    if len(parsed.values) > MAX_VALUES:
        raise InvalidError("too_large", f"a reading has up to {MAX_VALUES} values")
    values = {}
    for key, raw in parsed.values.items():
        try:
            code = obis.normalize(key)
        except ValueError as error:
            raise InvalidError("bad_obis", str(error)) from None
        if code in values:
            raise InvalidError("bad_obis", f"{code} is given twice")
        values[code] = value(code, bytes(raw))
    return Reading(_time_us(parsed.time), values, parsed.serial)


def value(code: str, raw: bytes, given_unit: str | None = None) -> Value:
    """A JSON number, a decimal string, or an object with a unit."""
    unit: str | None
    if given_unit:
        unit, power = unit_for(code, given_unit)
    else:
        unit = obis.standard_unit(code)
        power = 0
    time_us = None
    try:
        if raw.startswith(b"{"):
            quantity = _QUANTITY.decode(raw)
            raw = bytes(quantity.value)
            time_us = None if quantity.time is None else _time_us(quantity.time)
            if quantity.unit:
                unit, power = unit_for(code, quantity.unit)
            elif quantity.unit == "" and unit is not None:
                # A sender that failed to fill it in may well have meant kilowatts.
                raise InvalidError(
                    "bad_unit", f"{code}: the unit is empty; name it or leave it out"
                )
        text = msgspec.json.decode(raw).strip() if raw.startswith(b'"') else raw.decode()
        if not _DECIMAL.fullmatch(text):
            raise ValueError(f"{text[:40]!r} is not a decimal number")
        return Value(units.scale(Decimal(text), power), unit, time_us)
    except InvalidError:
        raise
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        raise InvalidError("bad_value", f"{code}: {error}") from None


def unit_for(code: str, given: str) -> tuple[str, int]:
    """The unit without its prefix, and the prefix's power of ten. Raises InvalidError."""
    standard = obis.standard_unit(code)
    try:
        unit, power = units.resolve(given)
    except ValueError as error:
        raise InvalidError("bad_unit", f"{code}: {error}") from None
    # Other media share their codes between volume and heat.
    if code.startswith("1-") and standard not in (None, unit):
        raise InvalidError("bad_unit", f"{code} is measured in {standard}, not {given}")
    return unit, power
