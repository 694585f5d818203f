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
from vsmgw.service import logs
from vsmgw.service.clock import Clock
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.records import Records

_TICK_S = 1.0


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
        for gateway in self._configs.by_gateway:
            self._agenda.plan_now(gateway)

    async def _issue_due(self) -> None:
        while gateway := self._agenda.pop_due(self._clock.earliest_us()):
            await self._issue_due_of(gateway)
            await asyncio.sleep(0)
        await self._issuer.store()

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
