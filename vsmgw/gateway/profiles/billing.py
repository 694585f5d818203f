"""One meter's part of a result for billing (TAF1, 2, 6 and 7), from its quarter-hour values."""

from collections.abc import Callable, Mapping, Sequence
from datetime import tzinfo
from typing import NamedTuple

from msgspec.structs import replace

from vsmgw.metering import (
    boundaries,
    continuity,
    registers,
    series,
    swaps,
    tariffs,
)
from vsmgw.metering.continuity import CONTEXT_US
from vsmgw.metering.lines import lines_of
from vsmgw.metering.periods import DAY_US, QUARTER_US, Period
from vsmgw.metering.profiles import Profile
from vsmgw.metering.series import EXPORTED, IMPORTED, Point, QuarterValue
from vsmgw.metering.tariffs import Json
from vsmgw.metering.tenancies import Tenancy
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage.records import Records

_DAY_START_CODES = (IMPORTED, EXPORTED)
# A total lacks a register that a meter has sent within this time.
_REGISTERS_KNOWN_US = 42 * DAY_US
# How far before a period the start of a gap is looked for. Most are short.
_LOOK_BACKS_US = (0, 8 * QUARTER_US, 2 * DAY_US, 100 * DAY_US)


class MeterPart(NamedTuple):
    """What a result says of one meter. `weight` is how many values it rests on."""

    content: Json
    weight: int


class _Lines(NamedTuple):
    """Each counter's checked and chosen points in a period, after the last one before it."""

    by_code: dict[str, list[Point]]
    # How many usable points the result's own quarter-hours had before the check.
    weight: int
    # Whether any of the points that were looked at is late.
    has_late: bool


# Chooses the points that are near enough to their quarter-hour.
_Choice = Callable[[Mapping[str, Sequence[Point]]], dict[str, list[Point]]]


def _in_quarters(length_us: int) -> int:
    """Rounded up to whole quarter-hours."""
    return length_us + -length_us % QUARTER_US


def _weight(as_read: Mapping[str, Sequence[Point]], profile: Profile, period: Period) -> int:
    """The points up to the start have no weight, because a late reading may replace them."""
    reach_us = _in_quarters(profile.interpolation_us)
    first_us = profile.first_quarter_us(period) - reach_us
    last_us = period.end_us + reach_us
    usable = as_read if profile.interpolation_us else tariffs.punctual_or_late(as_read)
    weighty = {
        (code, point.quarter_us)
        for code, line in usable.items()
        for point in line
        if first_us <= point.quarter_us <= last_us
    }
    return len(weighty)


def _interpolating(limit_us: int) -> _Choice:
    return lambda lines: {
        code: boundaries.at_quarter_hours(line, limit_us) for code, line in lines.items()
    }


class Billing:
    """Fetches and checks a meter's lines, and applies a profile's rule to them."""

    def __init__(self, view: SiteView, records: Records, zone: tzinfo) -> None:
        self._view = view
        self._records = records
        self._zone = zone
        self._limits = view.site.config.gateway.power_limits

    async def part(self, profile: Profile, meter: str, period: Period) -> MeterPart:
        profile = await self._with_code_of(profile, meter, period)
        if profile.interpolation_us:
            part = await self._interpolated(profile, meter, period)
        else:
            part = await self._strict(profile, meter, period)
        swapped = swaps.between(self._swaps_of(meter), *period)
        if listed := swaps.described(swapped, profile.obis):
            part.content["swaps"] = listed
        return part

    async def day_starts(self, meter: str, midnights: Sequence[int], tenancy: Tenancy) -> Json:
        """TAF6."""
        values = await self._values(meter, _DAY_START_CODES, midnights)
        values = [value for value in values if tenancy.holds(value.time_us)]
        lines = lines_of(values, _DAY_START_CODES, swaps.times_us(self._swaps_of(meter)))
        readings = tariffs.readings_at(tariffs.punctual(lines), midnights)
        part: Json = {"meter": meter, "readings": readings}
        if tariffs.has_late(lines):
            with_late = tariffs.punctual_or_late(lines)
            part["late"] = {"readings": tariffs.readings_at(with_late, midnights)}
        return part

    async def _interpolated(self, profile: Profile, meter: str, period: Period) -> MeterPart:
        lines = await self._lines(profile, meter, period, _interpolating(profile.interpolation_us))
        return MeterPart(self._content(profile, period, lines.by_code), lines.weight)

    async def _strict(self, profile: Profile, meter: str, period: Period) -> MeterPart:
        """What punctual points give, and beside it what they give together with late ones."""
        lines = await self._lines(profile, meter, period, tariffs.punctual)
        content = self._content(profile, period, lines.by_code)
        if lines.has_late:
            with_late = await self._lines(profile, meter, period, tariffs.punctual_or_late)
            if tariffs.has_late(with_late.by_code):
                content["late"] = self._content(profile, period, with_late.by_code)
        return MeterPart(content, lines.weight)

    async def _values(
        self, meter: str, codes: Sequence[str], quarters: Sequence[int]
    ) -> list[QuarterValue]:
        """The values at these quarter-hours, and any earlier ones that it takes to read them."""
        values = await self._records.quarter_hour_values(meter, quarters)
        if series.are_derived(values, codes):
            # Only a longer look shows all of the meter's registers and channels.
            first_us = min(value.quarter_us for value in values)
            day_before = range(first_us - DAY_US, first_us, QUARTER_US)
            days_before = range(first_us - _REGISTERS_KNOWN_US, first_us - DAY_US, DAY_US)
            values += await self._records.quarter_hour_values(meter, [*days_before, *day_before])
        return values

    async def _lines(self, profile: Profile, meter: str, period: Period, choose: _Choice) -> _Lines:
        """A counter without a point at the period's start gets the last one before it."""
        for look_back_us in _LOOK_BACKS_US:
            since_us = max(profile.base_us, period.start_us - look_back_us)
            lines = await self._lines_since(since_us, profile, meter, period, choose)
            first_points = [line[0] for line in lines.by_code.values() if line]
            starts_late = any(point.quarter_us > period.start_us for point in first_points)
            if not starts_late or since_us == profile.base_us:
                break
        return lines

    async def _as_read(self, profile: Profile, meter: str, span: Period) -> dict[str, list[Point]]:
        """With the points around the span that those in it depend on."""
        margin_us = CONTEXT_US + _in_quarters(profile.interpolation_us)
        quarters = range(span.start_us - margin_us, span.end_us + margin_us + 1, QUARTER_US)
        values = await self._values(meter, profile.obis, quarters)
        swaps_us = swaps.times_us(self._swaps_of(meter))
        if not profile.interpolation_us:
            return lines_of(values, profile.obis, swaps_us)
        lead_ins = await self._records.lead_ins(meter, quarters)
        return boundaries.lines_as_read(values, lead_ins, profile.obis, swaps_us)

    async def _lines_since(
        self, since_us: int, profile: Profile, meter: str, period: Period, choose: _Choice
    ) -> _Lines:
        as_read = await self._as_read(profile, meter, Period(since_us, period.end_us))
        weight = _weight(as_read, profile, period)
        if profile.taf == 2:
            entered = self._swaps_of(meter)
            as_read = {
                code: swaps.joined(line, code, entered, self._limits)
                for code, line in as_read.items()
            }
        checked = {
            code: continuity.checked(line, self._limits.of_line(code, line))
            for code, line in as_read.items()
        }
        by_code = {}
        for code, line in choose(checked).items():
            before = [point for point in line if since_us <= point.quarter_us <= period.start_us]
            inside = [
                point for point in line if period.start_us < point.quarter_us <= period.end_us
            ]
            by_code[code] = before[-1:] + inside
        return _Lines(by_code, weight, tariffs.has_late(checked))

    async def _with_code_of(self, profile: Profile, meter: str, period: Period) -> Profile:
        """The profile with a stand-in for its code, if the meter sends only that."""
        if not profile.stand_ins:
            return profile
        quarters = range(period.start_us, period.end_us + 1, QUARTER_US)
        sent = series.codes_in(await self._records.quarter_hour_values(meter, quarters))
        for code in (*profile.obis, *profile.stand_ins):
            if series.codes_adding_up(sent, code):
                return replace(profile, obis=(code,))
        return profile

    def _swaps_of(self, meter: str) -> list[swaps.Swap]:
        known = self._view.registry.meters.get(meter)
        return known.swaps if known else []

    def _content(self, profile: Profile, period: Period, lines: dict[str, list[Point]]) -> Json:
        rule = self._registers if profile.taf == 2 else self._counters
        return rule(profile, period, lines)

    def _counters(self, profile: Profile, period: Period, lines: dict[str, list[Point]]) -> Json:
        """TAF1 has the counters at the period's end, and TAF7 those of each quarter-hour."""
        quarters = range(profile.first_quarter_us(period), period.end_us + 1, QUARTER_US)
        rule = tariffs.readings_with_quality if profile.interpolation_us else tariffs.readings_at
        content: Json = {"readings": rule(lines, quarters)}
        if gaps := tariffs.breaks(lines):
            content["gaps"] = gaps
        return content

    def _registers(self, profile: Profile, period: Period, lines: dict[str, list[Point]]) -> Json:
        """TAF2."""
        prices = self._view.prices.current() if profile.series_names else {}
        counters = {
            code: registers.of_line(line, profile, period, self._zone, prices)
            for code, line in lines.items()
        }
        return {"counters": counters}
