"""This month's and last month's use and cost of each of a household's counters."""

import asyncio
from collections.abc import Sequence
from typing import Any

from vsmgw.gateway.han.context import HanContext
from vsmgw.gateway.han.figures import Figures
from vsmgw.gateway.han.household import Household
from vsmgw.metering import continuity, periods, statement, swaps
from vsmgw.metering.consumption import MARGIN_US
from vsmgw.metering.lines import lines_of
from vsmgw.metering.periods import Period
from vsmgw.metering.pricing import Tariff
from vsmgw.metering.series import Point, QuarterValue
from vsmgw.metering.times import format_time, now_us

Json = dict[str, Any]


class Costs:
    """Works out statements from what one tenant may see."""

    def __init__(self, context: HanContext, household: Household) -> None:
        self._household = household
        self._registry = context.view.registry
        self._prices = context.view.prices.current()
        self._zone = context.wan.configs.zone
        self._limits = context.view.site.config.gateway.power_limits
        self._figures = Figures(household, self._limits)

    def _months(self) -> list[Period]:
        """The tenant's part of their latest month and the one before it, the latest first."""
        tenancy = self._household.tenancy
        latest = periods.around(self._household.latest_us(), "month", self._zone)
        before = periods.around(latest.start_us - 1, "month", self._zone)
        erased_us = self._registry.gateways[self._household.gateway].erased_before_us
        first_us = max(tenancy.from_us, erased_us or tenancy.from_us)
        parts = [
            Period(max(start_us, first_us), min(end_us, tenancy.to_us))
            for start_us, end_us in (latest, before)
        ]
        return [part for part in parts if part.start_us < min(part.end_us, now_us())]

    def _day_edges(self, months: Sequence[Period]) -> list[int]:
        edges = [months[-1].start_us]
        while edges[-1] < months[0].end_us:
            day = periods.around(edges[-1], "day", self._zone)
            edges.append(min(day.end_us, months[0].end_us))
        return edges

    async def counters(self) -> list[Json]:
        months = self._months()
        if not months:
            return []
        edges = self._day_edges(months)
        found = []
        for counter in await self._figures.counters():
            meter = counter["meter"]
            code = counter["obis"]
            values = await self._figures.values(meter, code, edges)
            line = await asyncio.to_thread(self._line, meter, code, values)
            statements = await asyncio.to_thread(self._statements, meter, code, line, months)
            unit = line[0].unit if line else counter["unit"]
            found.append({"meter": meter, "obis": code, "unit": unit, "months": statements})
        return found

    def _line(self, meter: str, code: str, values: Sequence[QuarterValue]) -> list[Point]:
        entered = self._household.swaps(meter)
        as_read = lines_of(values, [code], swaps.times_us(entered))[code]
        joined = swaps.joined(as_read, code, entered, self._limits)
        return continuity.checked(joined, self._limits.of_line(code, as_read))

    def _statements(
        self, meter: str, code: str, line: Sequence[Point], months: Sequence[Period]
    ) -> list[Json]:
        medium = self._registry.meters[meter].medium
        profiles = self._household.profiles()
        tariff = Tariff.of_counter(profiles, meter, medium, code, self._zone, self._prices)
        return [_statement(line, month, tariff) for month in months]


def _statement(line: Sequence[Point], month: Period, tariff: Tariff) -> Json:
    """A running month ends with the meter's latest value, unless the meter has gone silent."""
    now = now_us()
    end_us = min(month.end_us, now)
    is_running = month.end_us > now
    if is_running and line:
        latest_us = statement.sample_of(line[-1]).time_us
        if max(month.start_us, now - MARGIN_US) < latest_us < month.end_us:
            end_us = latest_us
    return {
        "from": format_time(month.start_us),
        "to": format_time(end_us),
        "running": is_running,
        **statement.of_period(line, Period(month.start_us, end_us), tariff),
    }
