"""The figures of one meter that the household's page shows: power, counters and charts."""

import asyncio
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

from vsmgw.gateway.han import sub_meters
from vsmgw.gateway.han.household import Household
from vsmgw.metering import body, channels, consumption, media, series, swaps, totals
from vsmgw.metering.consumption import MARGIN_US
from vsmgw.metering.continuity import PowerLimits
from vsmgw.metering.periods import QUARTER_US, SECOND_US, TOLERANCE_US, quarter_of
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.series import QuarterValue
from vsmgw.metering.times import format_time, now_us

Json = dict[str, Any]
_T = TypeVar("_T")
_CURVE_POINTS = 180
_RECENT_READINGS = 2000
# Some readers send each value as a reading of its own, so the latest counters take several.
_LATEST_READINGS = 8


class _Recent(NamedTuple):
    meter: str
    time_us: int
    data: bytes


def _thinned(points: Sequence[_T]) -> list[_T]:
    """From the end, so that the latest point stays."""
    step = 1 + len(points) // _CURVE_POINTS
    return list(reversed(points[::-step]))


def _unpacked(recent: Sequence[_Recent], meter: str) -> list[Reading]:
    return [body.unpack(each.time_us, each.data) for each in recent if each.meter == meter]


def _point(item: Value) -> Json:
    return {"time": format_time(item.time_us or 0), "value": format(item.value, "f")}


class Figures:
    """Works out figures from what one tenant may see."""

    def __init__(self, household: Household, limits: PowerLimits) -> None:
        self._household = household
        self._limits = limits

    async def _recent(self) -> list[_Recent]:
        """The last quarter-hour's readings, or a shorter time's if they are very many."""
        now = now_us()
        for span_s in (900, 60, 5):
            after = (now - span_s * SECOND_US, "")
            entries = await self._household.history(after, now + QUARTER_US, _RECENT_READINGS)
            if len(entries) < _RECENT_READINGS:
                break
        return [_Recent(meter, time_us, data) for _, meter, time_us, data in entries]

    async def power(self, meter: str) -> Json:
        readings = _unpacked(await self._recent(), meter)
        channel = channels.stand_in({code for each in readings for code in each.values})
        curve = []
        for reading in readings:
            power_w = series.power_w(channels.with_channel_zero(reading.values, channel))
            if power_w is not None and reading.plausible_values():
                time = format_time(reading.time_us or 0)
                curve.append({"time": time, "power_w": format(power_w, "f")})
        curve = _thinned(curve)
        latest = curve[-1] if curve else {"time": None, "power_w": None}
        return {**latest, "curve": curve}

    async def counters(self) -> list[Json]:
        """The latest value of each meter's main counters, however long ago it last sent."""
        recent = await self._recent()
        curve_from_us = now_us() - QUARTER_US
        found = []
        for meter in self._household.meters():
            stored = await self._last_quarter_values(meter)
            latest = await self._latest(meter, stored, recent)
            readings = [body.unpack(each.time_us, each.body) for each in stored]
            readings += _unpacked(latest, meter)
            readings.sort(key=lambda reading: reading.time_us or 0)
            for total in totals.totals_of(self._of_latest_device(meter, readings)):
                curve = [each for each in total.values if (each.time_us or 0) >= curve_from_us]
                found.append(
                    {
                        "meter": meter,
                        "obis": total.code,
                        "medium": total.medium.value,
                        "unit": total.values[-1].unit,
                        **_point(total.values[-1]),
                        "has_chart": consumption.has_chart(total.code),
                        "curve": [_point(each) for each in _thinned(curve)],
                    }
                )
        return found

    def _of_latest_device(self, meter: str, readings: list[Reading]) -> list[Reading]:
        """The one before a swap may have had other codes, and no serial number to tell it by."""
        for swap_us in swaps.times_us(self._household.swaps(meter)):
            readings = [each for each in readings if (each.time_us or 0) >= swap_us] or readings
        return readings

    async def _latest(
        self, meter: str, stored: Sequence[QuarterValue], recent: Sequence[_Recent]
    ) -> list[_Recent]:
        """A meter's recent readings, and those since its last quarter-hour value if that is older.

        That value is only the first of its quarter-hour, and the meter may have been silent since.
        """
        own = [each for each in recent if each.meter == meter]
        last_us = max((value.quarter_us for value in stored), default=None)
        if last_us is None or (own and quarter_of(own[-1].time_us) == last_us):
            return own
        to_us = last_us + QUARTER_US
        if own:
            to_us = min(to_us, own[0].time_us)
        earlier = []
        async for page in self._household.history_pages(last_us - TOLERANCE_US, to_us):
            earlier += [
                _Recent(name, at_us, data) for _, name, at_us, data in page if name == meter
            ]
        return earlier + own

    async def _last_quarter_values(self, meter: str) -> list[QuarterValue]:
        """Those of the day before it was last heard, or else before the tenancy's end."""
        seen_us = self._household.last_seen_us(meter) or self._household.latest_us()
        values = await self._day_of_values(meter, seen_us)
        if not values and (read_us := self._household.latest_counter_us(meter)):
            # What it last sent was a backlog, or was flagged.
            values = await self._day_of_values(meter, read_us)
        return values

    async def _day_of_values(self, meter: str, until_us: int) -> list[QuarterValue]:
        last_us = quarter_of(until_us) + QUARTER_US
        quarters = range(last_us - MARGIN_US, last_us + 1, QUARTER_US)
        values = await self._household.quarter_hour_values(meter, quarters)
        return [each for each in values if not each.is_restart]

    async def chart(
        self, meter: str, edges: list[int], code: str | None, *, may_be_hourly: bool
    ) -> Json:
        """Without a code, it is that of the meter's first main counter."""
        if may_be_hourly and code and media.is_sub_meter(code):
            edges = consumption.hourly(edges)
            may_be_hourly = False
        values = await self.values(meter, code, edges)
        code = code or next(iter(totals.main_codes(series.codes_in(values))), series.IMPORTED)
        if may_be_hourly and not consumption.suits_quarter_hours(values, code):
            edges = consumption.hourly(edges)
        entered = self._household.swaps(meter)
        tenancy = self._household.tenancy
        return await asyncio.to_thread(
            consumption.chart, values, edges, self._limits, code, entered, tenancy, now_us()
        )

    async def values(self, meter: str, code: str | None, edges: list[int]) -> list[QuarterValue]:
        """All that it takes to know the use between these edges, up to the latest reading."""
        if code and media.is_sub_meter(code):
            return await self._sub_meter_values(meter, code, edges)
        last_us = min(edges[-1] + MARGIN_US, now_us() + QUARTER_US)
        quarters = range(quarter_of(edges[0]) - MARGIN_US, last_us + 1, QUARTER_US)
        values = await self._household.values_for_use(meter, quarters)
        if values and edges[0] <= max(value.quarter_us for value in values) < edges[-1]:
            values += await self._unfinished_quarter(meter, values)
        return values

    async def _sub_meter_values(
        self, meter: str, code: str, edges: list[int]
    ) -> list[QuarterValue]:
        values = await sub_meters.values_near(self._household, meter, code, edges)
        stored = await self._last_quarter_values(meter)
        latest = await self._latest(meter, stored, await self._recent())
        newest = sub_meters.values_in(_unpacked(latest[-_LATEST_READINGS:], meter), code)
        return values + [value for value in newest[-1:] if edges[0] <= value.time_us < edges[-1]]

    async def _unfinished_quarter(
        self, meter: str, stored: Sequence[QuarterValue]
    ) -> list[QuarterValue]:
        """The latest readings stand in for the end of the last quarter-hour that has any."""
        known_us = max((value.time_us for value in stored), default=0)
        latest = await self._latest(meter, stored, await self._recent())
        values: list[QuarterValue] = []
        for _, time_us, data in reversed(latest):
            if len(values) == _LATEST_READINGS:
                break
            counters = series.counters_of(data)
            if counters and time_us > known_us:
                end_us = quarter_of(time_us) + QUARTER_US
                values.append(QuarterValue(end_us, time_us, b"|".join(counters)))
        return values
