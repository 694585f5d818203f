"""What a counter used in a period and what that cost, for the household's own information.

A bill takes only readings on the quarter-hour, and leaves energy unassigned that it cannot place.
A statement takes every reading at its true time, and spreads the use between two readings evenly
wherever a rate or the period changes between them. Its `quality` says whether it had to.
"""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from vsmgw.metering import money, series
from vsmgw.metering.interpolation import Sample, value_at
from vsmgw.metering.periods import SECOND_US, Period
from vsmgw.metering.pricing import Rate, Tariff
from vsmgw.metering.series import EXACT, Point

Json = dict[str, Any]
Quality = Literal["measured", "interpolated", "incomplete", "missing"]


class _Use(NamedTuple):
    """What is known of the use in some time."""

    amount: Decimal | None
    is_interpolated: bool
    unknown_us: int


class _Part(NamedTuple):
    """The known use under one rate, which is None outside of every tariff."""

    rate: Rate | None
    used: Decimal
    cost: Decimal | None


def sample_of(point: Point) -> Sample:
    """As on a bill, a punctual reading counts as taken on its quarter-hour."""
    return Sample(point.quarter_us if point.punctual else point.time_us, point.value)


class _Curve:
    """A checked line, as a counter that rises evenly from each reading to the next."""

    def __init__(self, line: Sequence[Point]) -> None:
        self._steps = [
            (sample_of(earlier), sample_of(later))
            for earlier, later, used in series.steps(line)
            if used is not None
        ]
        self._ends_us = [later.time_us for _, later in self._steps]

    def use(self, start_us: int, end_us: int) -> _Use:
        amounts = []
        is_interpolated = False
        unknown_us = end_us - start_us
        for index in range(bisect_right(self._ends_us, start_us), len(self._steps)):
            earlier, later = self._steps[index]
            from_us = max(start_us, earlier.time_us)
            to_us = min(end_us, later.time_us)
            if from_us >= to_us:
                break
            if (from_us, to_us) == (earlier.time_us, later.time_us):
                amounts.append(EXACT.subtract(later.value, earlier.value))
            else:
                first = value_at(from_us, earlier, later)
                amounts.append(EXACT.subtract(value_at(to_us, earlier, later), first))
                # A counter that stood still had that value all the time.
                is_interpolated |= later.value != earlier.value
            unknown_us -= to_us - from_us
        return _Use(series.total(amounts) if amounts else None, is_interpolated, unknown_us)


def _quality(*, is_known: bool, is_whole: bool, is_interpolated: bool) -> Quality:
    if not is_known:
        return "missing"
    if not is_whole:
        return "incomplete"
    return "interpolated" if is_interpolated else "measured"


def _text(amount: Decimal | None) -> str | None:
    return None if amount is None else money.text(amount)


def _total_cost(parts: Iterable[_Part]) -> Decimal | None:
    costs = [part.cost for part in parts if part.cost is not None]
    return money.total(costs) if costs else None


def _register(rate: Rate, parts: Sequence[_Part]) -> Json:
    """It has a price only if that was the same all the time."""
    prices = {part.rate.price for part in parts if part.rate}
    return {
        "number": rate.register,
        "name": rate.name,
        "used": format(series.total(part.used for part in parts), "f"),
        "price": _text(rate.price) if len(prices) == 1 else None,
        "per": rate.per,
        "kwh_per_m3": _text(rate.kwh_per_m3),
        "cost": _text(_total_cost(parts)),
    }


def _registers(parts: Sequence[_Part], *, is_priced: bool) -> list[Json]:
    """With prices, the use that has none is in no register."""
    grouped: dict[Rate, list[_Part]] = {}
    for part in parts:
        if part.rate is not None and (part.cost is not None or not is_priced):
            grouped.setdefault(part.rate._replace(price=None), []).append(part)
    registers = [_register(own[0].rate or rate, own) for rate, own in grouped.items()]
    return sorted(registers, key=lambda register: register["number"])


def _in_one_currency(parts: Sequence[_Part]) -> tuple[str | None, list[_Part]]:
    """Amounts in two currencies have no sum, so only those in the latest one keep their cost."""
    currencies = [part.rate.currency for part in parts if part.rate and part.cost is not None]
    currency = currencies[-1] if currencies else None
    kept = [
        part if part.rate and part.rate.currency == currency else part._replace(cost=None)
        for part in parts
    ]
    return currency, kept


def of_period(line: Sequence[Point], period: Period, tariff: Tariff) -> Json:
    """`line` is checked, and may reach beyond the period. Money is not rounded."""
    curve = _Curve(line)
    whole = curve.use(*period)
    parts = []
    is_split_interpolated = False
    for start_us, end_us, rate in tariff.spans(*period):
        use = curve.use(max(start_us, period.start_us), min(end_us, period.end_us))
        if use.amount is not None:
            cost = rate.cost(use.amount, line[0].unit) if rate else None
            parts.append(_Part(rate, use.amount, cost))
            is_split_interpolated |= use.is_interpolated
    currency, parts = _in_one_currency(parts)
    cost = _total_cost(parts)
    standing_charge = None if cost is None else tariff.standing_charge(*period)
    if cost is not None and standing_charge is not None:
        cost = money.total((cost, standing_charge))
    registers = _registers(parts, is_priced=cost is not None)
    listed = series.total(Decimal(register["used"]) for register in registers)
    unlisted = EXACT.subtract(whole.amount or 0, listed)
    return {
        "used": None if whole.amount is None else format(whole.amount, "f"),
        "quality": _quality(
            is_known=whole.amount is not None,
            is_whole=not whole.unknown_us,
            is_interpolated=whole.is_interpolated,
        ),
        "unknown_s": whole.unknown_us // SECOND_US,
        "registers": registers,
        "without_rate": format(unlisted, "f") if registers and unlisted else None,
        "standing_charge": _text(standing_charge),
        "cost": _text(cost),
        "currency": currency,
        "tariff_quality": _quality(
            is_known=bool(registers),
            is_whole=not whole.unknown_us and not unlisted,
            is_interpolated=is_split_interpolated,
        ),
    }
