"""Divides a counter's use in a period among the registers of its TAF2 profiles, and prices it.

A register has the use between its switches. What the total has beyond all registers lies in gaps
across a switch, or in time without a profile, and goes to register 63. So they sum up exactly.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator, Sequence
from datetime import tzinfo
from decimal import Decimal
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from vsmgw.consumption.curve import Curve, Quality, Use
from vsmgw.consumption.rows import Charge
from vsmgw.metering import money, series
from vsmgw.metering.periods import QUARTER_US, Period
from vsmgw.metering.price_series import SeriesByName
from vsmgw.metering.pricing import Rate, Tariff
from vsmgw.metering.profiles import UNASSIGNED, Profile
from vsmgw.metering.series import EXACT

# A site has few tariffs, each on many gateways.
_REMEMBERED_SCHEDULES = 32


class Share(NamedTuple):
    """One register's part of a period's use."""

    register: int
    name: str | None
    use: Use
    charge: Charge
    # How much of the use has no price, although the profile has prices.
    unpriced: Decimal | None = None


class Division(NamedTuple):
    """A period's use by register, and what all of it costs."""

    shares: list[Share]
    charge: Charge
    unpriced: Decimal | None
    # Amounts in two currencies have no sum.
    has_two_currencies: bool = False


class _Span(NamedTuple):
    start_us: int
    end_us: int
    rate: Rate

    @property
    def register(self) -> int:
        return self.rate.register


class Schedule:
    """The rates of one tariff in a span of time."""

    def __init__(self, tariff: Tariff, span: Period) -> None:
        self._tariff = tariff
        self._spans = [
            _Span(start_us, end_us, rate)
            for start_us, end_us, rate in tariff.spans(*span)
            if rate is not None
        ]

    @cached_property
    def changes_us(self) -> set[int]:
        """When a rate begins or ends."""
        return {time_us for span in self._spans for time_us in (span.start_us, span.end_us)}

    def divide(
        self, curve: Curve, unit: str | None, period: Period, total: Use, in_service: Period
    ) -> Division | None:
        """None if no profile is in force in the period. Only `in_service` has a standing charge."""
        spans = self._spans_in(period)
        if not spans:
            return None
        runs: dict[int, list[list[_Span]]] = {}
        for run in _runs(spans):
            runs.setdefault(run[0].register, []).append(run)
        shares = [_share(curve, unit, runs[register]) for register in sorted(runs)]
        if total.value is not None:
            assigned = series.total(share.use.value or Decimal(0) for share in shares)
            if rest := EXACT.subtract(total.value, assigned):
                quality = total.quality
                ends_us = (at_us for span in spans for at_us in (span.start_us, span.end_us))
                if any(map(curve.is_estimated_at, ends_us)):
                    quality = max(quality, Quality.INTERPOLATED)
                unassigned = total._replace(value=rest, quality=quality)
                shares.append(Share(UNASSIGNED, None, unassigned, Charge(), rest))
        currencies = {span.rate.currency for span in spans} - {None}
        if len(currencies) != 1:
            return Division(shares, Charge(), None, has_two_currencies=len(currencies) > 1)
        charge, unpriced = _sum_of_charges(shares, currencies.pop())
        from_us = max(period.start_us, in_service.start_us)
        to_us = min(period.end_us, in_service.end_us)
        standing_charge = self._tariff.standing_charge(from_us, to_us) if from_us < to_us else None
        return Division(shares, charge._replace(standing_charge=standing_charge), unpriced)

    def _spans_in(self, period: Period) -> list[_Span]:
        first = bisect_right(self._spans, period.start_us, key=attrgetter("end_us"))
        end = bisect_left(self._spans, period.end_us, key=attrgetter("start_us"))
        spans = self._spans[first:end]
        if spans:
            spans[0] = spans[0]._replace(start_us=max(spans[0].start_us, period.start_us))
            spans[-1] = spans[-1]._replace(end_us=min(spans[-1].end_us, period.end_us))
        return spans


class Schedules:
    """Gives each counter its schedule, and works out only once those that are alike."""

    def __init__(self, zone: tzinfo, prices: SeriesByName) -> None:
        self._zone = zone
        self._prices = prices
        self._known: dict[bytes, Schedule] = {}

    def of(self, profiles: Sequence[Profile], span: Period) -> Schedule | None:
        """`profiles` are those of one counter. None if none is in force in the span."""
        ordered = Tariff(profiles, self._zone, self._prices).profiles
        within = [
            _as_seen_in(span, profile, rank)
            for rank, profile in enumerate(ordered)
            if profile.since_us < span.end_us and span.start_us < profile.until_us
        ]
        if not within:
            return None
        key = msgspec.msgpack.encode((span, within))
        if key not in self._known:
            if len(self._known) >= _REMEMBERED_SCHEDULES:
                self._known.clear()
            self._known[key] = Schedule(Tariff(within, self._zone, self._prices), span)
        return self._known[key]

    def marks_us(self, profiles: Sequence[Profile], edges_us: Sequence[int]) -> list[int]:
        """The edges, and each time between them at which any of the profiles changes its rate."""
        span = Period(edges_us[0], edges_us[-1])
        marks_us = set(edges_us)
        for profile in profiles:
            if schedule := self.of([profile], span):
                marks_us |= schedule.changes_us
        return sorted(each for each in marks_us if span.start_us <= each <= span.end_us)


def profiles_of(profiles: Sequence[Profile], code: str, sent: Collection[str]) -> list[Profile]:
    """Those of a meter's TAF2 profiles that bill this counter. The meter has the codes `sent`."""
    found = []
    for profile in profiles:
        billed = [each for each in (*profile.obis, *profile.stand_ins) if each in sent]
        if profile.stand_ins:
            billed = billed[:1]
        if code in billed:
            found.append(profile)
    return found


def have_several_registers(profiles: Sequence[Profile]) -> bool:
    return len({number for profile in profiles for number in profile.register_numbers}) > 1


def _as_seen_in(span: Period, profile: Profile, rank: int) -> Profile:
    """Without what differs from gateway to gateway, and says nothing about the rates."""
    # A profile's life begins and ends on a quarter-hour, and the span may not.
    return replace(
        profile,
        revision=rank,
        digest=b"",
        meters=(),
        base_us=0,
        since_us=max(profile.since_us, span.start_us - span.start_us % QUARTER_US),
        until_us=min(profile.until_us, span.end_us),
    )


def _runs(spans: Sequence[_Span]) -> list[list[_Span]]:
    """Neighbours in one register. A change of its price does not divide a register's energy."""
    runs = [[spans[0]]]
    for span in spans[1:]:
        before = runs[-1][-1]
        if before.register == span.register and before.end_us == span.start_us:
            runs[-1].append(span)
        else:
            runs.append([span])
    return runs


def _sum_of_uses(uses: Sequence[Use]) -> Use:
    values = [use.value for use in uses if use.value is not None]
    if not values:
        return Use(None, Quality.MISSING)
    worst = max(use.quality for use in uses)
    return Use(series.total(values), min(worst, Quality.INCOMPLETE))


def _amounts(curve: Curve, run: Sequence[_Span]) -> Iterator[tuple[Rate, Decimal | None]]:
    edges_us = [span.start_us for span in run] + [run[-1].end_us]
    return zip([span.rate for span in run], curve.amounts(edges_us), strict=True)


def _share(curve: Curve, unit: str | None, runs: Sequence[Sequence[_Span]]) -> Share:
    use = _sum_of_uses([curve.use(run[0].start_us, run[-1].end_us) for run in runs])
    spans = [span for run in runs for span in run]
    rate = spans[-1].rate
    share = Share(rate.register, rate.name, use, Charge())
    currencies = {span.rate.currency for span in spans} - {None}
    if len(currencies) != 1:
        return share._replace(unpriced=use.value)
    charge = Charge(currency=currencies.pop())
    if all(span.rate == rate for span in spans):
        charge = charge._replace(price=rate.price, per=None if rate.price is None else rate.per)
        parts = [(rate, use.value)]
    else:
        parts = [part for run in runs for part in _amounts(curve, run)]
    if use.value is None:
        return share._replace(charge=charge)
    costs = []
    unpriced = use.value
    for part_rate, value in parts:
        if value is not None and (cost := part_rate.cost(value, unit)) is not None:
            costs.append(cost)
            unpriced = EXACT.subtract(unpriced, value)
    cost = None if unpriced else money.total(costs)
    return share._replace(charge=charge._replace(cost=cost), unpriced=unpriced)


def _sum_of_charges(shares: Sequence[Share], currency: str | None) -> tuple[Charge, Decimal]:
    """Also gives how much of the use has no price."""
    unpriced = series.total(share.unpriced or Decimal(0) for share in shares)
    costs = [share.charge.cost for share in shares if share.charge.cost is not None]
    cost = money.total(costs) if costs and not unpriced else None
    if len(shares) == 1:
        return shares[0].charge._replace(cost=cost), unpriced
    return Charge(cost=cost, currency=currency), unpriced
