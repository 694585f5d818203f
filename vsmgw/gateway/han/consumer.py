"""A tenant's own data. No route takes a gateway or a tenant, so none can name another's."""

from contextlib import suppress
from datetime import date
from typing import Any

from aiohttp import web

from vsmgw.gateway.han import summaries
from vsmgw.gateway.han.access import Access
from vsmgw.gateway.han.context import HanContext
from vsmgw.gateway.han.costs import Costs
from vsmgw.gateway.han.figures import Figures
from vsmgw.gateway.han.household import Household
from vsmgw.metering import consumption, obis, periods, spreadsheet
from vsmgw.metering.periods import QUARTER_US
from vsmgw.metering.profiles import Profile
from vsmgw.metering.times import format_time, now_us
from vsmgw.service import https


class Consumer:
    """The routes behind the household's page."""

    def __init__(self, context: HanContext, access: Access) -> None:
        self._context = context
        self._access = access
        self._view = context.view
        self._limits = context.view.site.config.gateway.power_limits
        self._zone = context.wan.configs.zone

    def routes(self) -> list[web.RouteDef]:
        handlers = {
            "household": self._household,
            "readings": self._readings,
            "readings.csv": self._csv,
            "power": self._power,
            "counters": self._counters,
            "consumption": self._consumption,
            "costs": self._costs,
            "tariffs": self._tariffs,
            "day-starts": self._day_starts,
            "recipients": self._recipients,
            "log": self._log,
        }
        return [web.get(f"/api/{path}", handler) for path, handler in handlers.items()]

    async def _caller(self, request: web.Request, *parameters: str) -> Household:
        """Any other query parameter than those named is refused."""
        household = await self._access.household(request)
        https.only(request, *parameters)
        return household

    def _meter(self, request: web.Request, household: Household) -> str:
        """The meter that was asked for, or else the first that is in use."""
        registry = self._view.registry
        own = household.meters()
        default = min(own, key=lambda meter: registry.meters[meter].cert.revoked, default="")
        meter = request.query.get("meter") or default
        if meter not in own:
            raise https.Refusal(404, "this household has no such meter")
        return meter

    async def _household(self, request: web.Request) -> web.Response:
        household = await self._caller(request)
        return https.json_response(await summaries.household(self._context, household))

    async def _readings(self, request: web.Request) -> web.Response:
        household = await self._access.household(request)
        asked = https.paging(request)
        after = (asked.from_us, "")
        if asked.after is not None:
            meter, time_us = asked.after
            after = max(after, (time_us, meter))
        entries = await household.history(after, asked.to_us, asked.limit + 1)
        return https.page_response(request, entries, asked.limit)

    async def _csv(self, request: web.Request) -> web.StreamResponse:
        household = await self._caller(request, "from", "to", "decimal_comma")
        asked = https.paging(request, ["decimal_comma"])
        german = request.query.get("decimal_comma", "").lower() in ("1", "true")
        response = web.StreamResponse(
            headers={
                "Content-Type": "text/csv; charset=utf-8",
                "Content-Disposition": f'attachment; filename="{household.gateway}.csv"',
                "Cache-Control": "no-store",
            }
        )
        await response.prepare(request)
        try:
            await response.write(spreadsheet.header(german=german))
            fractions = await _has_fractions(household, asked.from_us, asked.to_us)
            async for page in household.history_pages(asked.from_us, asked.to_us):
                # The login may have ended meanwhile.
                await self._access.household(request)
                await response.write(spreadsheet.rows(page, german=german, fractions=fractions))
        except BaseException:
            # A download that was cut short must not look whole.
            if request.transport is not None:
                request.transport.abort()
            raise
        return response

    async def _power(self, request: web.Request) -> web.Response:
        household = await self._caller(request, "meter")
        meter = self._meter(request, household)
        power = await Figures(household, self._limits).power(meter)
        return https.json_response({"meter": meter, **power})

    async def _counters(self, request: web.Request) -> web.Response:
        household = await self._caller(request)
        counters = await Figures(household, self._limits).counters()
        return https.json_response({"counters": counters})

    def _counter(self, request: web.Request) -> str | None:
        text = request.query.get("obis")
        if not text:
            return None
        with suppress(ValueError):
            if consumption.has_chart(code := obis.normalize(text)):
                return code
        raise https.Refusal(400, "obis: not a counter like 1-0:1.8.0 or 7-0:3.0.0")

    def _day(self, request: web.Request, now: int) -> date:
        text = request.query.get("date")
        with suppress(ValueError):
            day = date.fromisoformat(text) if text else periods.local_date(now, self._zone)
            if 2000 <= day.year < 9999:
                return day
        raise https.Refusal(400, "date: not a day like 2026-01-14, from 2000 to 9998")

    async def _consumption(self, request: web.Request) -> web.Response:
        household = await self._caller(request, "meter", "span", "date", "obis", "bars")
        meter = self._meter(request, household)
        span = request.query.get("span", "day")
        if span not in consumption.BARS:
            raise https.Refusal(400, "span: one of day, month and year")
        bars = request.query.get("bars", "fixed")
        if bars not in ("fixed", "fitted"):
            raise https.Refusal(400, "bars: one of fixed and fitted")
        day = self._day(request, household.latest_us())
        chart = await Figures(household, self._limits).chart(
            meter,
            consumption.edges(span, day, self._zone),
            self._counter(request),
            may_be_hourly=span == "day" and bars == "fitted",
        )
        return https.json_response({"meter": meter, "span": span, "date": day.isoformat(), **chart})

    async def _costs(self, request: web.Request) -> web.Response:
        household = await self._caller(request)
        counters = await Costs(self._context, household).counters()
        return https.json_response({"counters": counters})

    async def _tariffs(self, request: web.Request) -> web.Response:
        household = await self._caller(request)
        now = now_us()
        tariffs = []
        for profile in household.profiles():
            if profile.taf == 2:
                tariffs += await self._latest_periods(household, profile, now)
        return https.json_response({"tariffs": tariffs})

    async def _latest_periods(
        self, household: Household, profile: Profile, now: int
    ) -> list[dict[str, Any]]:
        """The running period so far and the one before it. A replaced profile has only its last."""
        shown = []
        last_quarter_us = now - now % QUARTER_US
        time_us = min(household.latest_us(), profile.until_us - 1)
        for _ in range(1 if profile.replaced else 2):
            period = household.period_at(profile, time_us)
            if period is None:
                break
            so_far = periods.Period(period.start_us, min(period.end_us, last_quarter_us))
            result = await household.result(profile, so_far)
            if result is None:
                break
            summary = {key: result[key] for key in ("profile", "from", "to", "meters")}
            shown.append({**summary, "running": period.end_us > now})
            time_us = period.start_us - 1
        return shown

    async def _day_starts(self, request: web.Request) -> web.Response:
        household = await self._caller(request)
        meters = await household.day_starts()
        return https.json_response({"meters": meters})

    async def _recipients(self, request: web.Request) -> web.Response:
        household = await self._caller(request)
        receipts = await household.receipts()
        deliveries = [
            {
                "recipient": each.recipient,
                "what": each.what,
                "first": format_time(each.first_us),
                "last": format_time(each.last_us),
                "count": each.count,
            }
            for each in sorted(receipts, key=lambda each: -each.last_us)
        ]
        return https.json_response({"deliveries": deliveries})

    async def _log(self, request: web.Request) -> web.Response:
        household = await self._caller(request, "after")
        lines = await household.log(https.number(request, "after"))
        return https.json_response({"lines": lines})


async def _has_fractions(household: Household, from_us: int, to_us: int) -> bool:
    async for page in household.history_pages(from_us, to_us):
        if any(map(spreadsheet.has_fraction, page)):
            return True
    return False
