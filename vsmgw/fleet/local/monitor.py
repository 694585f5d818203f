"""Watches one service, restarts it when it fails, and rejuvenates it when that is due.

A monitor is one loop, so probing, healing and planned work never overlap. Each round probes the
service as a client would. What follows depends on the answer:

- An answer in time is up-time, and a late one is a failure of the kind "slow". Neither leads to
  a restart.
- With no answer, an outage begins. If the service still answers on its ops listener, it is
  busy, cut off or short of disk, which no restart cures, so the monitor waits.
- If it has ended, calls itself unhealthy, or stays silent on ops too, the monitor goes through
  `RECOVERY_STEPS` until a start succeeds. After the last step it raises an alarm, and leaves the
  service stopped.
- An error of the monitor's own, as on a full disk or without the engine, says nothing of the
  service. It uses up no step: the monitor notes it as its `problem`, and tries again.

Planned work comes from an order, or from the site's rejuvenation settings. It is no failure, and
only one of a site's monitors does any at a time.
"""

import asyncio
import statistics
import time
from collections import deque
from collections.abc import Callable
from datetime import datetime
from typing import NamedTuple

from vsmgw.errors import VsmgwError
from vsmgw.failurelog import FailureKind
from vsmgw.fleet.ageing import sign_of_age
from vsmgw.fleet.local.fleet import LocalFleet
from vsmgw.fleet.local.outages import OutageTracker
from vsmgw.fleet.local.probe import Probe, ProbeError
from vsmgw.fleet.local.rejuvenation import rejuvenate
from vsmgw.service import logs
from vsmgw.service.ops import Status
from vsmgw.site import CONCENTRATOR
from vsmgw.site.backend import open_backend
from vsmgw.site.config import Strategy
from vsmgw.site.layout import Address


class RecoveryStep(NamedTuple):
    """`action` is its kind in the failure log. To recreate is to make the container anew."""

    action: str
    pause_before_s: float


RECOVERY_STEPS = (
    RecoveryStep("restart", 0.0),
    RecoveryStep("restart", 0.5),
    RecoveryStep("recreate", 1.0),
    RecoveryStep("recreate", 2.0),
)
# A service may start well and yet keep dying. Each crash beyond these within the window skips
# one more of the steps, until only the alarm is left.
_TOLERATED_CRASHES = 10
_CRASH_WINDOW_S = 300
# So that latency around the limit is one failure, not many.
_GOOD_PROBES_AFTER_SLOW = 3
_LATENCY_SAMPLES = 9
_STATUS_INTERVAL_S = 1.0
# The pauses between probes during an outage, and after an error of the monitor's own.
_WHILE_SILENT_S = 0.02
_WHILE_BUSY_S = 0.2
_AFTER_ERROR_S = 1


class _Order(NamedTuple):
    """Planned work that was asked for. `problem` gets what went wrong, or None."""

    strategy: Strategy
    reason: str
    image: str | None
    problem: "asyncio.Future[str | None]"


class ServiceMonitor:
    """Keeps one service running, and tells its `OutageTracker` what it sees and does."""

    def __init__(
        self,
        fleet: LocalFleet,
        service_name: str,
        outages: OutageTracker,
        planned_work: asyncio.Lock,
        route: Callable[[str], Address],
    ) -> None:
        """All monitors of a site share `planned_work`. `route` says where to probe a service."""
        self.outages = outages
        self.alarm: str | None = None
        self.problem: str | None = None
        self.status: Status | None = None
        # True during planned work.
        self.at_work = False
        self._fleet = fleet
        self._service_name = service_name
        self._planned_work = planned_work
        self._route = route
        self._settings = fleet.site.config.supervision
        self._probe = Probe(fleet.site, service_name)
        self._orders: deque[_Order] = deque()
        # What this service's new containers are made from. During a roll-out, services differ.
        self._image = fleet.runtime.image
        self._latencies_s: deque[float] = deque(maxlen=_LATENCY_SAMPLES)
        self._good_probes: list[datetime] = []
        # These are times of the monotonic clock.
        self._crashes: deque[float] = deque()
        self._silent_since: float | None = None
        self._started_at = time.monotonic()
        self._status_due_at = 0.0

    async def run(self) -> None:
        try:
            try:
                await self._take_over()
            except Exception as error:  # noqa: BLE001
                self._log_error(error)
            while True:
                try:
                    await self._round()
                    self.problem = None
                except Exception as error:  # noqa: BLE001
                    self._log_error(error)
                    self.problem = f"{self._service_name} cannot be supervised: {error}"
                    while self._orders:
                        self._answer_order(self.problem)
                    await asyncio.sleep(_AFTER_ERROR_S)
        finally:
            self._probe.close()
            self.outages.pause()

    def _log_error(self, error: Exception) -> None:
        detail = f"{type(error).__name__}: {error}"
        logs.error("cannot supervise", host=self._service_name, detail=detail)

    async def order(self, strategy: Strategy, reason: str, image: str | None = None) -> str | None:
        """Have the service rejuvenated. Returns what went wrong, if anything did.

        If it fails on a new image, it goes back to the one that it had.
        """
        order = _Order(strategy, reason, image, asyncio.get_running_loop().create_future())
        self._orders.append(order)
        return await order.problem

    async def roll_back(self, strategy: Strategy, image: str | None) -> None:
        """Take the service back to an earlier image. If that fails, it is tried cold."""
        self._image = image
        await self.order(strategy, "rolling back", image)

    async def _take_over(self) -> None:
        """Start what is not running, and clear up a rejuvenation that was cut off."""
        fleet = self._fleet
        name = self._service_name
        standby_serves = not await fleet.is_running(name) and await fleet.status(name)
        if standby_serves:
            await fleet.call(fleet.runtime.promote, name)
        await fleet.call(fleet.runtime.discard_standby, name)

        instance = await fleet.running(name)
        if instance is None:
            # What ended unobserved, as in a reboot, is not known to have failed.
            await fleet.start(name)
        elif fleet.runtime.is_started_by_others:
            # It may not listen yet, and a start is no failure.
            await fleet.wait_started(name, instance)
        self._note_build()

    def _note_build(self) -> None:
        """A start ends with a status, so even a service that dies at once has told its build."""
        if status := self._fleet.last_status.get(self._service_name):
            self.outages.note_build(status)

    # Probing

    async def _round(self) -> None:
        host = self._host_to_probe_as()
        asked_at = self.outages.now()
        began = time.monotonic()
        try:
            await self._probe.ping(self._route(self._service_name), host, self._settings.timeout_s)
        except ProbeError as error:
            if host not in self._fleet.registry.hosts:
                # A migration has just ended the identity that the probe borrowed.
                return
            self._note_failure("unavailable", asked_at, str(error))
            # What answers next may be another build, as after `docker compose up`.
            self._status_due_at = 0.0
            await self._heal()
            if self._orders:
                await self._do_planned_work()
            return

        self._note_answer(asked_at, time.monotonic() - began)
        if began >= self._status_due_at:
            self._status_due_at = began + _STATUS_INTERVAL_S
            await self._check_health(asked_at)
        if not await self._do_planned_work():
            await self._probe.idle(self._settings.probe_s)

    def _host_to_probe_as(self) -> str:
        """The probe has no certificate of its own, and uses a host's."""
        if self._service_name == CONCENTRATOR:
            return next(iter(self._fleet.registry.hosts))
        return self._fleet.identities[self._service_name]

    async def _check_health(self, asked_at: datetime) -> None:
        self.status = await self._fleet.status(self._service_name, self._settings.timeout_s)
        if self.status is None:
            return
        self._note_build()
        if self.status.unhealthy:
            self._note_failure("unavailable", asked_at, self.status.unhealthy)
            await self._heal()

    def _note_answer(self, asked_at: datetime, latency_s: float) -> None:
        self._latencies_s.append(latency_s)
        self.alarm = None
        self._silent_since = None
        if latency_s > self._settings.slow_s:
            self._note_failure("slow", asked_at, f"an answer took {latency_s:.2f} s")
            return
        self._good_probes.append(self.outages.now())
        failure = self.outages.failure
        was_slow = failure is not None and failure.kind == "slow"
        if not was_slow or len(self._good_probes) >= _GOOD_PROBES_AFTER_SLOW:
            self.outages.up(since=self._good_probes[0])
            self._good_probes.clear()

    def _note_failure(self, kind: FailureKind, start: datetime, detail: str) -> None:
        self._good_probes.clear()
        registry = self._fleet.registry
        if self._service_name == CONCENTRATOR:
            gateways = len(registry.gateways)
        else:
            gateways = len(registry.gateways_of(self._fleet.identities[self._service_name]))
        self.outages.down(kind, start, gateways, detail)

    # Healing

    async def _heal(self) -> None:
        """Restart the service if that can help. Otherwise, wait a little."""
        settings = self._settings
        if self.alarm:
            await asyncio.sleep(settings.probe_s)
            return
        instance = await self._fleet.running(self._service_name)
        if instance is None:
            await self._recover("it has ended")
            return

        self._silent_since = self._silent_since or time.monotonic()
        self.status = await self._fleet.status(self._service_name, settings.hang_s)
        if self.status is None:
            if time.monotonic() - self._silent_since < settings.hang_s:
                await asyncio.sleep(_WHILE_SILENT_S)
                return
            reason = "it hangs"
        elif self.status.unhealthy:
            reason = self.status.unhealthy
        else:
            self._silent_since = None
            await asyncio.sleep(min(settings.probe_s, _WHILE_BUSY_S))
            return
        self.outages.acting()
        await self._fleet.call(instance.stop, 0)
        await self._recover(reason)

    def _count_crashes(self) -> int:
        """Note this crash, unless a load test caused it, and count the recent ones."""
        failure = self.outages.failure
        is_injected = failure is not None and failure.injected
        # After an error of the monitor's own, it is still the same crash.
        if not is_injected and self.problem is None:
            self._crashes.append(time.monotonic())
        while self._crashes and self._crashes[0] < time.monotonic() - _CRASH_WINDOW_S:
            self._crashes.popleft()
        return len(self._crashes)

    async def _recover(self, reason: str) -> None:
        fleet = self._fleet
        crashes = self._count_crashes()
        skipped_steps = max(0, crashes - _TOLERATED_CRASHES)
        if skipped_steps:
            reason = f"{reason}, {crashes} times within {_CRASH_WINDOW_S} s"

        for step in RECOVERY_STEPS[skipped_steps:]:
            await asyncio.sleep(step.pause_before_s)
            began = self.outages.acting()
            try:
                problem = await self._try_start(fresh=step.action == "recreate")
            except asyncio.CancelledError:
                self.outages.acted(step.action, began, reason)
                raise
            self.outages.acted(step.action, began, reason)
            if problem is None:
                return
            reason = problem

        # Stopping it also keeps Compose from starting it again.
        if instance := await fleet.call(fleet.runtime.find, self._service_name):
            await fleet.call(instance.stop, 0)
        self.alarm = f"stopped, since restarts do not help: {reason}"
        self.outages.acted("alarm", self.outages.now(), self.alarm)

    async def _try_start(self, *, fresh: bool) -> str | None:
        """Returns what went wrong, if anything did. The service is then stopped."""
        try:
            await self._fleet.start(self._service_name, fresh=fresh, image=self._image)
        except VsmgwError as error:
            if instance := await self._fleet.running(self._service_name):
                await self._fleet.call(instance.stop, 0)
            return str(error)
        self._note_new_instance()
        return None

    def _note_new_instance(self) -> None:
        self._note_build()
        self._started_at = time.monotonic()
        self._status_due_at = 0.0
        self.status = None
        self._silent_since = None
        self._latencies_s.clear()

    # Planned work

    def _sign_of_age(self) -> str | None:
        policy = self._fleet.site.config.rejuvenation
        age_s = time.monotonic() - self._started_at
        resident_bytes = self.status.figures.get("resident_bytes") if self.status else None
        latency_s = None
        if len(self._latencies_s) == _LATENCY_SAMPLES:
            latency_s = statistics.median(self._latencies_s)
        return sign_of_age(policy, age_s, resident_bytes, latency_s)

    async def _do_planned_work(self) -> bool:
        """Returns whether there was any, and it was this monitor's turn."""
        if self._planned_work.locked():
            return False
        if self._orders:
            order = self._orders[0]
            self._answer_order(await self._take_turn(order.strategy, order.reason, order.image))
            return True
        if reason := self._sign_of_age():
            await self._take_turn(self._fleet.site.config.rejuvenation.strategy, reason, None)
            return True
        return False

    def _answer_order(self, problem: str | None) -> None:
        order = self._orders.popleft()
        if not order.problem.done():
            order.problem.set_result(problem)

    async def _take_turn(self, strategy: Strategy, reason: str, image: str | None) -> str | None:
        async with self._planned_work:
            self.at_work = True
            try:
                return await self._rejuvenate(strategy, reason, image)
            finally:
                self.at_work = False

    async def _rejuvenate(self, strategy: Strategy, reason: str, image: str | None) -> str | None:
        """Returns what went wrong, if anything did."""
        fleet = self._fleet
        name = self._service_name
        paused_at: datetime | None = None

        def on_pause() -> None:
            nonlocal paused_at
            paused_at = self.outages.acting()
            self.outages.pause(paused_at)
            self._probe.close()

        if strategy == "migrate" and open_backend(fleet.site).journal_mover() is None:
            # There is no journal to move.
            strategy = "warm"
        next_image = image or self._image
        try:
            await rejuvenate(
                fleet, name, strategy, on_pause, fresh=image is not None, image=next_image
            )
        except Exception as error:  # noqa: BLE001
            began = paused_at or self.outages.now()
            if paused_at and image is not None:
                try:
                    await rejuvenate(
                        fleet, name, "cold", lambda: None, fresh=True, image=self._image
                    )
                except Exception as second_error:  # noqa: BLE001
                    self._log_error(second_error)
            self._note_build()
            self.outages.acted("rollback", began, str(error), planned=True)
            return str(error)
        finally:
            self._note_new_instance()
        assert paused_at is not None, "every strategy pauses the service"
        self._image = next_image
        self.alarm = None
        self._crashes.clear()
        self.outages.acted(f"rejuvenate_{strategy}", paused_at, reason, planned=True)
        return None
