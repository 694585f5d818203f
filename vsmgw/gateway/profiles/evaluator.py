"""Issues each profile's result when its period ends, and a revision when a late reading changes it.

The package's docstring explains pointers, dirty periods and revisions.
"""

import asyncio

from vsmgw.gateway.profiles.agenda import Agenda
from vsmgw.gateway.profiles.calculator import Calculator
from vsmgw.gateway.profiles.entered import EnteredChanges
from vsmgw.gateway.profiles.gateway_configs import GatewayConfigs
from vsmgw.gateway.profiles.issuer import Issuer, ResultDelivery, due_us
from vsmgw.gateway.profiles.price_watch import PriceChanges
from vsmgw.gateway.profiles.reviser import Reviser
from vsmgw.metering.periods import Period
from vsmgw.service import logs
from vsmgw.service.clock import Clock
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.records import Records

_TICK_S = 1.0
# Meters are acknowledged between two steps.
_STEP_GATEWAYS = 1000


class Evaluator:
    """Each second, it has results revised, and issues those that are due.

    `keep_us` is how long the values that results rest on are kept.
    """

    def __init__(
        self,
        records: Records,
        configs: GatewayConfigs,
        calculator: Calculator,
        agenda: Agenda,
        entered: EnteredChanges,
        price_changes: PriceChanges,
        sender: ResultDelivery,
        keep_us: int,
        clock: Clock,
    ) -> None:
        self._configs = configs
        self._calculator = calculator
        self._agenda = agenda
        self._entered = entered
        self._price_changes = price_changes
        self._issuer = Issuer(records, calculator, sender, clock)
        self._reviser = Reviser(records, configs, calculator, agenda, self._issuer, keep_us, clock)
        self._clock = clock

    async def run(self) -> None:
        while True:
            try:
                await self._start_from_storage()
                while True:
                    await self._clock.sleep(_TICK_S)
                    await self._reviser.revise_entered(self._entered)
                    if self._configs.by_gateway:
                        await self._reviser.revise_dirty(self._entered)
                        await self._reviser.revise_repriced(self._price_changes)
                        await self._issue_due()
            except UnavailableError as error:
                logs.warning("cannot store results", detail=str(error))
                await self._clock.sleep(_TICK_S)

    async def _start_from_storage(self) -> None:
        """Also after a write has failed, because it may have been stored all the same."""
        await self._issuer.start_from_storage()
        self._price_changes.forget()
        self._agenda.clear()
        for count, gateway in enumerate(list(self._configs.by_gateway), 1):
            self._agenda.plan_now(gateway)
            if count % _STEP_GATEWAYS == 0:
                await asyncio.sleep(0)

    async def _issue_due(self) -> None:
        while gateways := self._agenda.pop_due(self._clock.earliest_us(), _STEP_GATEWAYS):
            now_us = self._clock.earliest_us()
            periods = {gateway: self._sampled_periods(gateway, now_us) for gateway in gateways}
            with self._issuer.read_ahead.expecting(periods):
                for gateway in gateways:
                    await self._issue_due_of(gateway)
                    await asyncio.sleep(0)
        await self._issuer.store()

    def _sampled_periods(self, gateway: str, now_us: int) -> list[Period]:
        """For each profile that samples readings, the time of all its periods that are due."""
        found = []
        period_at = self._calculator.period_at
        for profile in self._configs.of(gateway).profiles:
            if profile.for_billing:
                continue
            first = period_at(gateway, profile, self._issuer.pointer_us(gateway, profile))
            if first is None or due_us(profile, first) > now_us:
                continue
            grace_us = due_us(profile, first) - first.end_us
            not_due = period_at(gateway, profile, now_us - grace_us)
            end_us = not_due.start_us if not_due else profile.until_us
            found.append(Period(first.start_us, end_us))
        return found

    async def _issue_due_of(self, gateway: str) -> None:
        config = self._configs.of(gateway)
        period_at = self._calculator.period_at
        for profile in config.profiles:
            while period := period_at(gateway, profile, self._issuer.pointer_us(gateway, profile)):
                if self._configs.of(gateway) is not config:
                    # A new config came meanwhile, and has put the gateway on the agenda again.
                    return
                at_us = due_us(profile, period)
                if at_us > self._clock.earliest_us():
                    self._agenda.plan(gateway, at_us)
                    break
                last = await self._issuer.last_result(gateway, profile, period)
                await self._issuer.issue_if_changed(gateway, profile, period, last)
                self._issuer.move_pointer(gateway, profile, period.end_us)
