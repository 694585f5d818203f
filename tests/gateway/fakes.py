"""A host's real WAN side on a journal in memory, a fake clock and a fake network."""

import asyncio
import json
from contextlib import asynccontextmanager, suppress
from datetime import date
from decimal import Decimal

from tests.gateway.profile_helpers import ZONE
from tests.memory import FakeClock, MemoryJournal
from vsmgw.clients.admin import AdminClient
from vsmgw.gateway.metrics import Stats
from vsmgw.gateway.pace import Pace
from vsmgw.gateway.wan import Wan
from vsmgw.metering import body, obis, periods
from vsmgw.metering.periods import DAY_US, SECOND_US
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.times import parse_time
from vsmgw.protocol import commands, tariffs, wire
from vsmgw.service.client import UplinkError
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import CONCENTRATOR
from vsmgw.site.provisioning import provision
from vsmgw.site.setup import create_site
from vsmgw.storage.journal import Commit

# The clock starts at noon on this day.
DAY = date(2025, 11, 12)
START_US = periods.midnight(DAY, ZONE) + DAY_US // 2
GATEWAY = "gw-00001"
OTHER_GATEWAY = "gw-00002"


class FakeUplink:
    """Plays the concentrator, the administrator's service and every recipient.

    Recipients in `away` cannot be reached, and `refused` has a cause for a gateway's batches.
    """

    def __init__(self, clock):
        self.away = set()
        self.refused = {}
        # Each as (seconds on the clock, what was asked), whether it got through or not.
        self.batch_requests = []
        self.deliveries = []
        self.readings = []
        self.received = {}
        # The latest of each command, by its id.
        self.reports = {}
        self.loses_reports = False
        self.stored_tariffs = {}
        self._clock = clock
        self._positions = {}
        self._commands = []

    def lose_store(self):
        self._positions.clear()
        self.readings.clear()
        self.stored_tariffs.clear()
        self.received.pop(CONCENTRATOR, None)

    def file(self, signed):
        command_id = commands.read(signed).id
        self._commands.append((len(self._commands) + 1, command_id, signed))
        return command_id

    async def _reach(self, recipient):
        await asyncio.sleep(0)
        if recipient in self.away:
            raise UplinkError("no answer")

    def _advance(self, covered):
        """A position never jumps a gap."""
        position = self._positions.get(covered.journal, 0)
        if covered.after <= position:
            position = max(position, covered.upto)
        self._positions[covered.journal] = position
        return position

    def _receive(self, recipient, envelopes):
        results = [json.loads(envelope.result) for envelope in envelopes]
        self.received.setdefault(recipient, []).extend(results)

    async def batches(self, request):
        self.batch_requests.append((self._clock.elapsed_s, request))
        await self._reach(CONCENTRATOR)
        causes = {}
        for number, batch in enumerate(request.batches):
            if batch.gateway in self.refused:
                causes[number] = self.refused[batch.gateway]
            else:
                self.readings += batch.readings
        position = self._advance(request.stretch) if request.stretch else None
        return wire.Response(position, causes)

    async def results(self, results):
        await self._reach(CONCENTRATOR)
        self._receive(CONCENTRATOR, results.results)
        return wire.Response(self._advance(results.stretch))

    async def tariffs(self, offer):
        await self._reach(CONCENTRATOR)
        self.stored_tariffs |= {each.gateway: each for each in offer.given}
        stored = {name: each.revision for name, each in self.stored_tariffs.items()}
        return tariffs.Lacking(
            [name for name, n in offer.revisions.items() if stored.get(name) != n]
        )

    async def deliver(self, recipient, parcel, *, pseudonym):
        self.deliveries.append((self._clock.elapsed_s, recipient))
        await self._reach(recipient)
        self._receive(recipient, parcel.results)

    async def call(self, call):
        await self._reach(CONCENTRATOR)
        if not self.loses_reports:
            self.reports |= {report.id: report for report in call.reports}
        handed = [
            (number, command_id, signed)
            for number, command_id, signed in self._commands
            if number > call.after and self.state(command_id) in commands.OPEN
        ]
        return commands.Answer(handed)

    def state(self, command_id):
        return self.reports[command_id].state if command_id in self.reports else "queued"


class MemoryHost:
    """Host h1 of a real site. A test puts readings straight into its journal."""

    def __init__(self, site, clock):
        self.site = site
        self.clock = clock
        self.journal = MemoryJournal()
        self.uplink = FakeUplink(clock)
        self.stats = Stats()
        self._journal_grew = asyncio.Event()

    async def start(self):
        """Only the journal is left of an earlier run."""
        self.view = SiteView(self.site, "h1")
        self.sampled = {}
        self.pace = Pace(self.site.config.gateway.latency_ms)
        self.wan = Wan(
            self.view,
            self.journal,
            self.sampled,
            self._journal_grew,
            self.stats,
            self.pace,
            self.clock,
        )
        await self.wan.configs.load()
        self._leading = asyncio.create_task(self.wan.lead_over(self.uplink))
        await self.clock.advance()

    async def stop(self):
        """Raises whatever has ended one of its tasks."""
        self._leading.cancel()
        with suppress(asyncio.CancelledError):
            await self._leading

    async def take(self, payloads, gateway=GATEWAY):
        """Commits JSON readings of the gateway's meter."""
        (meter,) = self.view.registry.meters_of(gateway)
        entries = [(gateway, meter, *_time_and_body(payload)) for payload in payloads]
        commit = Commit(self.clock.now_us(), entries, quarter_hour_entries=entries, sampled=entries)
        await self.journal.append(commit)
        self._journal_grew.set()

    def signed(self, action, *, gateway=GATEWAY, issuer="admin", life_s=600):
        role = self.view.registry.parties[issuer].role
        expires_us = self.clock.now_us() + life_s * SECOND_US
        return AdminClient(self.site, role, issuer).signed(gateway, action, expires_us)

    def file(self, action, **options):
        """Files a command, which waits for the host's next call. Returns its id."""
        return self.uplink.file(self.signed(action, **options))

    async def command(self, action, **options):
        """Files a command, and lets the host call at once, as a wake-up packet does."""
        command_id = self.file(action, **options)
        self.wan.catch_up({("wake", GATEWAY, "admin"): b""})
        await self.clock.advance(0.001)
        return command_id

    async def configure(self, text, gateway=GATEWAY):
        """Pushes a profile file, and gives the results that are due time to arrive."""
        revision = self.wan.configs.of(gateway).revision + 1
        command_id = await self.command(commands.Configure(revision, text), gateway=gateway)
        assert self.uplink.state(command_id) == "done", self.uplink.reports[command_id]
        await self.clock.advance(2)

    def results(self, recipient=CONCENTRATOR):
        return self.uplink.received.get(recipient, [])

    async def events(self, book):
        return [line.event for line in await self.journal.records.log(GATEWAY, book, 0, 1000)]


def create_host_site(folder):
    """Two gateways, the recipients "one" and "two", and a device "box" that "grid" controls."""
    site = create_site(folder, 2, 1)
    with provision(site) as provisioner:
        for name in ("one", "two"):
            provisioner.add_party("recipient", name, url="https://localhost:1/")
        provisioner.add_party("device", "box", [GATEWAY])
        provisioner.add_party("controller", "grid", ["box"])
    return site


@asynccontextmanager
async def memory_host(site):
    with FakeClock(START_US) as clock:
        host = MemoryHost(site, clock)
        await host.start()
        try:
            yield host
        finally:
            await host.stop()
            await host.journal.close()


def _time_and_body(payload):
    fields = json.loads(payload)
    values = {
        code: Value(Decimal(str(number)), obis.standard_unit(code))
        for code, number in fields["values"].items()
    }
    return parse_time(fields["time"]), body.pack(Reading(None, values, fields.get("serial")))
