"""The data lines of a P1 or IEC 62056-21 telegram: from text to a reading."""

import re
from collections.abc import Iterable
from datetime import tzinfo
from decimal import Decimal
from enum import Enum, auto
from functools import lru_cache

from vsmgw.formats.entries import NO_ENERGY_UNIT, Entries
from vsmgw.formats.format import MeterContext
from vsmgw.formats.p1 import times
from vsmgw.formats.result import Telegram
from vsmgw.metering import obis, units
from vsmgw.metering.reading import MAX_SERIAL_CHARS, Value

# An address and its fields, which may go on in the next line; or else a line that is none.
_DATA_SET = re.compile(
    r"([^\s()\x02]{1,32}+)[ \t]*+\(([^()\r\n]*+)\)((?:\s*+\([^()\r\n]*+\))*+)|([^\s\x02][^\r\n]*+)",
    re.A,
)
_FIELD = re.compile(r"\(([^()]*)\)")
_FIRST_LINE = re.compile(r"[^\r\n]*")
_ADDRESS = re.compile(
    r"(?:(\d+)-(\d+):)?(\d+|[CFLP])\.(\d+|F)(?:\.(\d+))?(?:[*&.](\d+))?",
    re.A,
)
_LETTERS = {"C": 96, "F": 97, "L": 98, "P": 99}
_QUANTITY = re.compile(r" *+([+-]?\d++(?:\.\d++)?+) *+\*? *+(\S*+) *+", re.A)
# The option select that an optical head hears itself send.
_ECHO = re.compile(r"\x06?\d{3}", re.A)

_CLOCK = "0-0:1.0.0"
_DSMR_SERIAL = "0-0:96.1.1"
# In the order of preference.
_SERIALS = (_DSMR_SERIAL, "0-0:96.1.255", "1-0:96.1.0", "1-0:0.0.0", "0-0:96.1.0", "0-0:42.0.0")
_SUB_METER_VALUE = re.compile(r"(0-[1-9]\d*):24\.2\.\d+")
_CHANNEL_VALUE = re.compile(r"(0-[1-9]\d*):24\.[23]\.\d+")
_DEVICE_TYPE = re.compile(r"[0-9]{1,3}")
# Printable characters in hex. A single byte counts only if it is a digit.
_TEXT_IN_HEX = re.compile(r"3[0-9]|(?:[2-7][0-9A-Fa-f]){2,}")
_TARIFF_NAME = re.compile(r"(?:T|tarif{1,2})? ?([0-9]{1,4})", re.I)
# By groups C and D: breaker, valve, power failures; sags and swells; power factor.
_COUNTS = frozenset(
    [(96, 3), (24, 4), (96, 7)]
    + [(phase, kind) for phase in (32, 52, 72) for kind in (32, 36)]
    + [(phase, 7) for phase in (13, 33, 53, 73)]
)
# What a meter shows for a channel that has never reported.
_NEVER = ("700101", "000101")


class _Kind(Enum):
    """What the address of a line says about its content."""

    MEASURED = auto()  # Its number means nothing without a unit.
    COUNT = auto()
    TARIFF = auto()
    LABEL = auto()  # Ids, clocks, versions, messages and status bits.
    LOG = auto()
    OTHER = auto()  # A value if it has a unit.


@lru_cache(maxsize=1024)
def _address(text: str) -> tuple[str, _Kind] | None:
    """IEC 62056-21 lets a meter drop the medium, the channel and the tariff: 32.7, C.1.0."""
    match = _ADDRESS.fullmatch(text)
    if match is None:
        return None
    # The groups A to F of an OBIS code.
    defaults = (1, 0, 0, 0, 0, 255)
    a, b, c, d, e, f = (
        default if group is None else _LETTERS.get(group) or int(group)
        for group, default in zip(match.groups(), defaults, strict=True)
    )
    if max(a, b, c, d, e, f) > 255:
        return None
    code = obis.from_groups(a, b, c, d, e, f)
    if c in (98, 99):
        return code, _Kind.LOG
    if (c, d) in ((0, 0), (0, 9), (96, 1), (96, 13)) or (a, c) in ((0, 1), (0, 42)):
        # The channel of a short electricity label says nothing: 1-1:0.9.1 is the clock too.
        if a == 1:
            code = obis.from_groups(a, 0, c, d, e, f)
        return code, _Kind.LABEL
    if (a, c, d) == (0, 24, 1):
        return code, _Kind.LABEL
    if obis.standard_unit(code):
        return code, _Kind.MEASURED
    if a <= 1 and (c, d) == (96, 14):
        return code, _Kind.TARIFF
    if a <= 1 and (c, d) in _COUNTS:
        return code, _Kind.COUNT
    return code, _Kind.OTHER


def read(text: str, frame: bytes, meter: MeterContext) -> Telegram:
    """`text` runs from `/` to `!`. A bad line costs only itself. Raises InvalidError."""
    entries = Entries()
    labels: dict[str, str] = {}
    header = _FIRST_LINE.match(text)
    data_start = header.end() if header else 0
    for address, first, more, stray in _DATA_SET.findall(text, data_start, len(text) - 1):
        known = _address(address)
        if known is None:
            if not _ECHO.fullmatch(stray):
                entries.leave_out(ascii((stray or address)[:40]), "it is not a data line")
            continue
        code, kind = known
        if kind is _Kind.LABEL:
            labels.setdefault(code, first.strip())
        elif kind is not _Kind.LOG:
            try:
                stamp, quantity = _split(first, more) if more else (None, first)
                value = _value(code, kind, stamp, quantity, meter)
                if value is None:
                    continue
                # Heat meters reuse the short addresses of electricity for other things.
                if ":" not in address and obis.standard_unit(code) not in (None, value.unit):
                    raise ValueError(f"{address} in {value.unit} is no register of electricity")
            except ValueError as error:
                entries.leave_out(code, error)
            else:
                entries.add(code, value)
    _add_device_types(labels, entries)
    telegram = entries.telegram(frame, _time_us(labels, meter.zone, entries), _serial(labels))
    telegram.reading.sub_serials = _sub_serials(telegram.reading.values, labels)
    return telegram


def _split(first: str, more: str) -> tuple[str | None, str]:
    """The time and the quantity among several fields."""
    fields = _FIELD.findall(more)
    if len(fields) >= 6 and ":" in fields[3]:
        # DSMR 2.2 and 3: (time)(status)(minutes)(count)(code)(unit), and then (value).
        _status, _minutes, count, _code, unit, number = fields[:6]
        if count.lstrip("0") != "1":
            raise ValueError("it lists several registers")
        return first, f"{number}*{unit}"
    second, *others = fields
    if "*" in first or "." in first:
        # IEC 62056-21 puts the time of a maximum behind it, and zeros where there was none yet.
        has_time = "*" not in second and second.strip("0 :-")
        stamp = second if has_time else None
        return stamp, first
    if others:
        raise ValueError("its fields are not a time and a value")
    return first, second


def _value(
    code: str, kind: _Kind, stamp: str | None, quantity: str, meter: MeterContext
) -> Value | None:
    """None for what is no measurement. Raises ValueError for a measurement that is unusable."""
    if kind is _Kind.TARIFF:
        quantity = _tariff_number(quantity)
    match = _QUANTITY.fullmatch(quantity)
    if kind is _Kind.OTHER and "*" not in quantity:
        return None
    if match is None:
        raise ValueError(f"{quantity[:40]!a} is not a number" if quantity else "it has no value")
    time_us = None if stamp is None else times.parse(stamp, meter.zone)
    number, sent_unit = match.groups()
    if stamp and stamp.startswith(_NEVER) and not number.strip("0."):
        raise ValueError("its channel has not reported yet")
    if not sent_unit.isascii():
        sent_unit = sent_unit.replace("Â", "")  # ³ or ° in UTF-8, read as Latin-1.
    if not sent_unit and obis.standard_unit(code) == "Wh":
        if meter.energy_unit is None:
            raise ValueError(NO_ENERGY_UNIT)
        sent_unit = meter.energy_unit
    unit, power = units.resolve(sent_unit) if sent_unit else (None, 0)
    if unit is None and kind is _Kind.MEASURED:
        raise ValueError("it has no unit")
    if unit and "*" not in quantity and unit != obis.standard_unit(code):
        # Without the star, the A of a hex number would pass for amperes.
        raise ValueError(f"{quantity[:40]!a} is not a number")
    return Value(units.scale(Decimal(number), power), unit, time_us)


def _tariff_number(text: str) -> str:
    """The register is a string, which may be a name such as T1, and that in hex: 5431."""
    if not _TEXT_IN_HEX.fullmatch(text):
        number = _TARIFF_NAME.fullmatch(text)
        return number[1] if number else text
    name = bytes.fromhex(text).decode()
    number = _TARIFF_NAME.fullmatch(name.strip())
    if number is None:
        raise ValueError(f"the tariff {name[:40]!a} has no number")
    return number[1]


def _add_device_types(labels: dict[str, str], entries: Entries) -> None:
    """Gas and water have the same code and unit. Only the channel's type tells them apart."""
    for code in list(entries.values):
        if match := _CHANNEL_VALUE.fullmatch(code):
            type_code = f"{match[1]}:24.1.0"
            if _DEVICE_TYPE.fullmatch(labels.get(type_code, "")):
                entries.add(type_code, Value(Decimal(labels[type_code])))


def _time_us(labels: dict[str, str], zone: tzinfo, entries: Entries) -> int | None:
    stamp = labels.get(_CLOCK)
    if stamp is None and "1-0:0.9.1" in labels and "1-0:0.9.2" in labels:
        stamp = times.join(labels["1-0:0.9.2"], labels["1-0:0.9.1"])
    if stamp is None:
        return None
    try:
        # A time is half of a reading's identity, so a guess could make two readings one.
        return times.parse(stamp, zone, unique=True)
    except ValueError as error:
        entries.leave_out("the telegram's time", error)
        return None


def _serial(labels: dict[str, str]) -> str | None:
    for code in _SERIALS:
        if serial := _serial_text(labels.get(code, ""), is_hex=code == _DSMR_SERIAL):
            return serial
    return None


def _sub_serials(codes: Iterable[str], labels: dict[str, str]) -> dict[str, str]:
    """A gas, water or heat meter has its id on its own channel. Belgium's is 96.1.1."""
    found = {}
    for code in codes:
        if match := _SUB_METER_VALUE.fullmatch(code):
            channel = match[1]
            label = labels.get(f"{channel}:96.1.0") or labels.get(f"{channel}:96.1.1", "")
            if serial := _serial_text(label, is_hex=True):
                found[code] = serial[:MAX_SERIAL_CHARS]
    return found


def _serial_text(label: str, *, is_hex: bool) -> str | None:
    # DSMR sends the id's characters in hex. Elsewhere a short number only looks like that.
    if is_hex or len(label) >= 20:
        try:
            text = bytes.fromhex(label).strip(b"\x00 ").decode("ascii")
        except ValueError:
            text = ""
        if text and text.isprintable():
            return text
    return label if label and label.isascii() and label.isprintable() else None
