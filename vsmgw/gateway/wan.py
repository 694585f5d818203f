"""Everything behind the ack: forwarding, profiles, the administrator and devices."""

import asyncio
import socket
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress

from vsmgw.gateway.control.devices import DeviceControl
from vsmgw.gateway.control.executor import CommandExecutor
from vsmgw.gateway.control.wake_up import WakeUpListener
from vsmgw.gateway.forwarding.batches import BatchMaker
from vsmgw.gateway.forwarding.forwarder import Forwarder
from vsmgw.gateway.forwarding.receipts import Receipts
from vsmgw.gateway.forwarding.signer import Signer
from vsmgw.gateway.forwarding.uplink import Uplink
from vsmgw.gateway.journal_identity import JournalIdentity
from vsmgw.gateway.metrics import Stats
from vsmgw.gateway.pace import Pace
from vsmgw.gateway.profiles.agenda import Agenda
from vsmgw.gateway.profiles.backfill import SerialBackfill
from vsmgw.gateway.profiles.calculator import Calculator
from vsmgw.gateway.profiles.entered import EnteredChanges
from vsmgw.gateway.profiles.evaluator import Evaluator
from vsmgw.gateway.profiles.gateway_configs import GatewayConfigs
from vsmgw.gateway.profiles.price_watch import PriceAlarms, PriceChanges
from vsmgw.gateway.profiles.result_sender import ResultSender
from vsmgw.gateway.profiles.retention import Retention
from vsmgw.gateway.profiles.tariff_sender import TariffSender
from vsmgw.metering.periods import DAY_US
from vsmgw.metering.profiles import Sampled
from vsmgw.pki.tls import client_context
from vsmgw.protocol import wire
from vsmgw.service import client, lifecycle
from vsmgw.service.clock import Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import CONCENTRATOR
from vsmgw.site.registry import Registry
from vsmgw.storage.journal import Journal
from vsmgw.storage.records import Key

_ASK_THE_TIME_S = 30


class Wan:
    """Builds and runs the parts of a host that face the wide area network (WAN).

    Every replica needs the public attributes, because its HAN side shows them. The parts that
    open connections are built anew each time that this replica leads.

    `journal_grew` is set after each commit. `sampled` is as in GatewayConfigs.
    """

    def __init__(
        self,
        view: SiteView,
        journal: Journal,
        sampled: Sampled,
        journal_grew: asyncio.Event,
        stats: Stats,
        pace: Pace,
        clock: Clock,
    ) -> None:
        self._view = view
        self._journal = journal
        self._journal_grew = journal_grew
        self._stats = stats
        self._pace = pace
        self._clock = clock
        site = view.site
        self._tls = view.renewing(client_context(site.ca_cert, site.identity(view.service)))
        self._signer = Signer(view)
        self._agenda = Agenda()
        self._call_administrator = asyncio.Event()
        self._config_changed = asyncio.Event()

        records = journal.records
        self.configs = GatewayConfigs(view, journal, sampled, self._note_new_config, clock)
        self.calculator = Calculator(view, journal, self.configs)
        self._price_alarms = PriceAlarms(view, self.configs)
        self.receipts = Receipts(records, clock)
        self.devices = DeviceControl(records, self._call_administrator.set, clock)

        # None unless this replica leads.
        self._forwarder: Forwarder | None = None
        self._result_sender: ResultSender | None = None
        view.on_change(self._site_changed)

    @property
    def forwarding_problem(self) -> str | None:
        return self._forwarder.problem if self._forwarder else None

    def stop_pausing(self) -> None:
        if self._forwarder:
            self._forwarder.stop_pausing()

    def alarms(self) -> list[str]:
        alarms = self._price_alarms.current(self._clock.now_us())
        if self.forwarding_problem:
            alarms.append(f"cannot forward: {self.forwarding_problem}")
        if self._forwarder:
            alarms += self._forwarder.lasting_alarms
        if self._result_sender:
            for destination, cause in self._result_sender.problems.items():
                alarms.append(f"cannot deliver to {destination.recipient}: {cause}")
        return alarms

    def _note_new_config(self, gateway: str) -> None:
        self._agenda.plan_now(gateway)
        self._config_changed.set()

    def _site_changed(self, registry: Registry) -> None:
        changed = self._view.changes.gateways
        if erasures := {name: each for name in changed if (each := registry.erasure_of(name))}:
            self.receipts.forget_erased(erasures)
        if removed := {name for name in changed if name not in registry.gateways}:
            self.receipts.forget_removed(removed)
        if self._forwarder:
            self._forwarder.retry_parked_now()
        # A party that was revoked loses its open commands at once.
        self._call_administrator.set()

    def catch_up(self, documents: Mapping[Key, bytes]) -> None:
        """Acts on what any of the shard's replicas has stored lately."""
        for (kind, gateway, key), data in documents.items():
            if kind == "setup":
                self.configs.adopt(gateway, data)
            else:
                # A device has answered, or a wake-up packet has come.
                self.devices.announce_change(key)
                self._call_administrator.set()
        if self._journal.has_news(CONCENTRATOR):
            self._journal_grew.set()

    async def run(self, wake_sockets: Sequence[socket.socket]) -> None:
        """What every replica does."""
        wake_ups = WakeUpListener(
            self._view,
            self._journal.records,
            self._call_administrator.set,
            self._stats,
            self._clock,
        )
        async with asyncio.TaskGroup() as group:
            group.create_task(self.receipts.run(), name="receipts")
            if self._journal.coordinator is not None:
                group.create_task(self._ask_the_time(), name="ask the time")
            for bound in wake_sockets:
                group.create_task(wake_ups.listen(bound), name="wake-ups")

    async def lead(self) -> None:
        """What only one of a shard's replicas does at a time."""
        async with self._connect() as uplink:
            await self.lead_over(uplink)

    @asynccontextmanager
    async def _connect(self) -> AsyncIterator[Uplink]:
        is_replicated = self._journal.coordinator is not None
        async with client.connect(self._tls, replicated=is_replicated) as session:
            session.on_time = self._clock.hear_concentrator
            yield Uplink(self._view, session)

    async def _ask_the_time(self) -> None:
        """A leader hears it in every answer. Any other replica must ask."""
        while True:
            if self._forwarder is None:
                with suppress(client.UplinkError):
                    async with self._connect() as uplink:
                        await uplink.batches(wire.Request([]))
            await self._clock.sleep(_ASK_THE_TIME_S)

    async def lead_over(self, uplink: Uplink) -> None:
        """As `lead`, with its requests going through this uplink."""
        view = self._view
        journal = self._journal
        configs = self.configs
        calculator = self.calculator
        clock = self._clock
        keep_us = view.site.config.gateway.series_days * DAY_US

        identity = JournalIdentity(journal)
        await lifecycle.when_storage_works(identity.load, asyncio.Event())
        self._forwarder = Forwarder(
            journal,
            identity,
            uplink,
            BatchMaker(view, self._signer, configs.of, clock),
            view,
            self.receipts,
            self._journal_grew,
            self._stats,
            self._pace,
            clock,
        )
        self._result_sender = ResultSender(
            view,
            journal.records,
            identity,
            calculator.remake_text,
            uplink,
            self._signer,
            self._stats,
            clock,
        )
        entered = EnteredChanges(view, journal.records)
        backfill = SerialBackfill(view, journal, configs, entered, clock)
        evaluator = Evaluator(
            journal.records,
            configs,
            calculator,
            self._agenda,
            entered,
            PriceChanges(view, journal.records),
            self._result_sender,
            keep_us,
            clock,
        )
        executor = CommandExecutor(
            view,
            journal,
            uplink,
            configs,
            calculator,
            self.devices,
            self._call_administrator,
            clock,
        )
        tariff_sender = TariffSender(view, configs, uplink, self._config_changed, clock)
        retention = Retention(journal.records, keep_us, configs.zone, clock)
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._forwarder.run(), name="forwarder")
                group.create_task(self._result_sender.run(), name="result sender")
                group.create_task(tariff_sender.run(), name="tariff sender")
                group.create_task(evaluator.run(), name="evaluator")
                group.create_task(backfill.run(), name="backfill")
                group.create_task(executor.run(), name="commands")
                group.create_task(executor.tidy(), name="old commands")
                group.create_task(retention.run(), name="retention")
        finally:
            self._forwarder = None
            self._result_sender = None
