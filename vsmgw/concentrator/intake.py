"""Takes the hosts' batches into the store."""

import time

from aiohttp import web

from vsmgw.concentrator import checks
from vsmgw.concentrator.admission import Admission
from vsmgw.concentrator.alarms import LastingAlarms
from vsmgw.concentrator.conflicts import RecentConflicts
from vsmgw.concentrator.metrics import Stats
from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.times import now_us
from vsmgw.protocol import wire
from vsmgw.service import https, logs
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.reading_store import Added, ReadingStore, SignedBatch

_PROBLEM_LASTS_S = 5


class Intake:
    """Checks each batch by itself, stores the good ones in one commit, and only then answers."""

    def __init__(
        self,
        view: SiteView,
        store: ReadingStore,
        admission: Admission,
        alarms: LastingAlarms,
        stats: Stats,
    ) -> None:
        # Why the last write failed, until one succeeds.
        self.problem: str | None = None
        self.conflicts = RecentConflicts()
        self._view = view
        self._store = store
        self._stats = stats
        self._admission = admission
        self._alarms = alarms
        self._problem_at = 0.0

    @property
    def recent_problem(self) -> str | None:
        is_recent = time.monotonic() - self._problem_at < _PROBLEM_LASTS_S
        return self.problem if is_recent else None

    async def handle(self, http: web.Request) -> web.Response:
        host = https.caller(http, self._view, "host")
        async with self._admission.body(http, host) as data:
            response = await self.take(host, https.from_msgpack(data, wire.Request))
        return https.msgpack_response(response)

    async def take(self, host: str, request: wire.Request) -> wire.Response:
        registry = self._view.registry
        accepted = []
        refused = {}
        causes = await checks.objections(registry, host, request.batches)
        for number, batch in enumerate(request.batches):
            if cause := causes[number]:
                refused[number] = cause
                self._stats.refused.by_cause[cause] += len(batch.readings)
                logs.warning("batch refused", cause=cause, host=host, gateway=batch.gateway[:64])
            else:
                point = registry.gateways[batch.gateway].keys[batch.key]
                accepted.append(SignedBatch(batch.gateway, point, batch.signature, batch.readings))
        added = await self._add(request.stretch, accepted)
        self._count(host, added)
        await self._alarms.judge(host, request, added)
        stored_us = now_us()
        for received_us, count in request.arrivals:
            self._stats.end_to_end.observe((stored_us - received_us) / 1e6, count)
        return wire.Response(
            added.position,
            refused,
            added.duplicates,
            self._alarms.texts_for(host),
            stored_us - stored_us % SECOND_US,
        )

    async def _add(self, covered: wire.JournalRange | None, batches: list[SignedBatch]) -> Added:
        began = time.monotonic()
        try:
            added = await self._store.add(covered, batches)
        except (UnavailableError, DamagedError) as error:
            self.problem = str(error)
            self._problem_at = time.monotonic()
            raise
        # An empty request writes nothing, so it proves little.
        if batches or began - self._problem_at > _PROBLEM_LASTS_S:
            self.problem = None
        if batches:
            self._stats.commit.observe(time.monotonic() - began)
        return added

    def _count(self, host: str, added: Added) -> None:
        self._stats.accepted.value += added.stored
        self._stats.duplicated.value += added.duplicates
        self._stats.conflicts.value += added.conflicts
        if added.missed:
            logs.error("cannot be refilled", host=host, readings=added.missed)
        if added.conflicts:
            self.conflicts.add(added.conflicts)
            logs.warning("conflicts kept aside", host=host, readings=added.conflicts)
