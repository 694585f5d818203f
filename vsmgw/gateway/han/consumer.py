"""A household's own data. No route takes a gateway, so none can name another's."""

import asyncio
from datetime import date
from typing import Any

from aiohttp import web

from vsmgw.gateway.han import summaries
from vsmgw.gateway.han.access import Access, HanContext
from vsmgw.gateway.profiles import calculator as results
from vsmgw.metering import body, consumption, periods, series, spreadsheet
from vsmgw.metering.periods import QUARTER_US, SECOND_US
from vsmgw.metering.reading import Reading
from vsmgw.metering.times import format_time, now_us
from vsmgw.service import https

_CURVE_POINTS, _RECENT_READINGS = 180, 2000


class Consumer:
    def __init__(self, backstage: HanContext, access: Access) -> None:
        self._backstage, self._access = backstage, access
        self._view, self._journal, self._wan = backstage[:3]
        self._zone = self._wan.setups.zone

    def routes(self) -> list[web.RouteDef]:
        handlers = {
            "household": self._household,
            "readings": self._readings,
            "readings.csv": self._csv,
            "power": self._power,
            "consumption": self._consumption,
            "tariffs": self._tariffs,
            "day-starts": self._day_starts,
            "recipients": self._recipients,
            "log": self._log,
        }
        return [web.get(f"/api/{path}", handler) for path, handler in handlers.items()]

    async def _caller(self, request: web.Request, *parameters: str) -> str:
        gateway = await self._access.household(request)
        https.only(request, *parameters)
        return gateway

    def _meter(self, request: web.Request, gateway: str) -> str:
        """By default the first that is in use."""
        registry = self._view.registry
        own = sorted(registry.meters_of(gateway), key=lambda m: registry.meters[m].cert.revoked)
        if (meter := request.query.get("meter") or next(iter(own), "")) not in own:
            raise https.Refusal(404, "this household has no such meter")
        return meter

    async def _household(self, request: web.Request) -> web.Response:
        found = await summaries.gateway(self._backstage, await self._caller(request))
        return https.json_response(found)

    async def _readings(self, request: web.Request) -> web.Response:
        gateway, asked = await self._access.household(request), https.paging(request)
        after = (asked.from_us, "")
        if asked.after is not None:
            after = max(after, (asked.after[1], asked.after[0]))
        entries = await self._journal.history(gateway, after, asked.to_us, asked.limit + 1)
        return https.page_response(request, entries, asked.limit)

    async def _csv(self, request: web.Request) -> web.StreamResponse:
        gateway = await self._caller(request, "from", "to", "decimal_comma")
        asked = https.paging(request, ["decimal_comma"])
        german = request.query.get("decimal_comma", "").lower() in ("1", "true")
        response = web.StreamResponse(
            headers={
                "Content-Type": "text/csv; charset=utf-8",
                "Content-Disposition": f'attachment; filename="{gateway}.csv"',
                "Cache-Control": "no-store",
            }
        )
        await response.prepare(request)
        try:
            await response.write(spreadsheet.header(german=german))
            async for page in results.entries(self._journal, gateway, asked.from_us, asked.to_us):
                await response.write(spreadsheet.rows(page, german=german))
        except BaseException:
            # A download that was cut short must not look whole.
            if request.transport is not None:
                request.transport.abort()
            raise
        return response

    async def _recent(self, gateway: str, meter: str) -> list[tuple[int, bytes, Reading]]:
        """The last quarter-hour's plausible ones, or a shorter time's if they are very many."""
        now = now_us()
        for span_s in (900, 60, 5):
            after = (now - span_s * SECOND_US, "")
            found = await self._journal.history(gateway, after, now + QUARTER_US, _RECENT_READINGS)
            if len(found) < _RECENT_READINGS:
                break
        own = [(at, data, body.unpack(at, data)) for _, name, at, data in found if name == meter]
        return [each for each in own if each[2].status == "ok"]

    async def _power(self, request: web.Request) -> web.Response:
        gateway = await self._caller(request, "meter")
        meter = self._meter(request, gateway)
        curve = [
            {"time": format_time(time_us), "power_w": format(watts, "f")}
            for time_us, _, reading in await self._recent(gateway, meter)
            if (watts := series.power_w(reading.values)) is not None
        ]
        curve = curve[:: -1 - len(curve) // _CURVE_POINTS][::-1]
        latest = curve[-1] if curve else {"time": None, "power_w": None}
        return https.json_response({"meter": meter, **latest, "curve": curve})

    async def _consumption(self, request: web.Request) -> web.Response:
        gateway = await self._caller(request, "meter", "span", "date")
        meter, now = self._meter(request, gateway), now_us()
        if (span := request.query.get("span", "day")) not in consumption.BARS:
            raise https.Refusal(400, "span: one of day, month and year")
        try:
            text = request.query.get("date")
            day = date.fromisoformat(text) if text else periods.local_date(now, self._zone)
            if not 2000 <= day.year < 9999:
                raise ValueError
        except ValueError:
            raise https.Refusal(400, "date: not a day like 2026-01-14, from 2000 to 9998") from None
        edges = consumption.edges(span, day, self._zone)
        quarters = range(edges[0], min(edges[-1], now + QUARTER_US) + 1, QUARTER_US)
        marks = await self._journal.records.marks(meter, quarters)
        if edges[0] <= now < edges[-1]:
            # The latest reading ends the quarter-hour that is still running.
            end_us = now - now % QUARTER_US + QUARTER_US
            for time_us, data, _ in (await self._recent(gateway, meter))[-8:]:
                if time_us <= end_us and (counters := series.counters_of(data)):
                    marks.append(series.Mark(end_us, time_us, b"|".join(counters)))
        head = {"meter": meter, "span": span, "date": day.isoformat()}
        return https.json_response(head | await asyncio.to_thread(consumption.chart, marks, edges))

    async def _tariffs(self, request: web.Request) -> web.Response:
        """Of each TAF2 profile: the running period so far, and the one before."""
        gateway, now, found = await self._caller(request), now_us(), []
        setup, meters = self._wan.setups.of(gateway), self._view.registry.meters_of(gateway)
        for profile in (each for each in setup.profiles if each.taf == 2):
            time_us = min(now, profile.until_us - 1)
            for _ in range(1 if profile.replaced else 2):
                if span := profile.period_at(time_us, self._zone):
                    end_us = min(span[1], now - now % QUARTER_US)
                    result, _ = await self._wan.calculator.result(
                        gateway, meters, setup, profile, span[0], end_us
                    )
                    shown: dict[str, Any] = {
                        k: result[k] for k in ("profile", "from", "to", "meters")
                    }
                    found.append({**shown, "running": span[1] > now})
                    time_us = span[0] - 1
        return https.json_response({"tariffs": found})

    async def _day_starts(self, request: web.Request) -> web.Response:
        meters = self._view.registry.meters_of(await self._caller(request))
        return https.json_response(
            {"meters": await self._wan.calculator.day_starts(meters, now_us())}
        )

    async def _recipients(self, request: web.Request) -> web.Response:
        receipts = await self._wan.receipts.of(await self._caller(request))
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
        gateway = await self._caller(request, "after")
        return await summaries.log(self._backstage, request, gateway, "consumer")
