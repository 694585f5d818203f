"""What a record means, once its VIF's extensions (VIFEs) are applied.

An extension corrects the scale, or makes the value another one than the plain quantity: of one
phase, of the backward flow, a limit. These are its *modifiers*. A record with an extension that
is not understood has no meaning, since it may be anything.
"""

from decimal import Context, Decimal
from functools import lru_cache
from typing import NamedTuple

from vsmgw.formats.mbus import quantities
from vsmgw.formats.mbus.quantities import Quantity, Scale
from vsmgw.metering import units

UNCORRECTED = 0x3A
FORWARD = 0x3B
BACKWARD = 0x3C
AT_BASE_CONDITIONS = 0x3E
# A modifier is its VIFE. These two, plus the byte that follows, stand for VIFEs of two bytes.
AFTER_FC = 0x100
AFTER_FF = 0x200
# The maker's mark without a byte after it.
MAKERS_MARK = 0x7F

INVERSE_PROFILE = 0x13
_PROFILES = (INVERSE_PROFILE, 0x1E, 0x1F)
# No error, and content as the standard has it.
_WITHOUT_EFFECT = (0x00, 0x1D)
_RECORD_ERRORS = (*range(0x01, 0x10), *range(0x15, 0x1D))
# An average, the weight of a pulse, limits, and values beyond a limit, of a leak or an overflow.
_KEEP_UNIT = (0x12, *range(0x28, 0x2C), 0x40, 0x48, 0x68, 0x6C, 0x69, 0x6D)
_CONDITIONS = (UNCORRECTED, FORWARD, BACKWARD, AT_BASE_CONDITIONS)
# How often, and for how long, a limit was exceeded.
_COUNTS = (0x41, 0x49)
_DURATIONS = range(0x50, 0x68)
_CORRECTIONS = {**{0x70 + step: step - 6 for step in range(8)}, 0x7D: 3}
_FURTHER_TABLE = 0x7C
# Phases, quadrants, net and absolute values.
_KNOWN_AFTER_FC = (*range(0x01, 0x0D), 0x10)
# Dates of events, and values that lie in the future.
_DATES = (0x39, 0x42, 0x43, 0x46, 0x47, 0x4A, 0x4B, 0x4E, 0x4F, 0x6A, 0x6B, 0x6E, 0x6F, 0x7E)
_PLAIN_TEXT_VIF = 0x7C
_DATE_AND_MAKERS_VIFS = (0x6C, 0x6D, 0x7F)
# Enough for the longest number that a record can hold, times any factor.
EXACT = Context(prec=200)


class Meaning(NamedTuple):
    """What a record's number is."""

    scale: Scale
    modifiers: tuple[int, ...] = ()
    # The VIFE that makes the record a compact profile, which is a series of such numbers.
    profile: int | None = None
    # Whether a VIFE reports an error in the record.
    is_invalid: bool = False

    def apply(self, number: Decimal) -> Decimal:
        """The number in the scale's unit. Raises ValueError if that has too many digits."""
        if self.scale.factor != 1:
            number = EXACT.multiply(number, self.scale.factor)
        return units.scale(number, self.scale.power)


class NoMeaning(NamedTuple):
    """Why a record gives no value. Dates and makers' records need no word."""

    warning: str | None = None


@lru_cache(maxsize=1024)
def meaning_of(vifs: bytes, text: str) -> Meaning | NoMeaning:
    codes = [byte & 0x7F for byte in vifs]
    if codes[0] in _DATE_AND_MAKERS_VIFS:
        return NoMeaning()
    lead = next(lead for lead in quantities.TABLES if vifs.startswith(lead))
    code, *extensions = codes[len(lead) :]
    scale = quantities.TABLES[lead].get(code)
    if codes[0] == _PLAIN_TEXT_VIF:
        scale = _scale_in(text)
    meaning = _extended(scale, extensions) if scale else None
    if meaning is None:
        return NoMeaning(f"a record with the unknown VIF {vifs.hex().upper()} is left out")
    return meaning


def _scale_in(text: str) -> Scale:
    if text == "%RH":
        return Scale(Quantity.HUMIDITY, "%")
    try:
        return Scale(Quantity.NAMED_IN_TEXT, *units.resolve(text))
    except ValueError:
        return Scale(Quantity.NAMED_IN_TEXT)


def _extended(scale: Scale, extensions: list[int]) -> Meaning | NoMeaning | None:
    """None if an extension is unknown."""
    modifiers = []
    profile = None
    is_invalid = False
    correction = 0
    remaining = iter(extensions)
    for code in remaining:
        if code in _CONDITIONS or code in _KEEP_UNIT:
            modifiers.append(code)
        elif code in _CORRECTIONS:
            correction += _CORRECTIONS[code]
        elif code in _PROFILES:
            profile = code
        elif code in _COUNTS:
            scale = Scale(scale.quantity)
            modifiers.append(code)
        elif code in _DURATIONS:
            scale = Scale(scale.quantity, "s", factor=quantities.SECONDS[code & 3])
            modifiers.append(code & ~3)
        elif code == _FURTHER_TABLE and (further := next(remaining, 0)) in _KNOWN_AFTER_FC:
            modifiers.append(AFTER_FC + further)
        elif code == MAKERS_MARK:
            modifiers += [AFTER_FF + own for own in remaining] or [MAKERS_MARK]
        elif code in _DATES:
            return NoMeaning()
        elif code in _RECORD_ERRORS:
            is_invalid = True
        elif code not in _WITHOUT_EFFECT:
            return None
    scale = scale._replace(power=scale.power + correction)
    return Meaning(scale, tuple(modifiers), profile, is_invalid)
