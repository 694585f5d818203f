"""A reading's body: the compact bytes that are journalled, signed and stored.

    1-0:1.8.0=Wh,1-0:16.7.0=W|512250.5,356|{"serial":"1ESY1162232997"}

The layout before the first bar repeats from reading to reading, so a store can keep it once.
The third part is left out when it would be empty.
"""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Annotated, Any

import msgspec

from vsmgw.metering.reading import MAX_DIGITS, Reading, Value, to_json
from vsmgw.metering.times import MAX_US, MIN_US

NUMBER = rb"-?(?:0|[1-9][0-9]{0,%d}+)(?:\.[0-9]{1,%d}+)?+" % (MAX_DIGITS - 1, MAX_DIGITS)
_NUMBERS = re.compile(NUMBER + rb"(?:," + NUMBER + rb")*+")
# Without a negative zero, which decoding turns into zero.
_PLAIN = NUMBER.replace(b"-?", rb"(?:-(?=[0.]*+[1-9])|)", 1)
_PLAIN_NUMBERS = re.compile(_PLAIN + rb"(?:," + _PLAIN + rb")*+")
_ONLY_SERIAL = re.compile(rb'\{"serial":"[\w-]+"\}')


class Extras(msgspec.Struct, omit_defaults=True):
    """A body's third part."""

    serial: str | None = None
    status: str = "ok"
    times: dict[str, Annotated[int, msgspec.Meta(ge=MIN_US, le=MAX_US)]] = {}
    sub_serials: dict[str, str] = {}
    implausible: tuple[str, ...] = ()


_EXTRAS = msgspec.json.Decoder(Extras)
_MANY_EXTRAS = msgspec.json.Decoder(list[Extras])
_NO_EXTRAS = Extras()


def pack_layout(codes_and_units: Iterable[tuple[str, str | None]]) -> bytes:
    return ",".join(f"{code}={unit or ''}" for code, unit in codes_and_units).encode()


def code_of(column: bytes) -> str:
    """The OBIS code of one of a layout's columns."""
    return column.partition(b"=")[0].decode()


def pack(reading: Reading) -> bytes:
    values = reading.values
    layout = pack_layout((code, item.unit) for code, item in values.items())
    numbers = ",".join([format(item.value, "f") for item in values.values()]).encode()
    times = {code: item.time_us for code, item in values.items() if item.time_us is not None}
    extras = Extras(reading.serial, reading.status, times, reading.sub_serials, reading.implausible)
    if extras == _NO_EXTRAS:
        return layout + b"|" + numbers
    return b"|".join((layout, numbers, msgspec.json.encode(extras)))


def unpack(time_us: int, body: bytes) -> Reading:
    """The reverse of `pack`. Raises ValueError for anything that is no body."""
    layout, numbers, *more = body.split(b"|", 2)
    if not _NUMBERS.fullmatch(numbers):
        raise ValueError("a body's values are not plain decimals")
    extras = _EXTRAS.decode(more[0]) if more else _NO_EXTRAS
    values = {}
    for column, number in zip(layout.decode().split(","), numbers.decode().split(","), strict=True):
        code, unit = column.split("=")
        values[code] = Value(Decimal(number), unit or None, extras.times.get(code))
    return Reading(
        time_us, values, extras.serial, extras.status, extras.sub_serials, extras.implausible
    )


def has_extras(body: bytes) -> bool:
    return body.count(b"|") > 1


def unpack_extras(parts: Iterable[bytes]) -> list[Extras]:
    """The third parts of many bodies at once. Where a body has none, its part is empty."""
    return _MANY_EXTRAS.decode(b"[" + b",".join([part or b"{}" for part in parts]) + b"]")


def is_only_serial(extras: bytes) -> bool:
    """Whether a body's third part has only a serial number. With unusual characters, False."""
    return _ONLY_SERIAL.fullmatch(extras) is not None


def has_status(data: bytes) -> bool:
    """Whether it, or any of several that were joined, may have another status than "ok"."""
    return b'"status":' in data


def has_value_times(data: bytes) -> bool:
    """Whether any of its values may have a time of its own."""
    return b'"times":' in data


def serials_of(extras: bytes) -> tuple[str | None, dict[str, str]]:
    """The meter's serial number, and those of its sub-meters by code."""
    decoded = _EXTRAS.decode(extras)
    return decoded.serial, decoded.sub_serials


def serial_of(data: bytes) -> str | None:
    _, _, *extras = data.split(b"|", 2)
    return _EXTRAS.decode(extras[0]).serial if extras else None


def value_times_us(data: bytes) -> Iterable[int]:
    """The times of those values that have their own."""
    # Few bodies have any, and looking is much quicker than decoding.
    if not has_value_times(data):
        return ()
    _, _, extras = data.split(b"|", 2)
    return _EXTRAS.decode(extras).times.values()


def with_status(data: bytes, status: str, implausible: tuple[str, ...] = ()) -> bytes:
    layout, numbers, *more = data.split(b"|", 2)
    extras = _EXTRAS.decode(more[0]) if more else Extras()
    extras.status = status
    extras.implausible = implausible
    return b"|".join((layout, numbers, msgspec.json.encode(extras)))


def is_plain(rest: bytes, columns: int) -> bool:
    """Whether what follows a layout is just that many numbers: the quick check for most bodies."""
    return rest.count(b",") + 1 == columns and _PLAIN_NUMBERS.fullmatch(rest) is not None


def check(rest: bytes, columns: int) -> None:
    """Raises ValueError for what `unpack` would refuse after a sound layout of that many values."""
    numbers, bar, extras = rest.partition(b"|")
    if numbers.count(b",") + 1 != columns or not _NUMBERS.fullmatch(numbers):
        raise ValueError("a body's values are not a plain decimal for each column")
    if bar:
        _EXTRAS.decode(extras)


def same_values(one: bytes, other: bytes) -> bool:
    """Order, trailing zeros and status flags do not make a reading another one."""
    return one == other or unpack(0, one).values == unpack(0, other).values


def export(gateway: str, meter: str, time_us: int, body: bytes) -> dict[str, Any]:
    return {"gateway": gateway, "meter": meter, **to_json(unpack(time_us, body))}
