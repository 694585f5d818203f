"""Reads a counter as a fitter types it: [OBIS=]VALUE[UNIT], in German or English notation."""

import re
from decimal import Decimal
from typing import NamedTuple

from vsmgw.metering import media, obis, series, units
from vsmgw.metering.reading import Value

_MAX_CHARS = 100
_ENTRY = re.compile(r"(?:(?P<code>[^=]+)=)?\s*(?P<number>[0-9][0-9.,' ]*)(?P<unit>[^0-9].*)?")
# As an electricity meter's display shows it.
_SHORT_CODE = re.compile(r"[0-9]+\.8\.[0-9]+")
_AMBIGUOUS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_NOTATIONS = (
    re.compile(r"(?P<whole>[0-9]+)(?:[.,](?P<decimals>[0-9]+))?"),
    re.compile(r"(?P<whole>[0-9]{1,3}(?:\.[0-9]{3})+)(?:,(?P<decimals>[0-9]+))?"),
    re.compile(r"(?P<whole>[0-9]{1,3}(?:,[0-9]{3})+)(?:\.(?P<decimals>[0-9]+))?"),
    re.compile(r"(?P<whole>[0-9]{1,3}(?:[ '][0-9]{3})+)(?:[.,](?P<decimals>[0-9]+))?"),
)


class TypedCounter(NamedTuple):
    """A counter's value in its unit without prefix."""

    code: str
    value: Value
    # What its last digit is worth. A display leaves the smaller ones out.
    resolution: Decimal


def parse_number(text: str) -> Decimal:
    """Raises ValueError."""
    if _AMBIGUOUS.fullmatch(text):
        whole = re.sub(r"[.,]", "", text)
        raise ValueError(f"{text} may have thousands or decimals: write {whole} or {text}0")
    for notation in _NOTATIONS:
        if match := notation.fullmatch(text):
            whole = re.sub(r"[^0-9]", "", match["whole"])
            return Decimal(f"{whole}.{match['decimals'] or ''}")
    raise ValueError(f"{text!r} is not a number like 12345.6 or 12345,6")


def _code(text: str | None, default: str | None) -> str:
    if text is None:
        if default is None:
            raise ValueError("nothing is known of this meter: name the counter, as in 1.8.0=5kWh")
        return default
    text = text.strip()
    code = obis.normalize(f"1-0:{text}" if _SHORT_CODE.fullmatch(text) else text)
    if not series.is_counter(code) and not media.is_sub_meter(code):
        raise ValueError(f"{code} is not a counter like 1-0:1.8.0 or 7-0:3.0.0")
    return code


def _units_of(code: str) -> tuple[str | None, ...]:
    if media.resets_yearly(code):
        return (None,)
    if media.is_sub_meter(code):
        return ("m3", "J", "Wh")
    standard = obis.standard_unit(code)
    return (standard,) if standard else ("Wh", "J", "m3")


def _unit(text: str, code: str, number: Decimal, sent_in: str | None) -> tuple[str | None, int]:
    """The unit without prefix, and the power of ten that converts to it."""
    possible = _units_of(code)
    if text:
        unit, power = units.resolve(text)
        if unit not in possible:
            raise ValueError(f"{code} is not counted in {text}")
        return unit, power
    if sent_in is not None and sent_in in possible:
        possible = (sent_in,)
    # Energy is shown in kWh, MWh or GJ, and sent in Wh or J.
    if len(possible) == 1 and (not number or possible[0] in (None, "m3")):
        return possible[0], 0
    raise ValueError(f"give the unit, as in {number}kWh")


def parse_counter(
    text: str, default_code: str | None, units_sent: dict[str, str | None]
) -> TypedCounter:
    """`units_sent` are those of the meter's readings, by code. Raises ValueError."""
    match = _ENTRY.fullmatch(" ".join(text.split())) if len(text) <= _MAX_CHARS else None
    if match is None:
        raise ValueError(f"{text[:40]!r} is not like 12345,6kWh or 1-0:2.8.0=870kWh")
    code = _code(match["code"], default_code)
    number = parse_number(match["number"].strip())
    unit, power = _unit(match["unit"] or "", code, number, units_sent.get(code))
    resolution = Decimal(1).scaleb(int(number.as_tuple().exponent) + power)
    return TypedCounter(code, Value(units.scale(number, power), unit), resolution)
