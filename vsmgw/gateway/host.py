"""Wires a gateway host together. It can acknowledge before the WAN and HAN sides have loaded."""

import asyncio
import gc
import socket
import ssl
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from importlib import import_module
from typing import TYPE_CHECKING

from vsmgw.gateway.lmn.committer import Committer
from vsmgw.gateway.lmn.intake import Intake
from vsmgw.gateway.lmn.listener import Lmn
from vsmgw.gateway.lmn.meter_states import MeterStates
from vsmgw.gateway.metrics import Stats
from vsmgw.pki.tls import server_context
from vsmgw.service import lifecycle, listeners, logs, metrics, ops
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.registry import service_name_of
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Backlog, Journal, MeterState
from vsmgw.storage.sqlite.database import claim, claim_next
from vsmgw.storage.sqlite.journal import SqliteJournal
from vsmgw.storage.sqlite.journal_tables import FILE_NAME

if TYPE_CHECKING:
    from vsmgw.gateway.wan import Wan
    from vsmgw.service.replica import Replica

_MAX_PENDING_BYTES = 2 << 20
# Descriptors that are not for meters.
_RESERVED_FILES = 128
_STUCK_S = 60
_COMMIT_GRACE_S, _FORWARD_GRACE_S = 5, 1
_MAINTENANCE_S = 1.0
_NAMED_METERS = 20


class Host:
    def __init__(self, view: SiteView, journal: Journal, replica: "Replica | None" = None) -> None:
        self._view, self._journal, self._replica, self._stats = view, journal, replica, Stats()
        pending_bytes = min(_MAX_PENDING_BYTES, journal.sizes()["quota"] // 8)
        self._committer = Committer(journal, self._stats, pending_bytes, self._on_commit)
        self._wan: Wan | None = None

    def _on_commit(self) -> None:
        if self._wan is not None:
            self._wan.forwarder.wake()

    async def _load(self) -> dict[str, MeterState]:
        self._sampled = {key[0] for key in await self._journal.records.documents("samples")}
        return await self._journal.meter_states()

    async def run(self, stop: asyncio.Event) -> None:
        view, committer = self._view, self._committer
        states = await lifecycle.when_storage_works(self._load, stop)
        self._meters = MeterStates(view, states)
        intake = Intake(view, self._meters, self._sampled, self._stats)
        room = listeners.raise_descriptor_limit() - _RESERVED_FILES
        self._lmn = lmn = Lmn(view, intake, committer, self._stats, room)
        with ExitStack() as stack:
            sockets = listeners.open_all(stack, view.site, view.registry, view.service)
            stack.callback(lmn.close)
            async with ops.serve(self, sockets["ops"]), asyncio.TaskGroup() as group:
                lmn.start(sockets["lmn"], sockets.get("password", ()))
                jobs = {
                    "committer": committer.run(lmn),
                    "sweep": lmn.sweep(),
                    "site": view.follow(),
                    "maintenance": self._maintain(),
                    "wan": self._serve_wan(sockets["wake"]),
                    "han": self._serve_han(sockets["han"]),
                }
                if self._replica is not None:
                    jobs["replica"] = self._replica.run(self)
                tasks = [group.create_task(job, name=name) for name, job in jobs.items()]
                address = view.site.listeners(view.registry, view.service)["lmn"]
                gateways = len(view.registry.gateways_of(view.service))
                logs.info("ready", lmn=str(address), gateways=gateways, max_connections=room)
                await stop.wait()
                await self._drain()
                await lifecycle.cancel(tasks)
        logs.info("stopped")

    async def _drain(self) -> None:
        self._lmn.stop_reading()
        with suppress(TimeoutError):
            async with asyncio.timeout(0 if self._committer.problem else _COMMIT_GRACE_S):
                await self._committer.drained()
        # Its meters go over to another replica now, and not after the forwarding.
        if peers := self._journal.peers:
            self._lmn.close()
        # What is still undelivered after this is safe in the journal.
        deadline = time.monotonic() + _FORWARD_GRACE_S * (not peers or peers.epoch is not None)
        while self._journal.has_news(CONCENTRATOR) and time.monotonic() < deadline:
            if self._wan is not None and self._wan.forwarder.problem:
                break
            await asyncio.sleep(0.002)
        if self._wan is not None and not self._committer.problem:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._wan.receipts.save(), _FORWARD_GRACE_S)

    async def _maintain(self) -> None:
        while True:
            await asyncio.sleep(_MAINTENANCE_S)
            with suppress(UnavailableError):
                while await self._journal.maintain():
                    pass

    async def _serve_wan(self, wake_sockets: Sequence[socket.socket]) -> None:
        # In a thread: aiohttp and cryptography take longer to load than all the rest.
        await asyncio.to_thread(import_module, "vsmgw.gateway.wan")
        from vsmgw.gateway.wan import Wan

        wan = Wan(self._view, self._journal, self._sampled, self._stats)
        await lifecycle.when_storage_works(wan.setups.load, asyncio.Event())
        # What is loaded now lives for good, and the collector need not walk it again.
        gc.freeze()
        self._wan = wan
        async with asyncio.TaskGroup() as group:
            group.create_task(wan.run(wake_sockets), name="wan")
            if (peers := self._journal.peers) is None:
                await wan.lead()
                return
            from vsmgw.gateway import replication as teamwork

            silent_s = self._view.site.config.gateway.silent_after_s
            group.create_task(teamwork.compare_meters(peers, self._meters, self._lmn, silent_s))
            await teamwork.follow(peers, wan)

    async def _serve_han(self, sockets: Sequence[socket.socket]) -> None:
        # Many hosts never see a consumer, so the web server loads when the first one knocks.
        loop, knocked = asyncio.get_running_loop(), asyncio.Event()
        try:
            for listener in sockets:
                loop.add_reader(listener, knocked.set)
            await knocked.wait()
        finally:
            for listener in sockets:
                loop.remove_reader(listener)
        while self._wan is None:
            await asyncio.sleep(0.01)
        await asyncio.to_thread(import_module, "vsmgw.gateway.han")
        from vsmgw.gateway import han
        from vsmgw.service import https

        view = self._view
        context = view.renewing(server_context(view.site.ca_cert, view.site.identity(view.service)))
        # A browser has a password instead.
        context.verify_mode = ssl.CERT_OPTIONAL
        routes = han.routes(
            han.access.HanContext(view, self._journal, self._wan, self._lmn, self._meters)
        )
        async with https.serve(routes, sockets, context, view.site.config.network.session_s):
            await asyncio.Future()

    async def status(self) -> ops.Status:
        stats, status = self._stats, ops.Status(unready=self._committer.problem)
        status.site, peers = self._view.registry.site, self._journal.peers
        if self._replica is not None:
            status.unready = status.unready or self._replica.problem
        if self._committer.stuck_s() > _STUCK_S:
            status.unhealthy = f"a commit has not returned for {_STUCK_S} s"
        backlog: Backlog = await self._journal.backlog(CONCENTRATOR)
        if backlog.parked:
            status.alarms.append(f"{backlog.parked} acknowledged readings are parked")
        status.alarms += self._wan.alarms() if self._wan else []
        # While the database is away, this must still answer.
        records = self._journal.records
        unsent = peers.unsent if peers else sum((await records.unsent_counts()).values())
        if silent := self._meters.silent_meters():
            names = ", ".join(silent[:_NAMED_METERS]) + " and more" * (len(silent) > _NAMED_METERS)
            status.alarms.append(f"{len(silent)} meter(s) have gone silent: {names}")
        status.figures = {
            "leader": int(not peers or peers.epoch is not None),
            "silent_meters": len(silent),
            "flagged": stats.flagged.by_cause.total(),
            "connections": self._lmn.meters_connected,
            "accepted": stats.accepted.value,
            "refused": stats.refused.by_cause.total(),
            "forwarded": stats.forwarded.value,
            "backlog": backlog.readings,
            "backlog_oldest_s": backlog.oldest_us and backlog.oldest_us / 1e6,
            "parked": backlog.parked,
            "unsent_results": unsent,
            "results": stats.results.value,
            "journal_bytes": self._journal.sizes()["file"],
            "ack_median_s": stats.ack.recent_median_s(5),
        }
        return status

    def instruments(self) -> Iterable[metrics.Instrument]:
        shard = service_name_of(self._view.service)
        info = metrics.Info("vsmgw_gateway_shard", "The shard that this host serves", shard=shard)
        return [info, *self._stats.instruments()]

    def gauges(self, status: ops.Status) -> metrics.Gauges:
        registry, host, figures = self._view.registry, self._view.service, status.figures
        mine = {name: each for name, each in registry.gateways.items() if each.host == host}
        credentials = [registry.hosts[host].cert]
        credentials += [cert for each in mine.values() for cert in (each.cert, each.consumer)]
        credentials += [each.cert for each in registry.meters.values() if each.gateway in mine]
        ends_s = [registry.ca_expires_s, *(c.expires_s for c in credentials if not c.revoked)]
        gauges: metrics.Gauges = {
            "ready": ("1 while readings are acknowledged", float(not status.unready)),
            "leader": ("1 on the one replica of a shard that forwards", figures["leader"]),
            "gateways": ("Gateways that this host serves", len(mine)),
            "connections": ("Connected meters", figures["connections"]),
            "silent_meters": ("Meters that have stopped sending", figures["silent_meters"]),
            "backlog_readings": ("Readings yet to be forwarded", figures["backlog"]),
            "backlog_oldest_timestamp_seconds": (
                "When the oldest of them arrived; 0 if there is none",
                figures["backlog_oldest_s"] or 0,
            ),
            "parked_readings": ("Readings that the concentrator refuses", figures["parked"]),
            "unsent_results": ("Profiles' results yet to be sent", figures["unsent_results"]),
            "journal_bytes": ("The journal's size on disk", figures["journal_bytes"]),
            "quota_bytes": ("The journal's quota", self._journal.sizes()["quota"]),
            "certificate_expiry_timestamp_seconds": (
                "When the first certificate that this host depends on ends",
                min(ends_s),
            ),
        }
        return {f"vsmgw_gateway_{name}": gauge for name, gauge in gauges.items()}


def run(site: Site, name: str | None, *, standby: bool = False) -> None:
    """Serve until SIGTERM. A standby loads everything, then waits for the journal to be free."""
    view, held = SiteView(site, ""), []
    # The target of a migration enters the registry only at the hand-over.
    expected = standby and name is not None and site.data(name).is_dir()
    view.service = name if name and expected else view.registry.find_host(name)
    if standby:
        import_module("vsmgw.gateway.wan")
        held.append(claim_next(site.data(view.service) / FILE_NAME))
        view.refresh().find_host(view.service)

    settings = site.config.gateway
    quota_bytes, retention_s = int(settings.quota_mb * 2**20), settings.retention_days * 86400

    async def alone(stop: asyncio.Event) -> None:
        journal = await lifecycle.when_storage_works(
            lambda: SqliteJournal(
                site.data(view.service),
                [CONCENTRATOR],
                quota_bytes=quota_bytes,
                retention_s=retention_s,
                lock=held.pop() if held else None,
            ),
            stop,
        )
        try:
            await Host(view, journal).run(stop)
        finally:
            await journal.close()

    async def as_replica(stop: asyncio.Event) -> None:
        from vsmgw.service.replica import joined
        from vsmgw.storage.postgres.journal import PostgresJournal

        # One replica to a folder: it has the folder's ports.
        with held.pop() if held else claim(site.data(view.service) / FILE_NAME):
            async with joined(view, stop) as replica:
                journal = PostgresJournal(
                    *(replica.database, service_name_of(view.service), replica.id, [CONCENTRATOR]),
                    quota_bytes=quota_bytes,
                    retention_s=retention_s,
                )
                try:
                    await lifecycle.when_storage_works(journal.open, stop)
                    await Host(view, journal, replica).run(stop)
                finally:
                    await journal.close()

    lifecycle.run(view.service, as_replica if site.on_postgres else alone)
