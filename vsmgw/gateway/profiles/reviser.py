"""Works out issued results again: after late readings or prices, a swap or a tenant change."""

import asyncio
import random
from collections.abc import Iterator

from msgspec.structs import replace

from vsmgw.gateway.profiles.agenda import Agenda
from vsmgw.gateway.profiles.calculator import Calculator
from vsmgw.gateway.profiles.entered import Entered, EnteredChanges
from vsmgw.gateway.profiles.gateway_configs import GatewayConfigs
from vsmgw.gateway.profiles.issuer import Issuer, due_us
from vsmgw.gateway.profiles.price_watch import PriceChanges
from vsmgw.metering.logbook import Note
from vsmgw.metering.periods import QUARTER_US, Period
from vsmgw.metering.profiles import Profile
from vsmgw.metering.times import format_time
from vsmgw.service import logs
from vsmgw.service.clock import Clock
from vsmgw.storage.records import Records, Result

_DIRTY_PERIODS_AT_ONCE = 5000
# Meters are acknowledged between two steps.
_STEP_GATEWAYS = 250
_RANDOM = random.SystemRandom()


def _with_later_quarters(minutes_us: set[int], limit_us: int, pointer_us: int) -> set[int]:
    """A reading may be the last before each quarter-hour within the limit.

    The intake notes those before it as dirty periods, since it knows how few of them are affected.
    """
    found = set(minutes_us)
    for quarter_us in {minute_us - minute_us % QUARTER_US for minute_us in minutes_us}:
        last_us = min(quarter_us + QUARTER_US + limit_us, pointer_us)
        found.update(range(quarter_us + QUARTER_US, last_us + 1, QUARTER_US))
    return found


class Reviser:
    """Finds the results that may be out of date, and are not final yet.

    `keep_us` is how long the values that results rest on are kept.
    """

    def __init__(
        self,
        records: Records,
        configs: GatewayConfigs,
        calculator: Calculator,
        agenda: Agenda,
        issuer: Issuer,
        keep_us: int,
        clock: Clock,
    ) -> None:
        self._records = records
        self._configs = configs
        self._calculator = calculator
        self._agenda = agenda
        self._issuer = issuer
        self._keep_us = keep_us
        self._clock = clock

    async def revise_entered(self, changes: EnteredChanges) -> None:
        for entered in await changes.pending():
            # A revision's number follows the last one that is stored.
            await self._issuer.store()
            for profile in self._configs.of(entered.gateway).profiles:
                if profile.for_billing:
                    await self._revise_since(entered, profile)
            entered.finish(self._issuer.unstored)
            await self._issuer.store()
            # A running period may end sooner now.
            self._agenda.plan_now(entered.gateway)

    async def _revise_since(self, entered: Entered, profile: Profile) -> None:
        """A result that reaches across a new cut is shortened, and the rest gets its own.

        The rest is never issued beside a result that is too old to be shortened.
        """
        gateway = entered.gateway
        kept_from_us = self._calculator.kept_from_us(gateway, profile)
        time_us = max(entered.from_us, profile.since_us, kept_from_us)
        follows_shortened = False
        while time_us < self._issuer.pointer_us(gateway, profile):
            period = self._calculator.period_at(gateway, profile, time_us)
            uncut = profile.period_at(time_us, self._configs.zone)
            if period is None or uncut is None:
                break
            last = await self._issuer.last_result(gateway, profile, period)
            is_rest = last is None and follows_shortened
            is_open = is_rest or not await self._is_final(gateway, profile, period, last)
            is_shortened = period.end_us < uncut.end_us
            if is_open:
                # A shortened result rests on fewer values than before, and has lost none.
                before = replace(last, weight=0) if last and is_shortened else last
                await self._issuer.issue_if_changed(gateway, profile, period, before)
            elif time_us == entered.from_us:
                detail = f"{profile.name} from {format_time(period.start_us)}: it is too old"
                logs.warning("result not revised", gateway=gateway, detail=detail)
                entered.notes.append(Note(gateway, "calibration", "result not revised", detail))
            follows_shortened = is_open and is_shortened
            time_us = period.end_us

    async def revise_dirty(self, changes: EnteredChanges) -> None:
        """A month's backlog takes minutes, so what an operator enters meanwhile goes first."""
        while dirty := await self._records.dirty_periods(_DIRTY_PERIODS_AT_ONCE):
            minutes_by_gateway: dict[str, set[int]] = {}
            for each in dirty:
                minutes_by_gateway.setdefault(each.gateway, set()).add(each.start_us)
            sampled_periods = await self._outdated(minutes_by_gateway)
            with self._issuer.read_ahead.expecting(sampled_periods):
                for gateway in sampled_periods:
                    await self.revise_entered(changes)
                    for profile in self._configs.of(gateway).profiles:
                        await self._revise(gateway, profile, minutes_by_gateway[gateway])
                    await asyncio.sleep(0)
            self._issuer.unstored.handled = dirty[-1].id
            await self._issuer.store()
            if len(dirty) < _DIRTY_PERIODS_AT_ONCE:
                return
            await self.revise_entered(changes)

    async def _outdated(self, minutes_by_gateway: dict[str, set[int]]) -> dict[str, list[Period]]:
        """The gateways with a result to look at, each with those periods that sample readings.

        Mostly there are none, since readings fall into periods that are still running.
        """
        found = []
        for count, (gateway, minutes_us) in enumerate(minutes_by_gateway.items(), 1):
            affected = [
                (profile, period)
                for profile in self._configs.of(gateway).profiles
                for period in self._all_affected(gateway, profile, minutes_us)
            ]
            if affected:
                sampled = [period for profile, period in affected if not profile.for_billing]
                found.append((_RANDOM.random(), gateway, sampled))
            if count % _STEP_GATEWAYS == 0:
                await asyncio.sleep(0)
        # In a random order, for the sake of pseudonyms, as on the agenda.
        return {gateway: sampled for _, gateway, sampled in sorted(found)}

    async def revise_repriced(self, changes: PriceChanges) -> None:
        changed_since_us, evaluated = await changes.look()
        if not changed_since_us:
            return
        for gateway, config in list(self._configs.by_gateway.items()):
            for profile in config.profiles:
                if names := profile.series_names & changed_since_us.keys():
                    since_us = min(changed_since_us[name] for name in names)
                    await self._revise(gateway, profile, {max(since_us, profile.since_us)})
                    await asyncio.sleep(0)
        self._issuer.unstored.documents |= evaluated.documents
        await self._issuer.store()

    async def _revise(self, gateway: str, profile: Profile, minutes_us: set[int]) -> None:
        for period in sorted(self._all_affected(gateway, profile, minutes_us)):
            if due_us(profile, period) > self._clock.latest_us():
                # It was issued while the clock was ahead, so it waits for its end once more.
                self._issuer.move_pointer(gateway, profile, period.start_us)
                self._agenda.plan_now(gateway)
                return
            last = await self._issuer.last_result(gateway, profile, period)
            if not await self._is_final(gateway, profile, period, last):
                await self._issuer.issue_if_changed(gateway, profile, period, last)

    def _all_affected(self, gateway: str, profile: Profile, minutes_us: set[int]) -> set[Period]:
        pointer_us = self._issuer.pointer_us(gateway, profile)
        if profile.interpolation_us:
            minutes_us = _with_later_quarters(minutes_us, profile.interpolation_us, pointer_us)
        if profile.taf == 2:
            # The earliest minute is enough, since all later periods are looked at too.
            relevant_us = [at for at in minutes_us if at >= profile.base_us - QUARTER_US // 2]
            earliest_us = min(relevant_us, default=pointer_us)
            minutes_us = {max(earliest_us, profile.since_us)}
        affected: set[Period] = set()
        for minute_us in minutes_us:
            affected.update(self._affected_periods(gateway, profile, minute_us, pointer_us))
        return affected

    def _affected_periods(
        self, gateway: str, profile: Profile, minute_us: int, pointer_us: int
    ) -> Iterator[Period]:
        """The periods before the pointer that a reading in this minute may change."""
        times_us = [minute_us]
        if profile.for_billing:
            # A quarter-hour's value ends one period. For TAF2 it also begins the next.
            quarter_us = (minute_us + QUARTER_US // 2) // QUARTER_US * QUARTER_US
            times_us = [quarter_us - 1, quarter_us] if profile.taf == 2 else [quarter_us - 1]
        for time_us in times_us:
            while time_us < pointer_us:
                period = self._calculator.period_at(gateway, profile, time_us)
                if period is None:
                    break
                yield period
                if profile.taf != 2:
                    break
                # The gap that the reading closes may reach into any later period.
                time_us = period.end_us

    async def _is_final(
        self, gateway: str, profile: Profile, period: Period, last: Result | None
    ) -> bool:
        """Whether retention or the quota took the result's record, or values that it rested on."""
        if not profile.for_billing:
            return last is None and await self._may_have_lost_record(gateway, profile, period)
        if last is None:
            return True
        first_us = profile.first_quarter_us(period) - profile.interpolation_us
        return first_us <= await self._records.quarter_hour_floor_us()

    async def _may_have_lost_record(self, gateway: str, profile: Profile, period: Period) -> bool:
        """A period without samples has no record either, so only its age tells."""
        if period.end_us < self._clock.proven_us() - self._keep_us:
            return True
        forgotten = await self._records.document("forgotten", gateway, profile.key)
        return forgotten is not None and period.start_us <= int(forgotten)
