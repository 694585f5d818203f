"""Rejuvenation on a cluster: a replica that has aged ends, and its orchestrator replaces it.

No supervisor decides this, so replicas agree through their reports and a lease in the database.

1. A replica that is due needs a *peer*: another replica of its service that has been ready for so
   long that clients are sent to it.
2. It takes the *turn*, a lease of which the site has one.
3. It gives *notice*: it says that it is not ready, and goes on serving while clients are sent
   elsewhere. If it loses its peer, its turn or the database meanwhile, it calls the turn off.
4. It leaves the turn to its service, logs a planned action, and stops as on SIGTERM.
5. The service's next new replica inherits the turn, and ends it once it could be a peer itself.

The lease runs out by itself, so neither a death nor a missing replacement blocks the others.
"""

import asyncio
import time
from collections import deque
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

import msgspec

from vsmgw import __version__
from vsmgw.failurelog import REJUVENATE_REPLICA, Action
from vsmgw.fleet import labels
from vsmgw.fleet.ageing import BEING_REJUVENATED, sign_of_age
from vsmgw.service import logs, ops
from vsmgw.service.build import running_build
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.replica import Replica
from vsmgw.site import CONCENTRATOR, digests
from vsmgw.site.registry import service_name_of
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.membership import Membership

# A shard's lease has its service name, which never has a space.
TURN = "rejuvenation turn"
_TURN_S = 15
_REPLACEMENT_WAIT_S = 120
_NOTICE_S = 5
# Longer than an orchestrator takes to send clients to a replica that has become ready.
_SETTLED_S = 10
# Replicas report twice a second.
_FRESH_REPORT_S = 2
_JUDGE_S = 1
_LOOK_S = 0.25
_LAST_REPORT_S = 0.5
# After this, what it knows of its peer is too old to retire on.
_HAND_OVER_S = 2
# Each is a median over 5 s, so one stall does not raise them all.
_LATENCY_SAMPLES = 9
# An idle peer cannot tell whether the database is the cause. This bounds the restarts in vain.
_BETWEEN_SLOW_TURNS_S = 3600


class _Obstacle(NamedTuple):
    """What keeps a replica that is due from retiring. It is an alarm after `patience_s`."""

    text: str
    patience_s: float


# A peer's own turn takes less than this.
_NO_PEER = _Obstacle("no other replica of its service is ready", 30)
_ALL_SLOW = _Obstacle("another replica is slow too, so look at the database and the load", 30)
_SLOW_AGAIN = _Obstacle("a slow replica of its service was replaced within the last hour", 30)
_NO_TURN = _Obstacle("other replicas have the turn", 600)
_NO_DATABASE = _Obstacle("the database fails", 30)


class _Due(NamedTuple):
    """Why a replica should be replaced. It has `latency_s` only if that is the reason."""

    reason: str
    latency_s: float | None = None


class ClusterReplica(Replica):
    """A replica that judges its own age, and sets `stop` when it is its turn to be replaced."""

    def __init__(self, view: SiteView, membership: Membership, stop: asyncio.Event) -> None:
        super().__init__(view, membership)
        self._stop = stop
        self._policy = view.site.config.rejuvenation
        self._settings_digest = digests.of_replica(view.site.config)
        self._service_name = service_name_of(view.service)
        is_concentrator = view.service == CONCENTRATOR
        self._latency_figure = "commit_median_s" if is_concentrator else "ack_median_s"
        self._slow_lease = f"slow replica of {self._service_name}"
        self._latencies_s: deque[float] = deque(maxlen=_LATENCY_SAMPLES)
        self._is_retiring = False
        self._obstacle: _Obstacle | None = None
        # These are times of the monotonic clock.
        self._started_at = time.monotonic()
        self._ready_since: float | None = None
        self._obstacle_since = 0.0
        self._alarm: str | None = None

    def amend(self, status: ops.Status) -> None:
        if self._is_retiring:
            status.unready = status.unready or BEING_REJUVENATED
        elif self._stop.is_set():
            status.unready = status.unready or "it is stopping"
        if status.unready or status.unhealthy:
            self._ready_since = None
        elif self._ready_since is None:
            self._ready_since = time.monotonic()
        status.figures["ready_s"] = self._ready_s()
        status.settings = self._settings_digest
        if self._alarm:
            status.alarms.append(self._alarm)

    def _ready_s(self) -> float:
        """For how long it has been ready without a break."""
        if self._ready_since is None:
            return 0.0
        return time.monotonic() - self._ready_since

    async def run(self, service: ops.Observed) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(super().run(service), name="report")
                await self._end_inherited_turn()
                await self._retire_when_due()
        finally:
            # The others must not count on it while it finishes its last requests.
            with suppress(UnavailableError, DamagedError, TimeoutError):
                await asyncio.wait_for(self._report(service), _LAST_REPORT_S)

    async def _end_inherited_turn(self) -> None:
        # After an error, the turn runs out by itself.
        with suppress(UnavailableError, DamagedError):
            if await self._membership.inherit_lease(TURN, self._service_name):
                while self._ready_s() < _SETTLED_S:
                    await asyncio.sleep(_LOOK_S)
                await self._membership.end_lease(TURN)

    async def _retire_when_due(self) -> None:
        while not self._stop.is_set():
            await asyncio.sleep(_JUDGE_S)
            due = self._judge()
            if due is None:
                self._obstacle = None
                self._alarm = None
            # This is also the pause after a turn that was called off.
            elif self._ready_s() >= _SETTLED_S:
                obstacle = await self._try_to_retire(due)
                if obstacle is not None:
                    self._note_obstacle(due, obstacle)

    def _judge(self) -> _Due | None:
        figures = self.reported.figures if self.reported else {}
        latency_s = self._lasting_latency_s(figures.get(self._latency_figure))
        age_s = time.monotonic() - self._started_at
        if reason := sign_of_age(self._policy, age_s, figures.get("resident_bytes"), None):
            return _Due(reason)
        if reason := sign_of_age(self._policy, age_s, None, latency_s):
            return _Due(reason, latency_s)
        return None

    def _lasting_latency_s(self, latest_s: float | None) -> float | None:
        """The lowest of the last samples. It is unknown until there are enough in a row."""
        if latest_s is None:
            self._latencies_s.clear()
            return None
        self._latencies_s.append(latest_s)
        return min(self._latencies_s) if len(self._latencies_s) == _LATENCY_SAMPLES else None

    def _note_obstacle(self, due: _Due, obstacle: _Obstacle) -> None:
        if obstacle != self._obstacle:
            self._obstacle = obstacle
            self._obstacle_since = time.monotonic()
            self._alarm = None
            logs.info("rejuvenation waits", reason=due.reason, detail=obstacle.text)
        if time.monotonic() - self._obstacle_since >= obstacle.patience_s:
            self._alarm = f"a replica is due for rejuvenation ({due.reason}), but {obstacle.text}"

    async def _try_to_retire(self, due: _Due) -> _Obstacle | None:
        try:
            obstacle = await self._take_turn(due) or await self._give_notice(due)
        except (UnavailableError, DamagedError) as error:
            logs.error("storage failed", detail=str(error))
            obstacle = _NO_DATABASE
        if obstacle is not None and self._is_retiring:
            self._is_retiring = False
            logs.warning("rejuvenation called off", detail=obstacle.text)
            with suppress(UnavailableError, DamagedError):
                await self._membership.end_lease(TURN)
        return obstacle

    async def _take_turn(self, due: _Due) -> _Obstacle | None:
        """Takes or renews the turn, unless something speaks against retiring now."""
        peers = await self._peers()
        if not peers:
            return _NO_PEER
        if due.latency_s is not None:
            if any(self._is_slow_too(peer, due.latency_s) for peer in peers):
                return _ALL_SLOW
            if not await self._membership.take_lease(self._slow_lease, _TURN_S):
                return _SLOW_AGAIN
        if not await self._membership.take_lease(TURN, _TURN_S):
            return _NO_TURN
        return None

    async def _peers(self) -> list[ops.Status]:
        reports = await self._membership.others(self._service_name, _FRESH_REPORT_S)
        statuses = [msgspec.json.decode(report, type=ops.Status) for report in reports]
        # An older release has no such figure. It would not tell that it is stopping, either.
        return [each for each in statuses if (each.figures.get("ready_s") or 0) >= _SETTLED_S]

    def _is_slow_too(self, peer: ops.Status, own_latency_s: float) -> bool:
        latency_s = peer.figures.get(self._latency_figure)
        if latency_s is None:
            return False
        is_over_limit = 1000 * latency_s > (self._policy.latency_ms or 0)
        return is_over_limit or latency_s > own_latency_s / 2

    async def _give_notice(self, due: _Due) -> _Obstacle | None:
        """Stops the service at the end, unless an obstacle comes up."""
        began = datetime.now(UTC)
        ends_at = time.monotonic() + _NOTICE_S
        self._is_retiring = True
        self._alarm = None
        logs.info("rejuvenation begins", reason=due.reason)
        while time.monotonic() < ends_at:
            await asyncio.sleep(_LOOK_S)
            if self._stop.is_set():
                # The orchestrator was first, so this is no rejuvenation.
                return None
            if obstacle := await self._take_turn(due):
                return obstacle
        try:
            await asyncio.wait_for(self._hand_over(due, began), _HAND_OVER_S)
        except TimeoutError:
            return _NO_DATABASE
        logs.info(REJUVENATE_REPLICA, detail=due.reason)
        self._stop.set()
        return None

    async def _hand_over(self, due: _Due, began: datetime) -> None:
        await self._membership.write_failure_log([self._action(began, due.reason)])
        if due.latency_s is not None:
            await self._membership.take_lease(self._slow_lease, _BETWEEN_SLOW_TURNS_S)
        await self._membership.bequeath_lease(TURN, self._service_name, _REPLACEMENT_WAIT_S)

    def _action(self, began: datetime, reason: str) -> Action:
        return Action(
            site=self._view.registry.site,
            component="concentrator" if self._service_name == CONCENTRATOR else "gateway",
            host=self._service_name,
            version=labels.label(None, __version__, running_build()),
            start=began,
            end=datetime.now(UTC),
            kind=REJUVENATE_REPLICA,
            planned=True,
            detail=reason,
        )
