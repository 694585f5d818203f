"""Works out what a profile gives for one period, from the journal."""

import hmac
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from hashlib import blake2b
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from vsmgw.gateway.history import history_pages
from vsmgw.gateway.profiles.gateway_configs import GatewayConfigs
from vsmgw.metering import (
    body,
    boundaries,
    continuity,
    periods,
    registers,
    series,
    swaps,
    tariffs,
    tenancies,
)
from vsmgw.metering.continuity import CONTEXT_US
from vsmgw.metering.periods import DAY_US, QUARTER_US, Period
from vsmgw.metering.profiles import GatewayConfig, Profile
from vsmgw.metering.series import EXPORTED, IMPORTED, Point, QuarterValue
from vsmgw.metering.tariffs import Json
from vsmgw.metering.tenancies import ALL_TIME, Tenancy
from vsmgw.metering.times import MIN_US, format_time
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage.journal import Journal
from vsmgw.storage.records import Result

VERSION = 1
DAY_STARTS = 42
_DAY_START_CODES = (IMPORTED, EXPORTED)
# A total lacks a register that a meter has sent within this time.
_REGISTERS_KNOWN_US = 42 * DAY_US
# How far before a period the start of a gap is looked for. Most are short.
_LOOK_BACKS_US = (0, 8 * QUARTER_US, 2 * DAY_US, 100 * DAY_US)


class Calculation(NamedTuple):
    """A result before it has a revision. `weight` is how many values it rests on."""

    content: Json
    weight: int

    def digest(self) -> bytes:
        """It is stored, so a change in the order of keys would revise every result."""
        return blake2b(msgspec.json.encode(self.content), digest_size=8).digest()

    def text(self, revision: int) -> str:
        head = {"id": self.content["id"], "revision": revision}
        return msgspec.json.encode(head | self.content).decode()


class _MeterPart(NamedTuple):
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


def _alias(config: GatewayConfig, *parts: str | int) -> str:
    """A name that is always the same for these parts, and says nothing about them."""
    return hmac.digest(config.secret, repr(parts).encode(), "sha256").hex()[:32]


class Calculator:
    """Fetches what a result rests on, and applies the tariff's rule. It stores nothing."""

    def __init__(self, view: SiteView, journal: Journal, configs: GatewayConfigs) -> None:
        self._view = view
        self._journal = journal
        self._configs = configs
        self._zone = configs.zone
        self._limits = view.site.config.gateway.power_limits

    def period_at(self, gateway: str, profile: Profile, time_us: int) -> Period | None:
        """A period is also cut at an erasure, and one for billing at each tenant change."""
        period = profile.period_at(time_us, self._zone)
        if period is None:
            return None
        kept_from_us = self.kept_from_us(gateway, profile)
        if time_us >= kept_from_us:
            period = Period(max(period.start_us, kept_from_us), period.end_us)
        else:
            period = Period(period.start_us, min(period.end_us, kept_from_us))
        if not profile.for_billing:
            return period
        billed = self.billed_span(gateway, time_us)
        return Period(max(period.start_us, billed.start_us), min(period.end_us, billed.end_us))

    def kept_from_us(self, gateway: str, profile: Profile) -> int:
        """A period that begins earlier has been erased, and gets no result."""
        erasure = self._view.registry.erasure_of(gateway)
        if erasure is None:
            return MIN_US
        return tenancies.cut_us(erasure.before_us) if profile.for_billing else erasure.before_us

    def billed_span(self, gateway: str, time_us: int) -> Period:
        """The time that is billed to the same tenant as this one."""
        known = self._view.registry.gateways.get(gateway)
        return tenancies.billed_span(known.tenant_changes_us if known else [], time_us)

    def _pseudonym_parts(self, gateway: str, profile: Profile, period: Period) -> list[str | int]:
        """Each tenant has their own pseudonyms.

        They begin once the change is entered, since a revision under a new one would link the two.
        """
        known = self._view.registry.gateways.get(gateway)
        later_tenancies = known.tenancies()[1:] if known else []
        begun = [
            each.number
            for each in later_tenancies
            if known and known.known_since_us(each) <= period.start_us
        ]
        return [profile.recipient, *begun[-1:]]

    async def result(self, gateway: str, profile: Profile, period: Period) -> Calculation:
        config = self._configs.of(gateway)
        meters = profile.meters_among(self._view.registry.media_of(gateway))
        if profile.for_billing:
            # A gap is not followed into the time of the tenant before, whose energy it holds.
            tenant_since_us = self.billed_span(gateway, period.start_us).start_us
            profile = replace(profile, base_us=max(profile.base_us, tenant_since_us))
            parts = {meter: await self._bill(profile, meter, period) for meter in meters}
        else:
            parts = await self._samples(gateway, profile, meters, period)

        reported = {
            meter: part for meter, part in parts.items() if part.weight or meter in profile.meters
        }
        if profile.pseudonym:
            named_by = self._pseudonym_parts(gateway, profile, period)
            sender = {"pseudonym": _alias(config, *named_by)}
            reported = {_alias(config, *named_by, meter): part for meter, part in reported.items()}
        else:
            sender = {"gateway": gateway, "profile": profile.name}
        content = {
            "version": VERSION,
            "id": _alias(config, profile.recipient, profile.key, period.start_us),
            **sender,
            "taf": profile.taf,
            "from": format_time(period.start_us),
            "to": format_time(period.end_us),
            "meters": [{"meter": name, **reported[name].content} for name in sorted(reported)],
        }
        return Calculation(content, sum(part.weight for part in parts.values()))

    async def remake_text(self, sent: Result) -> str | None:
        """The text of a result that was sent before. None if it would come out differently."""
        for profile in self._configs.of(sent.gateway).profiles:
            if profile.key != sent.profile:
                continue
            if period := self.period_at(sent.gateway, profile, sent.start_us):
                again = await self.result(sent.gateway, profile, period)
                return again.text(sent.revision) if again.digest() == sent.digest else None
        return None

    async def day_starts(
        self, gateway: str, now_us: int, tenancy: Tenancy = ALL_TIME
    ) -> list[Json]:
        """TAF6: each meter's counters at the start of the last 42 days."""
        today = periods.local_date(now_us, self._zone)
        days = [today - timedelta(days=back) for back in reversed(range(DAY_STARTS))]
        midnights = [periods.midnight(day, self._zone) for day in days]
        midnights = list(filter(tenancy.holds, midnights))
        found = []
        for meter in self._view.registry.meters_of(gateway):
            values = await self._values(meter, _DAY_START_CODES, midnights)
            values = [value for value in values if tenancy.holds(value.time_us)]
            lines = series.points(values, _DAY_START_CODES)
            readings = tariffs.readings_at(tariffs.punctual(lines), midnights)
            part: Json = {"meter": meter, "readings": readings}
            if tariffs.has_late(lines):
                with_late = tariffs.punctual_or_late(lines)
                part["late"] = {"readings": tariffs.readings_at(with_late, midnights)}
            found.append(part)
        return found

    async def _values(
        self, meter: str, codes: Sequence[str], quarters: Sequence[int]
    ) -> list[QuarterValue]:
        """The values at these quarter-hours, and any earlier ones that it takes to read them."""
        records = self._journal.records
        values = await records.quarter_hour_values(meter, quarters)
        if series.are_derived(values, codes):
            # Only a longer look shows all of the meter's registers and channels.
            first_us = min(value.quarter_us for value in values)
            day_before = range(first_us - DAY_US, first_us, QUARTER_US)
            days_before = range(first_us - _REGISTERS_KNOWN_US, first_us - DAY_US, DAY_US)
            values += await records.quarter_hour_values(meter, [*days_before, *day_before])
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
        if not profile.interpolation_us:
            return series.points(values, profile.obis)
        lead_ins = await self._journal.records.lead_ins(meter, quarters)
        return boundaries.lines_as_read(values, lead_ins, profile.obis)

    async def _lines_since(
        self, since_us: int, profile: Profile, meter: str, period: Period, choose: _Choice
    ) -> _Lines:
        as_read = await self._as_read(profile, meter, Period(since_us, period.end_us))
        weight = _weight(as_read, profile, period)
        if profile.taf == 2:
            entered = self._swaps_of(meter)
            as_read = {code: swaps.joined(line, code, entered) for code, line in as_read.items()}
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
        sent = series.codes_in(await self._journal.records.quarter_hour_values(meter, quarters))
        for code in (*profile.obis, *profile.stand_ins):
            if series.codes_adding_up(sent, code):
                return replace(profile, obis=(code,))
        return profile

    async def _bill(self, profile: Profile, meter: str, period: Period) -> _MeterPart:
        """What punctual points give, and beside it what they give together with late ones."""
        apply_rule = self._registers if profile.taf == 2 else self._counters
        profile = await self._with_code_of(profile, meter, period)
        if profile.interpolation_us:
            choose = _interpolating(profile.interpolation_us)
            lines = await self._lines(profile, meter, period, choose)
            return _MeterPart(apply_rule(profile, period, lines.by_code), lines.weight)
        lines = await self._lines(profile, meter, period, tariffs.punctual)
        content = apply_rule(profile, period, lines.by_code)
        if lines.has_late:
            with_late = await self._lines(profile, meter, period, tariffs.punctual_or_late)
            if tariffs.has_late(with_late.by_code):
                content["late"] = apply_rule(profile, period, with_late.by_code)
        swapped = swaps.between(self._swaps_of(meter), *period)
        if listed := swaps.described(swapped, profile.obis):
            content["swaps"] = listed
        return _MeterPart(content, lines.weight)

    def _swaps_of(self, meter: str) -> list[swaps.Swap]:
        known = self._view.registry.meters.get(meter)
        return known.swaps if known else []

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

    async def _samples(
        self, gateway: str, profile: Profile, meters: Sequence[str], period: Period
    ) -> dict[str, _MeterPart]:
        """TAF9, TAF10 and TAF14, for the meters that have any sample."""
        samplers = {
            meter: tariffs.Sampler(profile.obis, profile.every_s, exact_times=not profile.pseudonym)
            for meter in meters
        }
        async for page in history_pages(self._journal, gateway, *period):
            for _, meter, time_us, data in page:
                if meter in samplers:
                    samplers[meter].add(time_us, body.unpack(time_us, data))
        parts = {}
        for meter, sampler in samplers.items():
            if rows := sampler.readings():
                parts[meter] = _MeterPart({"readings": rows}, len(rows))
        return parts
