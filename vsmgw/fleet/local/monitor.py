"""Watches one seat. Probing, healing and planned work take turns, so they never cross."""

import asyncio
import statistics
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime

import msgspec

from vsmgw.errors import VsmgwError
from vsmgw.failurelog import FailureKind
from vsmgw.fleet.fleet import Fleet
from vsmgw.fleet.local.outages import OutageTracker, now
from vsmgw.fleet.local.rejuvenation import rejuvenate
from vsmgw.fleet.probe import Probe, ProbeError
from vsmgw.service import logs
from vsmgw.service.ops import Status
from vsmgw.site import CONCENTRATOR
from vsmgw.site.config import Strategy
from vsmgw.site.layout import Address

# Each step with the pause before it. After the last comes the alarm.
LADDER = (("restart", 0.0), ("restart", 0.5), ("recreate", 1.0), ("recreate", 2.0))
# A service that starts well but keeps dying climbs the ladder too.
_FREE_CRASHES, _CRASH_WINDOW_S = 10, 300
# So that latency around the limit is one failure, not many.
_GOOD_PROBES_AFTER_SLOW = 3
_LATENCY_SAMPLES = 9
_RETRY_S, _STATUS_S = 0.02, 1.0


class Order(msgspec.Struct):
    """Planned work. With an image, the service goes back to its own if that one fails."""

    strategy: Strategy
    reason: str
    done: "asyncio.Future[str | None]"
    image: str | None = None


class ServiceMonitor:
    def __init__(
        self,
        fleet: Fleet,
        service_name: str,
        account: OutageTracker,
        one_at_a_time: asyncio.Lock,
        route: Callable[[str], Address],
    ) -> None:
        self.account = account
        self.alarm: str | None = None
        self.status: Status | None = None
        self.orders: deque[Order] = deque()
        self.at_work = False
        self._fleet, self._service_name, self._route, self._turn = (
            fleet,
            service_name,
            route,
            one_at_a_time,
        )
        self._settings = fleet.site.config.supervision
        self._probe = Probe(fleet.site, service_name)
        self._latencies_s: deque[float] = deque(maxlen=_LATENCY_SAMPLES)
        self._crashes: deque[float] = deque()
        self._good: list[datetime] = []
        self._silent_since: float | None = None
        self._born, self._status_due = time.monotonic(), 0.0

    async def run(self) -> None:
        try:
            await self._adopt()
            while True:
                try:
                    await self._look()
                except VsmgwError as error:
                    # The engine or the site is out of reach, which says nothing of the service.
                    logs.error("cannot supervise", host=self._service_name, detail=str(error))
                    await asyncio.sleep(1)
        finally:
            self._probe.close()
            self.account.pause()

    async def _adopt(self) -> None:
        """Start what is not running, and clear up a hand-over that was cut off."""
        fleet, service_name = self._fleet, self._service_name
        with suppress(VsmgwError):
            if not await fleet.running(service_name) and await fleet.status(service_name):
                await fleet.call(fleet.runtime.promote, service_name)
            await fleet.call(fleet.runtime.discard_standby, service_name)
            # What ended unobserved, as in a reboot, is not known to have failed.
            if (found := await fleet.running(service_name)) is None:
                await fleet.start(service_name)
            elif fleet.runtime.kind == "compose":
                # Compose returns before its services listen, and a start is no failure.
                await fleet.wait_started(service_name, found)

    async def _look(self) -> None:
        fleet, service_name, settings = self._fleet, self._service_name, self._settings
        host = (
            next(iter(fleet.registry.hosts))
            if service_name == CONCENTRATOR
            else fleet.service_names[service_name]
        )
        asked, began = now(), time.monotonic()
        try:
            await self._probe.ping(self._route(service_name), host, settings.timeout_s)
        except ProbeError as error:
            if host not in fleet.registry.hosts:
                # A migration has just ended the identity that the probe borrowed.
                return
            self._fail("unavailable", asked, str(error))
            await self._heal()
        else:
            self._answered(asked, time.monotonic() - began)
            if began >= self._status_due:
                self._status_due = began + _STATUS_S
                self.status = await fleet.status(service_name, settings.timeout_s)
                if self.status is not None:
                    self.account.version = self.status.version
                    if self.status.unhealthy:
                        self._fail("unavailable", asked, self.status.unhealthy)
                        await self._heal()
            if not await self._planned_work():
                await self._probe.idle(settings.probe_s)
            return
        if self.orders:
            await self._planned_work()

    def _answered(self, asked: datetime, latency_s: float) -> None:
        self._latencies_s.append(latency_s)
        self.alarm = self._silent_since = None
        if latency_s > self._settings.slow_s:
            self._fail("slow", asked, f"an answer took {latency_s:.2f} s")
            return
        failure = self.account.failure
        self._good.append(now())
        if not failure or failure.kind != "slow" or len(self._good) >= _GOOD_PROBES_AFTER_SLOW:
            self.account.up(self._good[0])
            self._good.clear()

    def _fail(self, kind: FailureKind, start: datetime, detail: str) -> None:
        self._good.clear()
        registry, service = self._fleet.registry, self._fleet.service_names[self._service_name]
        served = registry.gateways if service == CONCENTRATOR else registry.gateways_of(service)
        self.account.down(kind, start, len(served), detail)

    async def _heal(self) -> None:
        """One that answers on ops is busy, cut off or short of disk. No restart cures that."""
        fleet, service_name, settings = self._fleet, self._service_name, self._settings
        if self.alarm:
            await asyncio.sleep(settings.probe_s)
            return
        if (instance := await fleet.running(service_name)) is None:
            await self._recover("it has ended")
            return
        self._silent_since = self._silent_since or time.monotonic()
        self.status = status = await fleet.status(service_name, settings.hang_s)
        if status is not None and not status.unhealthy:
            self._silent_since = None
            await asyncio.sleep(min(settings.probe_s, 10 * _RETRY_S))
        elif status is not None or time.monotonic() - self._silent_since >= settings.hang_s:
            self.account.acting()
            await fleet.call(instance.stop, 0)
            await self._recover(status.unhealthy if status and status.unhealthy else "it hangs")
        else:
            await asyncio.sleep(_RETRY_S)

    async def _recover(self, reason: str) -> None:
        fleet, service_name, account = self._fleet, self._service_name, self.account
        if not (account.failure and account.failure.injected):
            self._crashes.append(time.monotonic())
        while self._crashes and self._crashes[0] < time.monotonic() - _CRASH_WINDOW_S:
            self._crashes.popleft()
        if first := max(0, len(self._crashes) - _FREE_CRASHES):
            reason = f"{reason}, {len(self._crashes)} times within {_CRASH_WINDOW_S} s"
        for step, pause_s in LADDER[first:]:
            await asyncio.sleep(pause_s)
            began, cause = account.acting(), reason
            try:
                await fleet.start(service_name, fresh=step == "recreate")
                self._reborn()
                return
            except VsmgwError as error:
                reason = str(error)
                if instance := await fleet.running(service_name):
                    await fleet.call(instance.stop, 0)
            finally:
                account.acted(step, began, cause)
        # Stopping it also keeps Compose from starting it again.
        if instance := await fleet.call(fleet.runtime.find, service_name):
            await fleet.call(instance.stop, 0)
        self.alarm = f"stopped, since restarts do not help: {reason}"
        account.acted("alarm", now(), self.alarm)

    def _reborn(self) -> None:
        self._born, self._status_due = time.monotonic(), 0.0
        self.status = self._silent_since = None
        self._latencies_s.clear()

    def _aged(self) -> str | None:
        policy, age_s = self._fleet.site.config.rejuvenation, time.monotonic() - self._born
        if policy.every_s and age_s >= policy.every_s:
            return f"it has run for {age_s:.0f} s"
        if age_s < policy.min_age_s:
            return None
        used_mb = ((self.status and self.status.figures.get("resident_bytes")) or 0) / 2**20
        if policy.memory_mb and used_mb > policy.memory_mb:
            return f"it uses {used_mb:.0f} MB"
        if policy.latency_ms and len(self._latencies_s) == _LATENCY_SAMPLES:
            latency_ms = 1000 * statistics.median(self._latencies_s)
            if latency_ms > policy.latency_ms:
                return f"it answers in {latency_ms:.0f} ms"
        return None

    async def _planned_work(self) -> bool:
        if self._turn.locked():
            return False
        if self.orders:
            order = self.orders.popleft()
        elif reason := self._aged():
            strategy = self._fleet.site.config.rejuvenation.strategy
            order = Order(strategy, reason, asyncio.get_running_loop().create_future())
        else:
            return False
        async with self._turn:
            self.at_work = True
            try:
                problem = await self._carry_out(order)
            finally:
                self.at_work = False
        if not order.done.done():
            order.done.set_result(problem)
        return True

    async def _carry_out(self, order: Order) -> str | None:
        fleet, service_name, account = self._fleet, self._service_name, self.account
        before, paused = fleet.runtime.image, []

        def stopping() -> None:
            paused.append(account.acting())
            account.pause(paused[0])
            self._probe.close()

        if order.strategy == "migrate" and fleet.site.on_postgres:
            # There is no journal to move.
            order.strategy = "warm"
        fleet.runtime.image = order.image or before
        try:
            await rejuvenate(
                fleet, service_name, order.strategy, stopping, fresh=order.image is not None
            )
        except (VsmgwError, OSError) as error:
            fleet.runtime.image = before
            began = paused[0] if paused else now()
            if paused and order.image is not None:
                with suppress(VsmgwError):
                    await rejuvenate(fleet, service_name, "cold", lambda: None, fresh=True)
            account.acted("rollback", began, str(error), planned=True)
            return str(error)
        finally:
            self._reborn()
        self.alarm = None
        self._crashes.clear()
        account.acted(f"rejuvenate_{order.strategy}", paused[0], order.reason, planned=True)
        return None
