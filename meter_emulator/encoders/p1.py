"""DSMR 5 telegrams."""

from collections.abc import Iterable
from datetime import timedelta, tzinfo

from vsmgw.formats import checksums
from vsmgw.metering import units
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.times import to_datetime

_ZERO = timedelta()
# The unit that DSMR sends, its digits before the point, and the least after it.
_FORMS = {
    "Wh": ("kWh", 6, 3),
    "varh": ("kvarh", 6, 3),
    "W": ("kW", 2, 3),
    "var": ("kvar", 2, 3),
    "V": ("V", 3, 1),
    "A": ("A", 3, 0),
    "m3": ("m3", 5, 3),
    "J": ("GJ", 5, 2),
}


def telegram(
    lines: Iterable[str], *, header: str = "XMP5\\2VSMGW-EMULATOR", checksum: bool = True
) -> bytes:
    """A telegram around data lines. Before DSMR 4 there was no checksum."""
    data = "\r\n".join([f"/{header}", "", *lines, "!"]).encode("latin-1")
    return data + (b"%04X\r\n" % checksums.arc(data) if checksum else b"\r\n")


def timestamp(time_us: int, zone: tzinfo) -> str:
    """Local time in whole seconds, with S in summer and W in winter."""
    local = to_datetime(time_us).astimezone(zone)
    if not 1969 <= local.year <= 2068:
        raise ValueError(f"a P1 telegram's two digits cannot name the year {local.year}")
    # Comparing offsets also suits Ireland, whose zone calls winter the exception.
    winter = min(local.replace(month=month, day=1).utcoffset() or _ZERO for month in (1, 7))
    season = "S" if (local.utcoffset() or _ZERO) > winter else "W"
    return f"{local:%y%m%d%H%M%S}{season}"


def _quantity(item: Value) -> str:
    if item.unit is None:
        return format(item.value, "f")
    unit, before, after = _FORMS.get(item.unit, (item.unit, 1, 0))
    _, power = units.resolve(unit)
    number = units.scale(item.value, -power)
    whole, _, fraction = format(number, "f").partition(".")
    fraction = fraction.rstrip("0").ljust(after, "0")
    return f"{whole.zfill(before)}{'.' if fraction else ''}{fraction}*{unit}"


def encode_p1(reading: Reading, zone: tzinfo) -> bytes:
    """A value that is finer than DSMR's resolution gets more digits, and is never rounded."""
    lines = ["1-3:0.2.8(50)"]
    if reading.time_us is not None:
        lines.append(f"0-0:1.0.0({timestamp(reading.time_us, zone)})")
    if reading.serial is not None:
        lines.append(f"0-0:96.1.1({reading.serial.encode().hex().upper()})")
    for code, item in reading.values.items():
        time = "" if item.time_us is None else f"({timestamp(item.time_us, zone)})"
        lines.append(f"{code}{time}({_quantity(item)})")
    return telegram(lines)
