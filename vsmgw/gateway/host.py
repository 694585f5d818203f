"""Wires a gateway host together.

A host has three sides: the LMN takes readings from meters, the WAN sends them on, and the HAN
serves the household. Only the LMN is needed to acknowledge. The other two take longer to import
than all the rest, so they load later, in a thread. Keep them out of this module's imports.
"""

import asyncio
import gc
import socket
import ssl
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from vsmgw.gateway import certificates, journal_identity, replication, stored_time
from vsmgw.gateway.awaited import AwaitedMeters
from vsmgw.gateway.clock import HostClock, StoredTime
from vsmgw.gateway.lmn.committer import Committer
from vsmgw.gateway.lmn.intake import Intake
from vsmgw.gateway.lmn.listener import Lmn
from vsmgw.gateway.lmn.meter_states import MeterStates
from vsmgw.gateway.metrics import Stats
from vsmgw.gateway.pace import Pace
from vsmgw.gateway.status import HostStatus
from vsmgw.metering.profiles import Sampled
from vsmgw.pki.tls import server_context
from vsmgw.service import lifecycle, listeners, logs, ops
from vsmgw.service.backend import open_journal
from vsmgw.service.build import running_build
from vsmgw.service.hosting import SUPERVISED, Hosting
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.replica import Replica
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.live_registry import LiveRegistry
from vsmgw.site.locks import ServiceLock
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Journal, MeterState

if TYPE_CHECKING:
    from vsmgw.gateway.wan import Wan

_MAX_GROUP_BYTES = 2 << 20
# Descriptors that are not for meters.
_RESERVED_FILES = 128
# How long a host that is told to stop waits for its last commit, and then for forwarding.
_COMMIT_GRACE_S = 5
_FORWARD_GRACE_S = 1
_MAINTENANCE_S = 1.0


class _Remembered(NamedTuple):
    """What a host must have read from its journal before it can acknowledge."""

    states: dict[str, MeterState]
    sampled: Sampled
    time: StoredTime | None


async def _remembered(view: SiteView, journal: Journal) -> _Remembered:
    documents = await journal.records.documents("samples")
    sampled = {gateway: int(data or 0) for (gateway, _), data in documents.items()}
    states = await journal.meter_states()
    await journal_identity.note_start(view, journal, has_meter_states=bool(states))
    stored = await stored_time.load(view, journal.records, states.values())
    return _Remembered(states, sampled, stored)


class Host:
    """Builds the sides of one gateway host, runs them, and stops them in order."""

    def __init__(
        self, view: SiteView, journal: Journal, replica: Replica | None, remembered: _Remembered
    ) -> None:
        self._view = view
        self._journal = journal
        self._replica = replica
        self._sampled = remembered.sampled
        self._stats = Stats()
        clock = HostClock(remembered.time)
        self._clock = clock
        self._pace = Pace(view.site.config.gateway.latency_ms)
        self._journal_grew = asyncio.Event()
        self._max_connections = listeners.raise_descriptor_limit() - _RESERVED_FILES

        group_bytes = min(_MAX_GROUP_BYTES, journal.sizes()["quota"] // 8)
        self._committer = Committer(
            journal, self._stats, group_bytes, self._journal_grew.set, clock
        )
        self._meters = MeterStates(view, remembered.states, clock)
        self._awaited = AwaitedMeters(view, self._meters, clock)
        intake = Intake(view, self._meters, self._sampled, self._stats, clock)
        self._lmn = Lmn(
            view, intake, self._committer, self._stats, self._max_connections, self._pace, clock
        )
        self._role = replication.role_of(view, journal, self._meters, self._lmn)
        self._status = HostStatus(
            view=view,
            journal=journal,
            replica=replica,
            role=self._role,
            committer=self._committer,
            meters=self._meters,
            awaited=self._awaited,
            lmn=self._lmn,
            wan_alarms=self._wan_alarms,
            unpunctual_meters=self._unpunctual_meters,
            stats=self._stats,
            clock=clock,
        )
        self._wan: Wan | None = None
        self._wan_loaded = asyncio.Event()

    async def run(self, stop: asyncio.Event) -> None:
        view = self._view
        with ExitStack() as stack:
            sockets = listeners.open_all(stack, view.site, view.registry, view.service)
            stack.callback(self._lmn.close)
            async with ops.serve(self._status, sockets["ops"]), asyncio.TaskGroup() as group:
                self._lmn.start(sockets["lmn"], sockets.get("password", ()))
                jobs = {
                    "committer": self._committer.run(self._lmn),
                    "sweep": self._lmn.sweep(),
                    "site": view.follow(),
                    "maintenance": self._maintain(),
                    "clock": self._keep_time(),
                    "certificates": certificates.remember(view, self._journal),
                    "refusals": self._meters.refusals.keep_saved(self._journal.records),
                    "awaited": self._remember_awaited(),
                    "wan": self._serve_wan(sockets["wake"]),
                    "han": self._serve_han(sockets["han"]),
                }
                if self._replica is not None:
                    jobs["replica"] = self._replica.run(self._status)
                tasks = [group.create_task(job, name=name) for name, job in jobs.items()]
                logs.info(
                    "ready",
                    lmn=str(view.site.listeners(view.registry, view.service)["lmn"]),
                    gateways=len(view.registry.gateways_of(view.service)),
                    max_connections=self._max_connections,
                )
                await stop.wait()
                await self._drain()
                await lifecycle.cancel(tasks)
        logs.info("stopped")

    def _wan_alarms(self) -> list[str]:
        return self._wan.alarms() if self._wan else []

    def _unpunctual_meters(self) -> list[str]:
        return self._meters.unpunctual_meters(self._wan.configs.of) if self._wan else []

    async def _drain(self) -> None:
        """Acknowledges what has been read, and forwards for a moment more."""
        self._lmn.stop_reading()
        with suppress(TimeoutError):
            async with asyncio.timeout(0 if self._committer.problem else _COMMIT_GRACE_S):
                await self._committer.drained()
        self._role.hand_over_meters()
        if self._role.is_leader:
            await self._finish_forwarding()
        if self._wan is not None and not self._committer.problem:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._wan.receipts.save(), _FORWARD_GRACE_S)

    async def _finish_forwarding(self) -> None:
        """What is still undelivered after this is safe in the journal."""
        if self._wan is not None:
            self._wan.stop_pausing()
        deadline = time.monotonic() + _FORWARD_GRACE_S
        while self._journal.has_news(CONCENTRATOR) and time.monotonic() < deadline:
            if self._wan is not None and self._wan.forwarding_problem:
                return
            await asyncio.sleep(0.002)

    async def _maintain(self) -> None:
        while True:
            await asyncio.sleep(_MAINTENANCE_S)
            with suppress(UnavailableError):
                while await self._journal.maintain(self._clock.proven_us()):
                    pass

    async def _keep_time(self) -> None:
        records = self._journal.records
        await stored_time.keep(self._view, records, self._clock, lambda: self._role.is_leader)

    async def _remember_awaited(self) -> None:
        await self._awaited.remember(self._journal.records, lambda: self._role.is_leader)

    async def _serve_wan(self, wake_sockets: Sequence[socket.socket]) -> None:
        await asyncio.to_thread(import_module, "vsmgw.gateway.wan")
        from vsmgw.gateway.wan import Wan

        wan = Wan(
            self._view,
            self._journal,
            self._sampled,
            self._journal_grew,
            self._stats,
            self._pace,
            self._clock,
        )
        await lifecycle.when_storage_works(wan.configs.load, asyncio.Event())
        # What is loaded now lives for good, and the collector need not walk it again.
        gc.freeze()
        self._wan = wan
        self._wan_loaded.set()
        async with asyncio.TaskGroup() as group:
            group.create_task(wan.run(wake_sockets), name="wan")
            await self._role.run(wan)

    async def _serve_han(self, sockets: Sequence[socket.socket]) -> None:
        # Many hosts never see a consumer, so the web server loads when the first one connects.
        await _first_connection(sockets)
        await self._wan_loaded.wait()
        assert self._wan is not None
        await asyncio.to_thread(import_module, "vsmgw.gateway.han")
        from vsmgw.gateway import han
        from vsmgw.service import https

        view = self._view
        tls = view.renewing(server_context(view.site.ca_cert, view.site.identity(view.service)))
        # A browser has a password instead.
        tls.verify_mode = ssl.CERT_OPTIONAL
        routes = han.routes(han.HanContext(view, self._journal, self._wan, self._lmn, self._meters))
        session_s = view.site.config.network.session_s
        async with https.serve(routes, sockets, tls, session_s, public=view.public_tls):
            await asyncio.Future()


async def _first_connection(sockets: Sequence[socket.socket]) -> None:
    """Returns when a client waits on any of the listeners, and leaves it waiting."""
    loop = asyncio.get_running_loop()
    is_waiting = asyncio.Event()
    try:
        for listener in sockets:
            loop.add_reader(listener, is_waiting.set)
        await is_waiting.wait()
    finally:
        for listener in sockets:
            loop.remove_reader(listener)


def run(
    site: Site, name: str | None, *, standby: bool = False, hosting: Hosting = SUPERVISED
) -> None:
    """Serve until SIGTERM. A standby loads everything, then waits for the journal to be free."""
    # Now, since other code may be installed while this runs.
    running_build()
    registry = LiveRegistry(site.registry_file)
    if standby and name and site.data(name).is_dir():
        # The target of a migration enters the registry only at the hand-over.
        host = name
    else:
        host = registry.current.find_host(name)
    view = SiteView(site, host, registry)
    lock = None
    if standby:
        import_module("vsmgw.gateway.wan")
        lock = ServiceLock(site, host).claim_next()
        # This raises if the migration was called off meanwhile.
        view.refresh().find_host(host)

    async def serve(stop: asyncio.Event) -> None:
        async with open_journal(view, stop, lock, hosting) as (journal, replica):
            remembered = await hosting.when_storage_works(lambda: _remembered(view, journal), stop)
            await Host(view, journal, replica, remembered).run(stop)

    lifecycle.run(host, serve)
