"""Wires the concentrator together: batches in, pages of readings out."""

import asyncio
import gc
import time
from collections.abc import Iterable
from contextlib import ExitStack, suppress

from aiohttp import web

from vsmgw import __version__
from vsmgw.concentrator import certificates, hours
from vsmgw.concentrator.administration import Administration
from vsmgw.concentrator.admission import Admission, post
from vsmgw.concentrator.alarms import LastingAlarms
from vsmgw.concentrator.consumption import Consumption
from vsmgw.concentrator.headend import HeadEnd
from vsmgw.concentrator.intake import Intake
from vsmgw.concentrator.metrics import Stats
from vsmgw.concentrator.observations import Observations
from vsmgw.concentrator.results import Results
from vsmgw.concentrator.retention import Retention
from vsmgw.concentrator.streams import Streams
from vsmgw.concentrator.tariffs import Tariffs
from vsmgw.metering.load_tests import is_load_test
from vsmgw.pki.tls import client_context, server_context
from vsmgw.protocol import wire
from vsmgw.protocol.probing import PROBE, Greeting
from vsmgw.service import client, https, lifecycle, listeners, logs, metrics, ops
from vsmgw.service.backend import open_reading_store
from vsmgw.service.build import running_build
from vsmgw.service.certificates import Expiry, Outlook
from vsmgw.service.hosting import SUPERVISED, Hosting
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.replica import Replica
from vsmgw.site import CONCENTRATOR, Site, digests
from vsmgw.site.locks import ServiceLock
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.reading_store import Query, ReadingStore

_MEASURE_EVERY_S = 2


class Concentrator:
    """Serves the concentrator's routes, and reports on its health."""

    def __init__(self, view: SiteView, store: ReadingStore, replica: Replica | None = None) -> None:
        self._view = view
        self._store = store
        self._replica = replica
        self._stats = Stats()
        self._admission = Admission()
        self._alarms = LastingAlarms(view, store)
        self._intake = Intake(view, store, self._admission, self._alarms, self._stats)
        self._streams = Streams(view, self._intake, self._admission)
        self._head_end = HeadEnd(view, store.outbox, self._stats.forwarded)
        self._retention = Retention(view, self._stats.expired)
        self._server: web.Server | None = None
        self._measured_bytes = 0
        self._expiry = Expiry(view.certificates, certificates.holders)

    def routes(self, outward: client.Client) -> list[web.RouteDef]:
        command_store = self._store.command_store
        return [
            post(wire.PATH, self._intake.handle),
            *self._streams.routes(),
            web.get(wire.PING_PATH, self._ping),
            web.get("/api/readings", self._readings),
            *Consumption(self._view).routes(),
            *self._alarms.routes(),
            *Observations(self._view, self._replica, self._admission).routes(),
            *Tariffs(self._view, self._store.tariffs, self._admission).routes(),
            *Administration(self._view, command_store, self._admission).routes(),
            *Results(self._view, command_store, self._admission, outward).routes(),
        ]

    async def prepare(self) -> None:
        """Reads what its first status must tell."""
        await self._alarms.refresh()

    async def run(self, stop: asyncio.Event) -> None:
        view = self._view
        site = view.site
        server_tls = view.renewing(server_context(site.ca_cert, site.identity(CONCENTRATOR)))
        client_tls = view.renewing(client_context(site.ca_cert, site.identity(CONCENTRATOR)))
        session_s = site.config.network.session_s
        listeners.raise_descriptor_limit()
        with ExitStack() as stack:
            sockets = listeners.open_all(stack, site, view.registry, CONCENTRATOR)
            async with (
                client.connect(client_tls) as outward,
                https.serve(
                    self.routes(outward),
                    sockets["wan"],
                    server_tls,
                    session_s,
                    wire.MAX_REQUEST_BYTES,
                ) as runner,
                ops.serve(self, sockets["ops"]),
                asyncio.TaskGroup() as group,
            ):
                self._server = runner.server
                jobs = {"site": view.follow(), "head end": self._head_end.run()}
                jobs["retention"] = self._retention.run()
                jobs["hours"] = hours.keep_noted(self._store)
                jobs["alarms"] = self._alarms.run()
                jobs["certificates"] = certificates.remember(view)
                if self._replica:
                    jobs["replica"] = self._replica.run(self)
                    jobs["size"] = self._measure()
                tasks = [group.create_task(job, name=name) for name, job in jobs.items()]
                # What is loaded now lives for good, and the collector need not walk it again.
                gc.freeze()
                logs.info("ready", wan=str(site.listeners(view.registry, CONCENTRATOR)["wan"]))
                await stop.wait()
                await lifecycle.cancel(tasks)
                self._streams.end_all()
        logs.info("stopped")

    async def _ping(self, http: web.Request) -> web.Response:
        https.caller(http, self._view, "host", PROBE)
        if problem := self._unready():
            raise https.Refusal(503, problem)
        gateways = len(self._view.registry.gateways)
        return https.json_response(Greeting(__version__, running_build(), gateways))

    async def _readings(self, http: web.Request) -> web.Response:
        https.caller(http, self._view, "headend")
        asked = https.paging(http, ("meter", "gateway"))
        meters: list[str] = http.query.getall("meter", [])
        if any(map(is_load_test, meters)):
            raise https.Refusal(400, "the readings of a load test are not served")
        query = Query(meters, http.query.get("gateway"), asked.from_us, asked.to_us)
        entries = await self._store.page(query, asked.after or ("", 0), asked.limit + 1)
        return https.page_response(http, entries, asked.limit)

    def _unready(self) -> str | None:
        if self._replica is None:
            return self._store.loss() or self._intake.problem
        # An unready replica may get no further request to prove itself with.
        return self._replica.problem or self._intake.recent_problem

    async def _measure(self) -> None:
        while True:
            with suppress(UnavailableError, DamagedError):
                self._measured_bytes = await self._store.size_bytes()
            await asyncio.sleep(_MEASURE_EVERY_S)

    async def _store_bytes(self) -> int:
        # A replica's status must come while its database does not answer.
        return self._measured_bytes if self._replica else await self._store.size_bytes()

    @property
    def site_id(self) -> str:
        return self._view.registry.site

    async def status(self) -> ops.Status:
        figures: dict[str, float | None] = {
            "connections": len(self._server.connections) if self._server else 0,
            "accepted": self._stats.accepted.value,
            "duplicated": self._stats.duplicated.value,
            "conflicts": self._stats.conflicts.value,
            "refused": self._stats.refused.by_cause.total(),
            "store_bytes": await self._store_bytes(),
            "commit_median_s": self._stats.commit.recent_median_s(5),
        }
        alarms = self._intake.conflicts.alarms()
        alarms += self._alarms.texts()
        alarms += self._outlook().alarms
        alarms += self._view.public_tls.alarms(time.time())
        if self._head_end.problem:
            alarms.append(f"cannot reach the head end: {self._head_end.problem}")
        if self._retention.problem:
            alarms.append(f"cannot delete old readings: {self._retention.problem}")
        status = ops.Status(
            unhealthy=self._store.loss(),
            unready=self._unready(),
            alarms=alarms,
            figures=figures,
            site=self.site_id,
            settings=digests.of_service(self._view.site.config),
        )
        if self._replica is not None:
            self._replica.amend(status)
        return status

    def _outlook(self) -> Outlook:
        return self._expiry.outlook(self._view.registry, time.time())

    def instruments(self) -> Iterable[metrics.Instrument]:
        return self._stats.instruments()

    def gauges(self, status: ops.Status) -> metrics.Gauges:
        gauges: metrics.Gauges = {
            "ready": ("1 while batches are stored", float(not status.unready)),
            "connections": ("Open HTTPS connections", status.figures["connections"]),
            "alarms": ("Alarms that its status shows", len(status.alarms)),
            "unacknowledged_alarms": (
                "Alarms about lost data and copied hosts",
                len(self._alarms.texts()),
            ),
            "headend_failing": (
                "1 while readings cannot be sent to the head end",
                float(self._head_end.problem is not None),
            ),
            "store_bytes": ("The store's size on disk", status.figures["store_bytes"]),
            "certificate_expiry_timestamp_seconds": (
                "When the first certificate that the concentrator depends on ends",
                self._outlook().first_end_s,
            ),
        }
        return {f"vsmgw_concentrator_{name}": gauge for name, gauge in gauges.items()}


def run(site: Site, *, standby: bool = False, hosting: Hosting = SUPERVISED) -> None:
    """Serve until SIGTERM. A standby first waits for the running concentrator to stop."""
    # Now, since other code may be installed while this runs.
    running_build()
    lock = ServiceLock(site, CONCENTRATOR).claim_next() if standby else None
    view = SiteView(site, CONCENTRATOR)

    async def serve(stop: asyncio.Event) -> None:
        async with open_reading_store(view, stop, lock, hosting) as (store, replica):
            concentrator = Concentrator(view, store, replica)
            await hosting.when_storage_works(concentrator.prepare, stop)
            await concentrator.run(stop)

    lifecycle.run(CONCENTRATOR, serve)
