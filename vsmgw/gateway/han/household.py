"""One tenant's view of a gateway's data.

A consumer's route reads stored data only through the `Household` that `Access` returns. Whatever
times it asks for, it gets nothing from outside the caller's tenancy.
"""

from collections.abc import AsyncIterator, Sequence

from vsmgw.gateway.han.context import HanContext
from vsmgw.gateway.history import history_pages
from vsmgw.metering import body, serials, tenancies
from vsmgw.metering.logbook import KEPT_LINES, Line
from vsmgw.metering.periods import Period
from vsmgw.metering.profiles import Profile
from vsmgw.metering.serials import WRONG_SERIAL
from vsmgw.metering.series import QuarterValue
from vsmgw.metering.swaps import Swap
from vsmgw.metering.tariffs import Json
from vsmgw.metering.tenancies import Tenancy
from vsmgw.metering.times import now_us, parse_time
from vsmgw.storage.journal import Entry
from vsmgw.storage.records import Receipt

# With these, a reading's time does not say whose it is.
_UNDATED = ("clock_unset", "clock_ahead", "clock_doubtful")
# Until a change is entered, these are about the tenant before.
_PERSONAL_EVENTS = ("logged in", "result revised")


class Household:
    """Reads what one tenant may see of a gateway."""

    def __init__(self, context: HanContext, gateway: str, tenant: int) -> None:
        self.gateway = gateway
        self._tenant = tenant
        self._context = context
        self._view = context.view
        self._journal = context.journal

    @property
    def tenancy(self) -> Tenancy:
        """As the registry has it now, since it may end during a long download."""
        return self._view.registry.gateways[self.gateway].tenancies()[self._tenant - 1]

    @property
    def lives_here(self) -> bool:
        """Whether what is true now, such as a device's setting, is this tenant's to see."""
        return self.tenancy.holds(now_us())

    def latest_us(self) -> int:
        """Now, or the last instant of a tenancy that has ended."""
        return min(now_us(), self.tenancy.to_us - 1)

    def meters(self) -> list[str]:
        return self._view.registry.meters_of(self.gateway)

    def swaps(self, meter: str) -> list[Swap]:
        """For working out use. Their values may be another tenant's, and are not to be shown."""
        return self._view.registry.meters[meter].swaps

    def last_seen_us(self, meter: str) -> int | None:
        """None unless that was in the tenancy."""
        seen_us = self._context.meters.last_seen_us(meter)
        return seen_us if seen_us and self.tenancy.holds(seen_us) else None

    def latest_counter_us(self, meter: str) -> int | None:
        """None unless that was in the tenancy."""
        time_us = self._context.meters.latest_counter_us(meter)
        return time_us if time_us and self.tenancy.holds(time_us) else None

    async def history(self, after: tuple[int, str], before_us: int, limit: int) -> list[Entry]:
        """As `Journal.history`."""
        found: list[Entry] = []
        while len(found) < limit:
            tenancy = self.tenancy
            after = max(after, (tenancy.from_us, ""))
            before_us = min(before_us, tenancy.to_us)
            page = await self._journal.history(self.gateway, after, before_us, limit)
            found += self._own(page)
            if len(page) < limit:
                break
            _, meter, time_us, _ = page[-1]
            after = (time_us, meter)
        return found[:limit]

    async def history_pages(self, from_us: int, to_us: int) -> AsyncIterator[list[Entry]]:
        """The readings from one time until before another, in the order of (time, meter)."""
        tenancy = self.tenancy
        from_us = max(from_us, tenancy.from_us)
        to_us = min(to_us, tenancy.to_us)
        async for page in history_pages(self._journal, self.gateway, from_us, to_us):
            yield self._own(page)

    def _own(self, page: list[Entry]) -> list[Entry]:
        page = [entry for entry in page if self._is_from_own_device(entry)]
        tenancy = self.tenancy
        if tenancy.is_all_time:
            return page
        return [own for entry in page if (own := _own_part(entry, tenancy))]

    def _is_from_own_device(self, entry: Entry) -> bool:
        """With crossed reading heads, a meter's readings are the neighbour's."""
        _, name, time_us, data = entry
        meter = self._view.registry.meters.get(name)
        expected = meter and serials.expected_at(meter.serial, meter.swaps, time_us)
        if expected:
            seen = body.serial_of(data)
            return not seen or serials.same(expected, seen)
        # Clearing the expected serial does not say whose the flagged readings were.
        return not body.has_status(data) or body.unpack(time_us, data).status != WRONG_SERIAL

    async def quarter_hour_values(self, meter: str, quarters: Sequence[int]) -> list[QuarterValue]:
        """Those that were read in the tenancy."""
        values = await self._journal.records.quarter_hour_values(meter, quarters)
        tenancy = self.tenancy
        return [value for value in values if tenancy.holds(value.time_us)]

    async def values_for_use(self, meter: str, quarters: Sequence[int]) -> list[QuarterValue]:
        """Also those of the handover. Only their differences are to be shown."""
        values = await self._journal.records.quarter_hour_values(meter, quarters)
        tenancy = self.tenancy
        return [each for each in values if tenancy.holds(each.time_us) or tenancy.is_handover(each)]

    def profiles(self) -> list[Profile]:
        """Those that were in force at some time of the tenancy."""
        tenancy = self.tenancy
        return [
            profile
            for profile in self._context.wan.configs.of(self.gateway).profiles
            if profile.since_us < tenancy.to_us and tenancy.from_us < profile.until_us
        ]

    def period_at(self, profile: Profile, time_us: int) -> Period | None:
        """The tenant's part of a billing profile's period. None if the time is not theirs."""
        tenancy = self.tenancy
        if not tenancy.holds(time_us) or time_us < tenancies.cut_us(tenancy.from_us):
            return None
        period = self._context.wan.calculator.period_at(self.gateway, profile, time_us)
        return period and tenancy.whole_quarters(period)

    async def result(self, profile: Profile, period: Period) -> Json | None:
        """What a billing profile gives for the tenant's part of a period, if they have one."""
        own = self.tenancy.whole_quarters(period)
        if own is None:
            return None
        calculation = await self._context.wan.calculator.result(self.gateway, profile, own)
        return calculation.content

    async def day_starts(self) -> list[Json]:
        calculator = self._context.wan.calculator
        return await calculator.day_starts(self.gateway, self.latest_us(), self.tenancy)

    async def receipts(self) -> list[Receipt]:
        """One that counts deliveries from both sides of a change is neither tenant's."""
        receipts = await self._context.wan.receipts.of(self.gateway)
        tenancy = self.tenancy
        return [
            each
            for each in receipts
            if tenancy.holds(each.first_us) and tenancy.holds(each.last_us)
        ]

    async def log(self, after: int) -> list[Line]:
        """The consumer log's lines with a higher number."""
        lines = await self._journal.records.log(self.gateway, "consumer", after, KEPT_LINES)
        tenancy = self.tenancy
        known_us = self._view.registry.gateways[self.gateway].known_since_us(tenancy)
        own = []
        for line in lines:
            time_us = parse_time(line.time)
            is_predecessors = line.event in _PERSONAL_EVENTS and time_us < known_us
            if tenancy.holds(time_us) and not is_predecessors:
                own.append(line)
        return own


def _own_part(entry: Entry, tenancy: Tenancy) -> Entry | None:
    """A reading may carry values with an earlier time of their own, such as last month's peak."""
    gateway, meter, time_us, data = entry
    if not tenancy.holds(time_us):
        return None
    if not body.has_extras(data):
        return entry
    reading = body.unpack(time_us, data)
    if reading.status in _UNDATED:
        return None
    own = {
        code: item
        for code, item in reading.values.items()
        if item.time_us is None or tenancy.holds(item.time_us)
    }
    if len(own) == len(reading.values):
        return entry
    reading.values = own
    return (gateway, meter, time_us, body.pack(reading)) if own else None
