"""Units without prefix, and exact conversion to them."""

from decimal import Decimal

from vsmgw.metering.reading import MAX_DIGITS

# The numbers that DLMS (IEC 62056-62) and SML give to units.
DLMS_UNITS = {
    1: "a",
    2: "mo",
    3: "wk",
    4: "d",
    5: "h",
    6: "min",
    7: "s",
    8: "°",
    9: "°C",
    11: "m",
    12: "m/s",
    13: "m3",
    14: "m3",
    15: "m3/h",
    16: "m3/h",
    17: "m3/d",
    18: "m3/d",
    19: "l",
    20: "kg",
    23: "Pa",
    24: "bar",
    25: "J",
    26: "J/h",
    27: "W",
    28: "VA",
    29: "var",
    30: "Wh",
    31: "VAh",
    32: "varh",
    33: "A",
    34: "C",
    35: "V",
    38: "Ohm",
    44: "Hz",
    45: "1/Wh",
    46: "1/varh",
    47: "1/VAh",
    48: "V2h",
    49: "A2h",
    52: "K",
    56: "%",
    57: "Ah",
    60: "Wh/m3",
    61: "J/m3",
    70: "dBm",
}

_PREFIXES = {"m": -3, "k": 3, "M": 6, "G": 9}
_PREFIXABLE = ("W", "Wh", "VA", "VAh", "var", "varh", "V", "A", "Ah", "Hz", "J", "J/h", "Pa", "bar")
_SPELLINGS = {
    "VAr": "var",
    "VAR": "var",
    "Var": "var",
    "VArh": "varh",
    "VARh": "varh",
    "Varh": "varh",
    "wh": "Wh",
    "WH": "Wh",
    "w": "W",
}
# The power of ten that converts each to m3.
_VOLUMES = {"m3": 0, "m³": 0, "m^3": 0, "dm3": -3, "dm³": -3, "l": -3, "L": -3}


def _table() -> dict[str, tuple[str, int]]:
    table = {unit: (unit, 0) for unit in DLMS_UNITS.values()}
    for spelling, unit in ({unit: unit for unit in _PREFIXABLE} | _SPELLINGS).items():
        # Case tells milli from mega, so those two come only with a unit's proper case.
        prefixes = {"k": 3} if spelling in ("w", "wh", "WH") else _PREFIXES
        for prefix, power in {"": 0, "K": 3, **prefixes}.items():
            table[prefix + spelling] = (unit, power)
    for volume, power in _VOLUMES.items():
        table[volume] = ("m3", power)
        table[volume + "/h"] = ("m3/h", power)
    return table | {"deg": ("°", 0), "degC": ("°C", 0), "hPa": ("Pa", 2), "ms": ("s", -3)}


_UNITS = _table()


def resolve(unit: str) -> tuple[str, int]:
    """The unit without prefix and the power of ten that converts to it: kW is ("W", 3)."""
    try:
        return _UNITS[unit]
    except KeyError:
        raise ValueError(f"{unit[:20]!r} is not a known unit") from None


def scale(value: Decimal, power: int) -> Decimal:
    """`value` times ten to `power`, exactly, whatever the decimal context's precision."""
    negative, digits, exponent = value.as_tuple()
    if not isinstance(exponent, int):
        raise ValueError(f"{value} is not a finite number")
    exponent += power
    if not value:
        # Zero has no sign, and gains no digits.
        negative = 0
        exponent = min(exponent, 0)
    if exponent < -MAX_DIGITS or len(digits) + exponent > MAX_DIGITS:
        raise ValueError(f"a number has more than {MAX_DIGITS} digits before or after the point")
    if exponent > 0:
        digits += (0,) * exponent
        exponent = 0
    return Decimal((negative, digits, exponent))
