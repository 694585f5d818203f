"""The concentrator's service: batches in, pages of readings out."""

import asyncio
import gc
import time
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, BinaryIO

import msgspec
from aiohttp import web

from vsmgw.concentrator import checks
from vsmgw.concentrator.administration import Administration
from vsmgw.concentrator.headend import HeadEnd
from vsmgw.concentrator.results import Results
from vsmgw.metering.times import now_us
from vsmgw.pki.tls import client_context, server_context
from vsmgw.protocol import wire
from vsmgw.service import client, https, lifecycle, listeners, logs, metrics, ops
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.metrics import CauseCounter, Counter, Histogram
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.reading_store import Outcome, ReadingStore
from vsmgw.storage.sqlite.database import claim, claim_next
from vsmgw.storage.sqlite.reading_store import SqliteReadingStore
from vsmgw.storage.sqlite.reading_tables import FILE_NAME, Query, SignedBatch

if TYPE_CHECKING:
    from vsmgw.service.replica import Replica

_REQUEST = msgspec.msgpack.Decoder(wire.Request)
_name = "vsmgw_concentrator_{}".format
# Bounds memory when many hosts return from an outage at once.
_REQUESTS_AT_ONCE = 16
_BODY_TIMEOUT_S = 300
_SLICE_S = 0.005
_PROBLEM_LASTS_S = 5
_MEASURE_S = 2


class Stats:
    def __init__(self) -> None:
        self.accepted = Counter(_name("readings_accepted"), "New readings stored")
        self.duplicated = Counter(_name("readings_duplicated"), "Readings that were there already")
        self.conflicts = Counter(_name("readings_conflicting"), "Same meter and time, other values")
        self.refused = CauseCounter(
            _name("readings_refused"), "Readings in refused batches", checks.CAUSES
        )
        self.passed_on = Counter(_name("readings_forwarded"), "Readings the head end confirmed")
        self.commit = Histogram(_name("commit_seconds"), "Storing one request, with its fsync")
        self.end_to_end = Histogram(
            _name("end_to_end_seconds"), "From arrival at the gateway to the commit here"
        )


class Concentrator:
    def __init__(
        self, view: SiteView, store: ReadingStore, replica: "Replica | None" = None
    ) -> None:
        self._view, self._store, self._stats = view, store, Stats()
        self._replica, self._store_bytes = replica, 0
        self._turns = asyncio.Semaphore(_REQUESTS_AT_ONCE)
        self._problem: str | None = None
        self._problem_at, self._missed = 0.0, 0
        self._runner: web.AppRunner | None = None
        self._head_end = HeadEnd(view, store.outbox, self._stats.passed_on)

    def routes(self, outward: client.Client) -> list[web.RouteDef]:
        office = self._store.office
        return [
            web.post(wire.PATH, self._batches),
            web.get(wire.PING_PATH, self._ping),
            web.get("/api/readings", self._readings),
            *Administration(self._view, office).routes(),
            *Results(self._view, office, outward).routes(),
        ]

    async def run(self, stop: asyncio.Event) -> None:
        view, site = self._view, self._view.site
        context = view.renewing(server_context(site.ca_cert, site.identity(CONCENTRATOR)))
        own = view.renewing(client_context(site.ca_cert, site.identity(CONCENTRATOR)))
        session_s = site.config.network.session_s
        listeners.raise_descriptor_limit()
        with ExitStack() as stack:
            sockets = listeners.open_all(stack, site, view.registry, CONCENTRATOR)
            async with (
                client.connect(own) as outward,
                https.serve(
                    self.routes(outward), sockets["wan"], context, session_s, wire.MAX_REQUEST_BYTES
                ) as runner,
                ops.serve(self, sockets["ops"]),
                asyncio.TaskGroup() as group,
            ):
                self._runner = runner
                jobs = {"site": view.follow(), "head end": self._head_end.run()}
                if self._replica:
                    jobs |= {"replica": self._replica.run(self), "size": self._measure()}
                tasks = [group.create_task(job, name=name) for name, job in jobs.items()]
                gc.freeze()
                logs.info("ready", wan=str(site.listeners(view.registry, CONCENTRATOR)["wan"]))
                await stop.wait()
                await lifecycle.cancel(tasks)
        logs.info("stopped")

    async def _measure(self) -> None:
        """Apart from `status`, which must answer while the database does not."""
        while True:
            with suppress(UnavailableError, DamagedError):
                self._store_bytes = await self._store.size_bytes()
            await asyncio.sleep(_MEASURE_S)

    def _unready(self) -> str | None:
        if self._replica is None:
            return self._problem
        # An unready replica may get no further request to prove itself with.
        recent = time.monotonic() - self._problem_at < _PROBLEM_LASTS_S
        return self._replica.problem or (self._problem if recent else None)

    async def _batches(self, http: web.Request) -> web.Response:
        host = https.caller(http, self._view, "host")
        try:
            async with asyncio.timeout(_BODY_TIMEOUT_S):
                data = await http.read()
            async with self._turns:
                response = await self._take(host, _REQUEST.decode(data))
        except (msgspec.DecodeError, UnicodeError, RecursionError, TimeoutError) as error:
            raise https.Refusal(400, f"not a request with batches: {error}") from None
        return https.msgpack_response(response)

    async def _take(self, host: str, request: wire.Request) -> wire.Response:
        registry, stats = self._view.registry, self._stats
        accepted, refused = [], {}
        pause = time.monotonic() + _SLICE_S
        for number, batch in enumerate(request.batches):
            if cause := checks.objection(registry, host, batch):
                refused[number] = cause
                stats.refused.by_cause[cause] += len(batch.readings)
                logs.warning("batch refused", cause=cause, host=host, gateway=batch.gateway[:64])
            else:
                point = registry.gateways[batch.gateway].keys[batch.key]
                accepted.append(SignedBatch(batch.gateway, point, batch.signature, batch.readings))
            if time.monotonic() > pause:
                await asyncio.sleep(0)
                pause = time.monotonic() + _SLICE_S
        outcome = await self._add(host, request.stretch, accepted)
        now = now_us()
        for received_us, count in request.arrivals:
            stats.end_to_end.observe((now - received_us) / 1e6, count)
        return wire.Response(outcome.position, refused, outcome.duplicates)

    async def _add(
        self, host: str, stretch: wire.Stretch | None, batches: list[SignedBatch]
    ) -> Outcome:
        began, stats = time.monotonic(), self._stats
        try:
            outcome = await self._store.add(stretch, batches)
        except (UnavailableError, DamagedError) as error:
            self._problem, self._problem_at = str(error), time.monotonic()
            raise
        # An empty request writes nothing, so it proves little.
        if batches or began - self._problem_at > _PROBLEM_LASTS_S:
            self._problem = None
        if batches:
            stats.commit.observe(time.monotonic() - began)
        stats.accepted.value += outcome.stored
        stats.duplicated.value += outcome.duplicates
        stats.conflicts.value += outcome.conflicts
        if outcome.missed:
            self._missed += outcome.missed
            logs.error("cannot be refilled", host=host, readings=outcome.missed)
        if outcome.conflicts:
            logs.warning("conflicts kept aside", host=host, readings=outcome.conflicts)
        return outcome

    async def _ping(self, http: web.Request) -> web.Response:
        https.caller(http, self._view, "host")
        if problem := self._unready():
            raise https.Refusal(503, problem)
        return https.json_response({})

    async def _readings(self, http: web.Request) -> web.Response:
        https.caller(http, self._view, "headend")
        asked = https.paging(http, ("meter", "gateway"))
        meters: list[str] = http.query.getall("meter", [])
        query = Query(meters, http.query.get("gateway"), asked.from_us, asked.to_us)
        entries = await self._store.page(query, asked.after or ("", 0), asked.limit + 1)
        return https.page_response(http, entries, asked.limit)

    async def status(self) -> ops.Status:
        server = self._runner.server if self._runner else None
        figures: dict[str, float | None] = {
            "connections": len(server.connections) if server else 0,
            "accepted": self._stats.accepted.value,
            "duplicated": self._stats.duplicated.value,
            "conflicts": self._stats.conflicts.value,
            "refused": self._stats.refused.by_cause.total(),
            "store_bytes": self._store_bytes if self._replica else await self._store.size_bytes(),
        }
        gap = f"this store lacks up to {self._missed} readings that the journals no longer have"
        alarms, site = [gap] * bool(self._missed), self._view.registry.site
        if self._head_end.problem:
            alarms.append(f"cannot reach the head end: {self._head_end.problem}")
        return ops.Status(unready=self._unready(), alarms=alarms, figures=figures, site=site)

    def instruments(self) -> Iterable[metrics.Instrument]:
        return list(vars(self._stats).values())

    def gauges(self, status: ops.Status) -> metrics.Gauges:
        registry = self._view.registry
        credentials = [registry.concentrator, registry.headend]
        credentials += [host.cert for host in registry.hosts.values()]
        return {
            _name("ready"): ("1 while batches are stored", float(not status.unready)),
            _name("connections"): ("Open HTTPS connections", status.figures["connections"]),
            _name("store_bytes"): ("The store's size on disk", status.figures["store_bytes"]),
            _name("certificate_expiry_timestamp_seconds"): (
                "When the first certificate that the concentrator depends on ends",
                min(registry.ca_expires_s, *(each.expires_s for each in credentials)),
            ),
        }


async def _on_sqlite(view: SiteView, held: list[BinaryIO], stop: asyncio.Event) -> None:
    folder = view.site.data(CONCENTRATOR)
    store = await lifecycle.when_storage_works(
        lambda: SqliteReadingStore(folder, held.pop() if held else None), stop
    )
    try:
        await Concentrator(view, store).run(stop)
    finally:
        await store.close()


async def _on_postgres(view: SiteView, held: list[BinaryIO], stop: asyncio.Event) -> None:
    from vsmgw.service.replica import joined
    from vsmgw.storage.postgres.reading_store import PostgresReadingStore

    # The lock guards no data here. It shows that this folder's concentrator runs.
    with held.pop() if held else claim(view.site.data(CONCENTRATOR) / FILE_NAME):
        async with joined(view, stop) as replica:
            store = PostgresReadingStore(replica.database, replica.id)
            try:
                await Concentrator(view, store, replica).run(stop)
            finally:
                await store.close()


def run(site: Site, *, standby: bool = False) -> None:
    """Serve until SIGTERM. A standby first waits for the running concentrator to stop."""
    held = [claim_next(site.data(CONCENTRATOR) / FILE_NAME)] if standby else []
    view, serve = SiteView(site, CONCENTRATOR), _on_postgres if site.on_postgres else _on_sqlite
    lifecycle.run(CONCENTRATOR, lambda stop: serve(view, held, stop))
