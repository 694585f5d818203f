"""Says which register and price hold for a counter at a time, and what its use costs.

    tariff = Tariff.of_counter(config.profiles, meter, medium, code, zone, series)
    rate = tariff.rate_over(start_us, end_us)
    cost = rate.cost(used, unit) if rate else None

A host has the profiles in its gateway configs. The concentrator has them in `ReadingStore.tariffs`
and a command in `StoreReader.tariffs`, both for `vsmgw.protocol.tariffs.profiles_in`. A service has
the series in `SiteView.prices.current()`, and a command in `vsmgw.site.prices.load`.

A change of prices begins a new profile, so each time keeps the prices that it had. Use that
cannot be put into one register, or under one price, has no cost: None, and never 0.
"""

from collections.abc import Iterable, Iterator, Sequence
from datetime import tzinfo
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

from vsmgw.metering import money, periods
from vsmgw.metering.media import Medium
from vsmgw.metering.money import EXACT
from vsmgw.metering.periods import QUARTER_US
from vsmgw.metering.price_series import SeriesByName
from vsmgw.metering.profiles import UNASSIGNED, Profile
from vsmgw.metering.terms import DynamicPrice, PriceUnit, Register, StandingCharge, Terms

_NO_TERMS = Terms({})
_PLAIN_REGISTER = Register()
# In joules, since these relate all the others by whole numbers.
_ENERGY_J = {"J": 1, "Wh": 3600, "kWh": 3_600_000, "MWh": 3_600_000_000, "GJ": 10**9}


class Rate(NamedTuple):
    """A register with its name and price. `price` is in `currency` for each `per`."""

    register: int
    name: str | None = None
    price: Decimal | None = None
    currency: str | None = None
    per: PriceUnit = "kWh"
    kwh_per_m3: Decimal | None = None

    def cost(self, used: Decimal, unit: str | None) -> Decimal | None:
        """`unit` is the counter's, such as Wh. None without a price, or one for that unit."""
        if self.price is None:
            return None
        product = EXACT.multiply(used, self.price)
        if unit == self.per or (unit is None and self.per == "unit"):
            return product
        if unit == "m3" and self.kwh_per_m3 is not None:
            product = EXACT.multiply(product, self.kwh_per_m3)
            unit = "kWh"
        if unit not in _ENERGY_J or self.per not in _ENERGY_J:
            return None
        joules = EXACT.multiply(product, _ENERGY_J[unit])
        if unit == "J" and self.per != "GJ":
            return money.share(joules, 1, _ENERGY_J[self.per])
        return EXACT.divide(joules, _ENERGY_J[self.per])


class RateSpan(NamedTuple):
    """Neighbouring quarter-hours with one rate. It is None where no profile is in force."""

    start_us: int
    end_us: int
    rate: Rate | None


def _price(register: Register, terms: Terms, time_us: int, series: SeriesByName) -> Decimal | None:
    price = register.price
    if not isinstance(price, DynamicPrice):
        return price
    found = series.get(price.series)
    if found is None or found.currency != terms.currency:
        return None
    listed = found.price_at(time_us)
    if listed is None:
        return None
    return EXACT.multiply(EXACT.add(listed, price.surcharge), price.factor)


def rate_at(profile: Profile, time_us: int, zone: tzinfo, series: SeriesByName) -> Rate:
    """What a TAF2 profile says of the quarter-hour that holds the time."""
    number = profile.register_at(time_us, zone)
    terms = profile.terms or _NO_TERMS
    register = terms.registers.get(number, _PLAIN_REGISTER)
    price = _price(register, terms, time_us, series)
    return Rate(number, register.name, price, terms.currency, terms.per, terms.kwh_per_m3)


def _charged(charge: StandingCharge, start_us: int, end_us: int, zone: tzinfo) -> Decimal:
    """Each share is a difference of two sums so far, so the parts of a month add up to it."""
    shares = []
    while start_us < end_us:
        whole = periods.around(start_us, charge.per, zone)
        length_us = whole.end_us - whole.start_us
        until_us = min(end_us, whole.end_us)
        before = money.share(charge.amount, start_us - whole.start_us, length_us)
        after = money.share(charge.amount, until_us - whole.start_us, length_us)
        shares.append(EXACT.subtract(after, before))
        start_us = until_us
    return money.total(shares)


def _precedence(profile: Profile) -> tuple[bool, int]:
    """Prices go before none. Of two, the older holds, so that no later one reprices its time."""
    return not profile.is_priced, profile.revision


class Tariff:
    """The TAF2 profiles of one counter, as they have followed one another."""

    def __init__(self, profiles: Iterable[Profile], zone: tzinfo, series: SeriesByName) -> None:
        self.profiles: Sequence[Profile] = sorted(profiles, key=_precedence)
        self._zone = zone
        self._series = series

    @classmethod
    def of_counter(
        cls,
        profiles: Iterable[Profile],
        meter: str,
        medium: Medium | None,
        code: str,
        zone: tzinfo,
        series: SeriesByName,
    ) -> "Tariff":
        """`profiles` are all of the meter's gateway, and `medium` is what the registry says."""
        own = [
            profile
            for profile in profiles
            if profile.taf == 2 and profile.selects(meter, medium) and profile.covers(code)
        ]
        return cls(own, zone, series)

    def profile_at(self, time_us: int) -> Profile | None:
        for profile in self.profiles:
            if profile.since_us <= time_us < profile.until_us:
                return profile
        return None

    def rate_at(self, time_us: int) -> Rate | None:
        """None where no profile is in force."""
        profile = self.profile_at(time_us)
        return None if profile is None else rate_at(profile, time_us, self._zone, self._series)

    def spans(self, start_us: int, end_us: int) -> Iterator[RateSpan]:
        """The rates from the quarter-hour that holds the start, up to the end."""
        current: RateSpan | None = None
        for quarter_us in range(start_us - start_us % QUARTER_US, end_us, QUARTER_US):
            rate = self.rate_at(quarter_us)
            if current is not None and current.rate == rate:
                current = RateSpan(current.start_us, quarter_us + QUARTER_US, rate)
                continue
            if current is not None:
                yield current
            current = RateSpan(quarter_us, quarter_us + QUARTER_US, rate)
        if current is not None:
            yield current

    def rate_over(self, start_us: int, end_us: int) -> Rate | None:
        """For use that is known only as a sum over this time. None if no profile touches it.

        Across a switch it is register 63. Across a change of price it has no price.
        """
        quarters = range(start_us - start_us % QUARTER_US, end_us, QUARTER_US)
        rates = set(map(self.rate_at, quarters))
        if len(rates) <= 1:
            return next(iter(rates), None)
        known = {rate._replace(price=None) for rate in rates if rate is not None}
        if len(known) == 1 and None not in rates:
            return known.pop()
        currencies = {rate.currency for rate in known}
        return Rate(UNASSIGNED, currency=currencies.pop() if len(currencies) == 1 else None)

    def standing_charge(self, start_us: int, end_us: int) -> Decimal | None:
        """One meter's share for this time. None if no profile then in force has such a charge."""
        lives = [at for each in self.profiles for at in (each.since_us, each.until_us)]
        cuts = sorted({start_us, end_us, *(at for at in lives if start_us < at < end_us)})
        shares = []
        for from_us, to_us in pairwise(cuts):
            profile = self.profile_at(from_us)
            if profile and profile.terms and profile.terms.standing_charge:
                shares.append(_charged(profile.terms.standing_charge, from_us, to_us, self._zone))
        return money.total(shares) if shares else None
