"""Everything behind the ack: forwarding, profiles, the administrator and devices."""

import asyncio
import socket
from collections.abc import Mapping, Sequence

from vsmgw.gateway.control.devices import DeviceControl
from vsmgw.gateway.control.executor import CommandExecutor
from vsmgw.gateway.control.wake_up import WakeUpListener
from vsmgw.gateway.forwarding.forwarder import Forwarder
from vsmgw.gateway.forwarding.receipts import Receipts
from vsmgw.gateway.forwarding.signer import Signer
from vsmgw.gateway.forwarding.uplink import Uplink
from vsmgw.gateway.metrics import Stats
from vsmgw.gateway.profiles.calculator import Calculator
from vsmgw.gateway.profiles.evaluator import Evaluator
from vsmgw.gateway.profiles.gateway_configs import GatewayConfigs
from vsmgw.gateway.profiles.result_sender import ResultSender
from vsmgw.pki.tls import client_context
from vsmgw.service import client
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import CONCENTRATOR
from vsmgw.storage.journal import Journal
from vsmgw.storage.records import Key


class Wan:
    def __init__(self, view: SiteView, journal: Journal, sampled: set[str], stats: Stats) -> None:
        self._view, self._journal, self._stats = view, journal, stats
        self._signer, site = Signer(view), view.site
        self._context = view.renewing(client_context(site.ca_cert, site.identity(view.service)))
        self.setups = setups = GatewayConfigs(view, journal.records, sampled)
        self.calculator = Calculator(journal, setups.zone)
        self.receipts, self.switchboard = Receipts(journal.records), DeviceControl(journal.records)
        self.forwarder = Forwarder(journal, self._signer, setups, self.receipts, stats)
        self.evaluator = Evaluator(view, journal.records, setups, self.calculator)
        self._agent = CommandExecutor(view, journal, setups, self.calculator, self.switchboard)
        self._courier: ResultSender | None = None
        view.on_change(lambda _: self.forwarder.retry_parked())
        # A party that was revoked loses its open commands at once.
        view.on_change(lambda _: self._agent.wake())

    def alarms(self) -> list[str]:
        found = [f"cannot forward: {self.forwarder.problem}"] * bool(self.forwarder.problem)
        problems = self._courier.problems.items() if self._courier else ()
        return found + [f"cannot deliver to {lane[0]}: {cause}" for lane, cause in problems]

    def take_in(self, documents: Mapping[Key, bytes]) -> None:
        """What any of the shard's replicas has stored lately."""
        for (kind, gateway, key), data in documents.items():
            if kind == "setup":
                self.setups.adopt(gateway, data)
            else:
                self.switchboard.announce(key)
                self._agent.wake()
        if self._journal.has_news(CONCENTRATOR):
            self.forwarder.wake()

    async def run(self, wake_sockets: Sequence[socket.socket]) -> None:
        """What every replica does."""
        doorbell = WakeUpListener(self._view, self._journal.records, self._stats, self._agent.wake)
        async with asyncio.TaskGroup() as group:
            for job in (self.receipts.run(), *map(doorbell.listen, wake_sockets)):
                group.create_task(job, name="wan")

    async def lead(self) -> None:
        """What only one of a shard's replicas does at a time."""
        view, journal, signer, stats = self._view, self._journal, self._signer, self._stats
        try:
            async with (
                client.connect(self._context, replicated=view.site.on_postgres) as session,
                asyncio.TaskGroup() as group,
            ):
                uplink = Uplink(view, session)
                self._courier = courier = ResultSender(
                    view, journal, self.evaluator.remake, uplink, signer, stats, group
                )
                self.evaluator.on_results = courier.announce
                self.evaluator.on_start = courier.look_for_unsent
                for job in (
                    self.forwarder.run(uplink.batches),
                    self._agent.run(uplink),
                    self.evaluator.run(),
                    self._agent.tidy(),
                    self.evaluator.tidy(),
                ):
                    group.create_task(job, name="lead")
        finally:
            self._courier = self.forwarder.problem = None
