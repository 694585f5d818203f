"""A household's prices, for its page and for the devices that go by them."""

from datetime import timedelta

from aiohttp import web

from vsmgw.gateway.han.access import Access
from vsmgw.gateway.han.context import HanContext
from vsmgw.gateway.han.household import Household
from vsmgw.metering import media, money, periods, series
from vsmgw.metering.media import Medium
from vsmgw.metering.periods import DAY_US, QUARTER_US, Period
from vsmgw.metering.pricing import RateSpan, Tariff
from vsmgw.metering.profiles import Profile
from vsmgw.metering.tariffs import Json
from vsmgw.metering.times import format_time, now_us, parse_time
from vsmgw.service import https

MAX_DAYS = 35
# The registry may not say what a meter measures. What it has sent in this time then tells.
_LATELY_US = 2 * DAY_US
_YEARS = Period(parse_time("2000-01-01"), parse_time("9000-01-01"))


def _shown(span: RateSpan, tariff: Tariff) -> Json:
    rate = span.rate
    profile = tariff.profile_at(span.start_us)
    assert rate is not None
    assert profile is not None
    charge = profile.terms.standing_charge if profile.terms else None
    return {
        "from": format_time(span.start_us),
        "to": format_time(span.end_us),
        "register": rate.register,
        "name": rate.name,
        "price": None if rate.price is None else money.text(rate.price),
        "currency": rate.currency,
        "per": rate.per if rate.currency else None,
        "kwh_per_m3": None if rate.kwh_per_m3 is None else money.text(rate.kwh_per_m3),
        "standing_charge": charge and {"amount": money.text(charge.amount), "per": charge.per},
    }


async def _measures(
    household: Household, meter: str, medium: Medium | None, profile: Profile
) -> bool:
    """Whether the profile's counter is one that this meter can have."""
    billed = media.medium_of(profile.obis[0], None, {})
    if profile.named_meter or (medium is not None and billed is medium):
        return True
    last_us = periods.quarter_of(household.latest_us())
    lately = range(last_us - _LATELY_US, last_us + 1, QUARTER_US)
    values = await household.quarter_hour_values(meter, lately)
    sent = {media.medium_of(code, None, {}) for code in series.codes_in(values)}
    return billed in (sent or {medium or Medium.ELECTRICITY})


class Prices:
    """The route that lists each counter's registers and prices over time."""

    def __init__(self, context: HanContext, access: Access) -> None:
        self._access = access
        self._view = context.view
        self._configs = context.wan.configs

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/prices", self._prices)]

    def _asked(self, request: web.Request) -> Period:
        """By default, today and tomorrow."""
        https.only(request, "from", "to")
        given = https.paging(request)
        zone = self._configs.zone
        start_us = periods.around(now_us(), "day", zone).start_us
        if request.query.get("from"):
            start_us = given.from_us
        if not _YEARS.start_us <= start_us < _YEARS.end_us:
            raise https.Refusal(400, "from: not a time from 2000 to 8999")
        end_us = periods.midnight(periods.local_date(start_us, zone) + timedelta(days=2), zone)
        if request.query.get("to"):
            end_us = given.to_us
        if not 0 < end_us - start_us <= MAX_DAYS * DAY_US:
            raise https.Refusal(400, f"to: must be later than from, by at most {MAX_DAYS} days")
        return Period(start_us, end_us)

    async def _tariffs(self, household: Household) -> dict[tuple[str, str], Tariff]:
        """By meter and code."""
        profiles = [each for each in household.profiles() if each.taf == 2]
        prices = self._view.prices.current()
        registry = self._view.registry
        found = {}
        for meter, medium in registry.media_of(household.gateway).items():
            if registry.meters[meter].cert.revoked:
                continue
            codes = [
                code
                for profile in profiles
                if profile.selects(meter, medium)
                and await _measures(household, meter, medium, profile)
                for code in profile.obis
            ]
            for code in codes:
                found[meter, code] = Tariff.of_counter(
                    profiles, meter, medium, code, self._configs.zone, prices
                )
        return found

    async def _prices(self, request: web.Request) -> web.Response:
        household = await self._access.household_or_device(request)
        tenancy = household.tenancy
        asked = self._asked(request)
        start_us = max(asked.start_us, tenancy.from_us)
        end_us = min(asked.end_us, tenancy.to_us)
        shown = []
        tariffs = await self._tariffs(household) if start_us < end_us else {}
        for (meter, code), tariff in tariffs.items():
            spans = [span for span in tariff.spans(start_us, end_us) if span.rate]
            if spans:
                prices = [_shown(span, tariff) for span in spans]
                shown.append({"meter": meter, "obis": code, "prices": prices})
        return https.json_response({"tariffs": shown})
