"""A column's cells as exact prices for one kWh."""

import re
from collections.abc import Sequence
from decimal import Context, Decimal
from typing import NamedTuple

from vsmgw.errors import InputError
from vsmgw.metering import money
from vsmgw.sheets import Cell, Kind, Record
from vsmgw.site.price_sheet.options import Options

_UNIT = re.compile(
    # In price_per_kwh, "per" is no currency.
    r"(?<![a-z])(cents?|ct|c|[øöo]re|rp|p|euro|(?!per|pro)[a-z]{3}|€|£)\.?"
    r"[\s_]*(?:/|per|pro|_)[\s_]*([km]wh)",
    re.IGNORECASE,
)
_SYMBOLS = {"€": "EUR", "euro": "EUR", "£": "GBP"}
# The hundredths of a currency, and that currency if they leave no doubt.
_HUNDREDTHS = {
    **dict.fromkeys(("ct", "c", "cent", "cents"), "EUR"),
    **dict.fromkeys(("øre", "öre", "ore")),
    "rp": "CHF",
    "p": "GBP",
}
_NO_PRICE = ("", "-", "\N{EN DASH}", "n/e", "n/a", "#n/a", "#nv", "na", "nan", "null")
_GROUPING_SPACES = re.compile(r"(?<=[0-9])[\s'\N{RIGHT SINGLE QUOTATION MARK}](?=[0-9]{3})")
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{3}}){{1,5}}|[0-9]{{1,20}})"
        rf"(?:[{mark}][0-9]{{0,30}})?|[{mark}][0-9]{{1,30}})(?:[eE][-+]?[0-9]{{1,2}})?"
    )
    for mark, group in (".,", ",.")
}
# A program that has computed with floats prints more, and those are noise.
_SIGNIFICANT = Context(prec=15)
# Exchanges allow a few of these for a kWh. Far more means that the unit is wrong.
_DEAR_CURRENCIES = ("EUR", "CHF", "GBP", "USD")
_HIGHEST_PRICE = 20


class Unit(NamedTuple):
    """A cell times ten to `power` is a price in the currency for one kWh."""

    currency: str
    power: int
    is_per_mwh: bool


def names_unit(heading: str) -> bool:
    return _UNIT.search(heading) is not None


def _unit_in(text: str, currency: str | None) -> Unit | None:
    match = _UNIT.search(text)
    if match is None:
        return None
    word = match[1].lower()
    is_per_mwh = match[2].lower() == "mwh"
    power = -3 if is_per_mwh else 0
    if word in _HUNDREDTHS:
        currency = currency or _HUNDREDTHS[word]
        if currency is None:
            raise InputError(f"say with --currency whose hundredths {match[1]} are")
        return Unit(currency, power - 2, is_per_mwh)
    named = _SYMBOLS.get(word, word.upper())
    if currency not in (None, named):
        raise InputError(f"the prices are in {named}, and not in {currency}")
    return Unit(named, power, is_per_mwh)


def unit_of(heading: str, options: Options) -> Unit:
    stated = _unit_in(heading, options.currency)
    if options.unit is None:
        if stated is None:
            raise InputError(f"{heading!r:.70} has no unit: give --unit EUR/MWh, ct/kWh or so")
        return stated
    given = _unit_in(options.unit, options.currency)
    if given is None:
        raise InputError(f"{options.unit!r:.40} is not a unit like EUR/MWh, EUR/kWh or ct/kWh")
    if stated not in (None, given):
        raise InputError(f"--unit says {options.unit}, but the heading is {heading!r:.70}")
    return given


def _digits(cell: Cell, unit: Unit) -> str:
    text = cell.text.replace("\N{MINUS SIGN}", "-")
    # A cell that is formatted as money is saved with its symbol.
    if unit.currency == "EUR" and unit.power in (0, -3):
        text = re.sub(r"\s*€\s*", "", text)
    return _GROUPING_SPACES.sub("", text)


def _decimal_mark(records: Sequence[Record], unit: Unit) -> str:
    """The one with which every cell is a number."""
    deciding: dict[str, Record] = {}
    doubtful = None
    for record in records:
        if record["price"].kind is not Kind.TEXT:
            continue
        digits = _digits(record["price"], unit)
        marks = [mark for mark, number in _NUMBERS.items() if number.fullmatch(digits)]
        if len(marks) == 2 and (found := re.search("[.,]", digits)):
            # No kWh costs a thousand.
            marks = [] if unit.is_per_mwh else [found[0]]
            doubtful = doubtful or record
        if len(marks) == 1:
            deciding.setdefault(marks[0], record)
    if len(deciding) == 2:
        point, comma = deciding["."], deciding[","]
        raise InputError(
            f"row {point.number} has a decimal point ({point['price'].text:.30}), "
            f"and row {comma.number} a decimal comma ({comma['price'].text:.30})"
        )
    if doubtful and not deciding:
        raise InputError(
            f"row {doubtful.number}: {doubtful['price'].text} may have decimals or thousands: "
            "give --decimal-comma or --decimal-point"
        )
    return next(iter(deciding), ".")


def _price(cell: Cell, mark: str, unit: Unit) -> Decimal | None:
    if cell.text.lower() in _NO_PRICE:
        return None
    if cell.kind is Kind.NUMBER:
        mark = "."
    digits = _digits(cell, unit)
    if not _NUMBERS[mark].fullmatch(digits):
        raise InputError(f"{cell.text!r:.40} is not a price")
    grouping = "," if mark == "." else "."
    number = Decimal(digits.replace(grouping, "").replace(mark, "."))
    price = number.scaleb(unit.power, _SIGNIFICANT).normalize(_SIGNIFICANT)
    if not money.is_price(price):
        raise InputError(f"{cell.text:.40} has over {money.PRICE_DIGITS} digits for one kWh")
    if unit.currency in _DEAR_CURRENCIES and abs(price) > _HIGHEST_PRICE:
        raise InputError(f"{money.text(price)} {unit.currency} for one kWh: the unit must be wrong")
    return price


def prices_of(records: Sequence[Record], unit: Unit, options: Options) -> list[Decimal | None]:
    """None for a row that has none yet."""
    mark = options.decimal_mark or _decimal_mark(records, unit)
    prices = []
    for record in records:
        try:
            prices.append(_price(record["price"], mark, unit))
        except InputError as error:
            raise InputError(f"row {record.number}: {error}") from None
    return prices
