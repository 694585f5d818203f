"""Everything behind the ack: forwarding, profiles, the administrator and devices."""

import asyncio
import socket
from collections.abc import Sequence

from vsmgw.gateway.agent import Agent
from vsmgw.gateway.cls import Switchboard
from vsmgw.gateway.courier import Courier
from vsmgw.gateway.evaluator import Evaluator
from vsmgw.gateway.forwarder import Forwarder
from vsmgw.gateway.receipts import Receipts
from vsmgw.gateway.results import Calculator
from vsmgw.gateway.setups import Setups
from vsmgw.gateway.signer import Signer
from vsmgw.gateway.stats import Stats
from vsmgw.gateway.uplink import Uplink
from vsmgw.gateway.wake import Doorbell
from vsmgw.pki.tls import client_context
from vsmgw.service import client
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage.journal import Journal


class Wan:
    def __init__(self, view: SiteView, journal: Journal, sampled: set[str], stats: Stats) -> None:
        self._view, self._journal, self._stats = view, journal, stats
        self._signer = Signer(view)
        self.setups = setups = Setups(view, journal.records, sampled)
        self.calculator = Calculator(journal, setups.zone)
        self.receipts, self.switchboard = Receipts(journal.records), Switchboard(journal.records)
        self.forwarder = Forwarder(journal, self._signer, setups, self.receipts, stats)
        self.evaluator = Evaluator(view, journal.records, setups, self.calculator)
        self._agent = Agent(view, journal, setups, self.calculator, self.switchboard)
        self._courier: Courier | None = None
        view.on_change(lambda _: self.forwarder.retry_parked())
        # A party that was revoked loses its open commands at once.
        view.on_change(lambda _: self._agent.wake())

    def alarms(self) -> list[str]:
        found = [f"cannot forward: {self.forwarder.problem}"] * bool(self.forwarder.problem)
        problems = self._courier.problems.items() if self._courier else ()
        return found + [f"cannot deliver to {lane[0]}: {cause}" for lane, cause in problems]

    async def run(self, wake_sockets: Sequence[socket.socket]) -> None:
        view, records, stats = self._view, self._journal.records, self._stats
        context = view.renewing(client_context(view.site.ca_cert, view.site.identity(view.service)))
        async with client.connect(context) as session, asyncio.TaskGroup() as group:
            uplink = Uplink(view, session)
            self._courier = courier = Courier(
                view, self._journal, self.evaluator.remake, uplink, self._signer, stats, group
            )
            self.evaluator.on_results = courier.announce
            for lane in await records.unsent_counts():
                courier.wake(lane)
            doorbell = Doorbell(view, records, stats, self._agent.wake)
            for job in (
                self.forwarder.run(uplink.batches),
                self._agent.run(uplink),
                self.evaluator.run(),
                self.receipts.run(),
                self._agent.tidy(),
                self.evaluator.tidy(),
                *map(doorbell.listen, wake_sockets),
            ):
                group.create_task(job, name="wan")
