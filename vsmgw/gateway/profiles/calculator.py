"""Works out what a profile gives for one period, from the journal."""

import asyncio
import hmac
from collections.abc import AsyncIterator, Sequence
from datetime import timedelta
from hashlib import blake2b
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from vsmgw.gateway.profiles.billing import Billing, MeterPart
from vsmgw.gateway.profiles.gateway_configs import GatewayConfigs
from vsmgw.gateway.profiles.read_ahead import ReadAhead
from vsmgw.metering import periods, tariffs, tenancies
from vsmgw.metering.periods import Period
from vsmgw.metering.profiles import GatewayConfig, Profile
from vsmgw.metering.tariffs import Json
from vsmgw.metering.tenancies import ALL_TIME, Tenancy
from vsmgw.metering.times import MIN_US, format_time
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage.journal import Entry, Journal
from vsmgw.storage.records import Result

VERSION = 1
DAY_STARTS = 42
# Meters are acknowledged between two steps.
_STEP_READINGS = 100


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


def _alias(config: GatewayConfig, *parts: str | int) -> str:
    """A name that is always the same for these parts, and says nothing about them."""
    return hmac.digest(config.secret, repr(parts).encode(), "sha256").hex()[:32]


class Calculator:
    """Cuts a profile's time into periods, and puts each one's result together. Stores nothing."""

    def __init__(self, view: SiteView, journal: Journal, configs: GatewayConfigs) -> None:
        self._view = view
        self._journal = journal
        self._configs = configs
        self._zone = configs.zone
        self._billing = Billing(view, journal.records, configs.zone)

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

    def new_read_ahead(self) -> ReadAhead:
        return ReadAhead(self._journal)

    async def result(
        self, gateway: str, profile: Profile, period: Period, read_ahead: ReadAhead | None = None
    ) -> Calculation:
        config = self._configs.of(gateway)
        meters = profile.meters_among(self._view.registry.media_of(gateway))
        if profile.for_billing:
            # A gap is not followed into the time of the tenant before, whose energy it holds.
            tenant_since_us = self.billed_span(gateway, period.start_us).start_us
            profile = replace(profile, base_us=max(profile.base_us, tenant_since_us))
            parts = {meter: await self._billing.part(profile, meter, period) for meter in meters}
        else:
            pages = (read_ahead or self.new_read_ahead()).pages(gateway, period)
            parts = await self._samples(profile, meters, pages)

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
        meters = self._view.registry.meters_of(gateway)
        return [await self._billing.day_starts(meter, midnights, tenancy) for meter in meters]

    async def _samples(
        self, profile: Profile, meters: Sequence[str], pages: AsyncIterator[list[Entry]]
    ) -> dict[str, MeterPart]:
        """TAF9, TAF10 and TAF14, for the meters that have any sample."""
        samplers = {
            meter: tariffs.Sampler(profile.obis, profile.every_s, exact_times=not profile.pseudonym)
            for meter in meters
        }
        async for page in pages:
            for count, (_, meter, time_us, data) in enumerate(page, 1):
                if meter in samplers:
                    samplers[meter].add_body(time_us, data)
                if count % _STEP_READINGS == 0:
                    await asyncio.sleep(0)
        parts = {}
        for meter, sampler in samplers.items():
            if rows := sampler.readings():
                parts[meter] = MeterPart({"readings": rows}, len(rows))
        return parts
