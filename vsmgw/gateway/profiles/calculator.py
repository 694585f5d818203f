"""Works out what a profile gives for one period, from the journal."""

import hmac
from collections.abc import Sequence
from datetime import timedelta
from hashlib import blake2b
from typing import NamedTuple

import msgspec

from vsmgw.gateway.history import history_pages
from vsmgw.gateway.profiles.gateway_configs import GatewayConfigs
from vsmgw.metering import body, periods, series, tariffs
from vsmgw.metering.periods import DAY_US, QUARTER_US, Period
from vsmgw.metering.profiles import GatewayConfig, Profile
from vsmgw.metering.series import EXPORTED, IMPORTED, Point
from vsmgw.metering.tariffs import Json
from vsmgw.metering.times import format_time
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage.journal import Journal
from vsmgw.storage.records import Result

VERSION = 1
DAY_STARTS = 42
# How far before a TAF2 period the start of a gap is looked for.
_LOOK_BACK_US = 100 * DAY_US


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

    async def result(self, gateway: str, profile: Profile, period: Period) -> Calculation:
        config = self._configs.of(gateway)
        meters = profile.meters if profile.named_meter else self._view.registry.meters_of(gateway)
        if profile.taf == 2:
            parts = {meter: await self._registers(profile, meter, period) for meter in meters}
        elif profile.for_billing:
            parts = {meter: await self._counters(profile, meter, period) for meter in meters}
        else:
            parts = await self._samples(gateway, profile, meters, period)

        reported = {
            meter: part for meter, part in parts.items() if part.weight or meter in profile.meters
        }
        if profile.pseudonym:
            sender = {"pseudonym": _alias(config, profile.recipient)}
            reported = {
                _alias(config, profile.recipient, meter): part for meter, part in reported.items()
            }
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
            if period := profile.period_at(sent.start_us, self._zone):
                again = await self.result(sent.gateway, profile, period)
                return again.text(sent.revision) if again.digest() == sent.digest else None
        return None

    async def day_starts(self, gateway: str, now_us: int) -> list[Json]:
        """TAF6: each meter's counters at the start of the last 42 days."""
        today = periods.local_date(now_us, self._zone)
        days = [today - timedelta(days=back) for back in reversed(range(DAY_STARTS))]
        midnights = [periods.midnight(day, self._zone) for day in days]
        found = []
        for meter in self._view.registry.meters_of(gateway):
            lines = await self._lines(meter, (IMPORTED, EXPORTED), midnights)
            found.append({"meter": meter, "readings": tariffs.readings_at(lines, midnights)})
        return found

    async def _lines(
        self, meter: str, codes: Sequence[str], quarters: Sequence[int]
    ) -> dict[str, list[Point]]:
        """Each counter's punctual points at these quarter-hours."""
        records = self._journal.records
        values = await records.quarter_hour_values(meter, quarters)
        if not series.are_sums(values, codes):
            return tariffs.punctual(values, codes)
        # Only a longer look shows whether a sum has all of the meter's registers.
        first_us = values[0].quarter_us
        day_before = await records.quarter_hour_values(
            meter, range(first_us - DAY_US, first_us, QUARTER_US)
        )
        wanted = set(quarters)
        return {
            code: [point for point in line if point.quarter_us in wanted]
            for code, line in tariffs.punctual(values + day_before, codes).items()
        }

    async def _counters(self, profile: Profile, meter: str, period: Period) -> _MeterPart:
        """TAF1 has the counters at the period's end, and TAF7 those of each quarter-hour."""
        quarters = range(profile.first_quarter_us(period), period.end_us + 1, QUARTER_US)
        lines = await self._lines(meter, profile.obis, quarters)
        weight = sum(len(line) for line in lines.values())
        return _MeterPart({"readings": tariffs.readings_at(lines, quarters)}, weight)

    async def _registers(self, profile: Profile, meter: str, period: Period) -> _MeterPart:
        """TAF2. A counter without a point at the period's start gets the last one before it."""
        start_us, end_us = period
        lines = await self._lines(meter, profile.obis, range(start_us, end_us + 1, QUARTER_US))
        # The points up to the start have no weight, because a late reading may replace them.
        inside = [point for line in lines.values() for point in line if point.quarter_us > start_us]
        late = [code for code, line in lines.items() if line and line[0].quarter_us > start_us]
        if late:
            earliest_us = max(profile.base_us, start_us - _LOOK_BACK_US)
            before = range(earliest_us, start_us, QUARTER_US)
            earlier_lines = await self._lines(meter, profile.obis, before)
            for code in late:
                lines[code] = earlier_lines[code][-1:] + lines[code]
        counters = {
            code: tariffs.registers(line, profile.week, *period, self._zone, profile.since_us)
            for code, line in lines.items()
        }
        return _MeterPart({"counters": counters}, len(inside))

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
