"""Injects each kind of fault into a service on this machine, and proves that it took effect.

Each method in `LocalInjector.FAULTS` starts its fault, lifts it again, and returns the proof as a
sentence, or None if there is none.
"""

import asyncio
import secrets
import signal
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping
from typing import ClassVar

from loadtests.faults.instrumentation import Instrumentation
from loadtests.faults.kinds import ON_DISK, ON_LINK, FaultSpec, Kind
from loadtests.faults.proxy import Proxy
from loadtests.waiting import until
from vsmgw.failurelog import Fault
from vsmgw.fleet.local.fleet import LocalFleet
from vsmgw.fleet.local.monitor import ServiceMonitor
from vsmgw.fleet.local.outages import Log
from vsmgw.site import CONCENTRATOR

_ON_PROCESS = frozenset(("kill", "stop", "power_loss", "leak"))
# Two faults on the same part of a service would mask each other.
_KINDS_BY_PART = {
    "link": ON_LINK,
    "disk": ON_DISK,
    "process": _ON_PROCESS,
    "clock": frozenset(("clock_jump",)),
}
_PROOF_TIMEOUT_S = 45
_RECOVERY_TIMEOUT_S = 90
_STORM_WAVES = 5
_LEAST_LEAK_MB = 5

_Method = Callable[["LocalInjector", FaultSpec, str], Awaitable[str | None]]


class ActiveFaults:
    """The faults at work on each service. One counts until its service is seen to recover."""

    def __init__(self) -> None:
        self._by_service: dict[str, list[Fault]] = defaultdict(list)

    def on(self, service_name: str) -> list[Fault]:
        return self._by_service[service_name]

    def blame(self, service_name: str) -> str | None:
        """The id of the fault that most likely caused a failure of this service."""
        faults = self.on(service_name)
        suspects = [fault for fault in faults if fault.kind in _ON_PROCESS] or faults
        return suspects[-1].id if suspects else None


class LocalInjector:
    """Injects faults through signals, proxies and the shim, and writes them to the failure log."""

    def __init__(
        self,
        fleet: LocalFleet,
        log: Log,
        active: ActiveFaults,
        monitors: Mapping[str, ServiceMonitor],
        proxies: Mapping[str, Proxy],
        instrumentation: Mapping[str, Instrumentation],
        reconnect_meters: Callable[[str], int],
    ) -> None:
        """`reconnect_meters` cuts the connections to a host, and returns how many they were."""
        self.injected: list[Fault] = []
        self._fleet = fleet
        self._log = log
        self._active = active
        self._monitors = monitors
        self._proxies = proxies
        self._instrumentation = instrumentation
        self._reconnect_meters = reconnect_meters
        self._busy_parts: set[tuple[str, str]] = set()

    def is_idle(self, service_name: str) -> bool:
        return not self._active.on(service_name) and self._monitors[service_name].outages.is_up

    async def inject(self, spec: FaultSpec) -> None:
        """Waits until the fault's part of the service is free. Returns after the recovery."""
        service_name = spec.service_name
        monitor = self._monitors[service_name]
        tracker = monitor.outages
        parts = {
            (service_name, part) for part, kinds in _KINDS_BY_PART.items() if spec.kind in kinds
        }
        while parts & self._busy_parts or (monitor.at_work and spec.kind in _ON_PROCESS):
            await asyncio.sleep(0.02)
        self._busy_parts |= parts
        about = self._log.about(service_name)
        fault = Fault(**about, id=secrets.token_hex(8), kind=spec.kind, start=self._log.now())
        self._active.on(service_name).append(fault)
        try:
            self._log.write(fault)
            fault.effect = await self.FAULTS[spec.kind](self, spec, fault.id)
            lifted = self._log.now()
            fault.end = lifted
            await until(
                lambda: monitor.alarm or (tracker.is_up and tracker.seen_up > lifted),
                _RECOVERY_TIMEOUT_S,
            )
        finally:
            fault.end = fault.end or self._log.now()
            self._log.write(fault)
            self.injected.append(fault)
            self._busy_parts -= parts
            self._active.on(service_name).remove(fault)

    async def _kill(self, spec: FaultSpec, fault_id: str) -> str | None:
        instance = await self._fleet.running(spec.service_name)
        if instance is None:
            return None
        tracker = self._monitors[spec.service_name].outages
        restarts_before = tracker.restarts
        await self._fleet.call(instance.send, signal.SIGKILL)
        restarted = await until(lambda: tracker.restarts > restarts_before, _PROOF_TIMEOUT_S)
        return "the supervisor found it dead, and restarted it" if restarted else None

    async def _stop(self, spec: FaultSpec, fault_id: str) -> str | None:
        instance = await self._fleet.running(spec.service_name)
        if instance is None:
            return None
        await self._fleet.call(instance.send, signal.SIGSTOP)
        try:
            ends = time.monotonic() + spec.lasts_s
            status = await self._fleet.status(spec.service_name, 0.5)
            await asyncio.sleep(ends - time.monotonic())
        finally:
            await self._fleet.call(instance.send, signal.SIGCONT)
        return "its ops listener fell silent" if status is None else None

    async def _heal_after_effect(self, spec: FaultSpec, hold_s: float = 0) -> int:
        """Heals a link `hold_s` after the fault first touched it. Returns the bytes touched."""
        proxy = self._proxies[spec.service_name]
        bytes_before = proxy.effects[spec.kind]
        try:
            await until(lambda: proxy.effects[spec.kind] > bytes_before, _PROOF_TIMEOUT_S)
            await asyncio.sleep(hold_s)
        finally:
            proxy.heal()
        return proxy.effects[spec.kind] - bytes_before

    async def _partition(self, spec: FaultSpec, fault_id: str) -> str | None:
        self._proxies[spec.service_name].partitioned = True
        size = await self._heal_after_effect(spec, spec.lasts_s)
        return f"{size:,} bytes were held back" if size else None

    async def _delay(self, spec: FaultSpec, fault_id: str) -> str | None:
        delay_s = spec.amount or 0
        self._proxies[spec.service_name].delay_s = delay_s
        size = await self._heal_after_effect(spec, spec.lasts_s)
        return f"{size:,} bytes came {delay_s * 1000:.0f} ms late" if size else None

    async def _reset(self, spec: FaultSpec, fault_id: str) -> str | None:
        self._proxies[spec.service_name].trap = "reset"
        size = await self._heal_after_effect(spec)
        return f"reset after {size:,} bytes of a message" if size else None

    async def _lost_reply(self, spec: FaultSpec, fault_id: str) -> str | None:
        self._proxies[spec.service_name].trap = "lost_reply"
        size = await self._heal_after_effect(spec)
        return f"a reply of {size:,} bytes was dropped" if size else None

    async def _storm(self, spec: FaultSpec, fault_id: str) -> str | None:
        tracker = self._monitors[spec.service_name].outages
        await until(lambda: tracker.is_up, _PROOF_TIMEOUT_S)
        connections = 0
        for _ in range(_STORM_WAVES):
            if spec.service_name == CONCENTRATOR:
                connections += self._proxies[CONCENTRATOR].reset_all()
            else:
                connections += self._reconnect_meters(spec.service_name)
            await asyncio.sleep(spec.lasts_s / _STORM_WAVES)
        return f"{connections:,} connections were cut" if connections else None

    async def _disk_fault(self, spec: FaultSpec, fault_id: str) -> str | None:
        instrumentation = self._instrumentation[spec.service_name]
        instrumentation.set(spec.kind, fault_id)
        try:
            await until(lambda: instrumentation.effect(fault_id), _PROOF_TIMEOUT_S)
            effect = instrumentation.effect(fault_id)
            if spec.kind != "power_loss":
                await asyncio.sleep(spec.lasts_s)
        finally:
            instrumentation.set(spec.kind, None)
        return effect

    async def _figure(self, service_name: str, name: str) -> float | None:
        status = await self._fleet.status(service_name, 1)
        return status.figures.get(name) if status else None

    async def _clock_jump(self, spec: FaultSpec, fault_id: str) -> str | None:
        instrumentation = self._instrumentation[spec.service_name]
        jump_s = int(spec.amount or 0)
        tolerance_s = min(abs(jump_s) / 2, 5)
        deadline = time.monotonic() + _PROOF_TIMEOUT_S
        instrumentation.shift_clock(jump_s)
        try:
            while time.monotonic() < deadline:
                clock_s = await self._figure(spec.service_name, "clock_s")
                if clock_s and abs(clock_s - time.time() - jump_s) < tolerance_s:
                    await asyncio.sleep(spec.lasts_s)
                    return f"its clock was off by {jump_s:+,} s"
                await asyncio.sleep(0.2)
        finally:
            instrumentation.shift_clock(0)
        return None

    async def _leak(self, spec: FaultSpec, fault_id: str) -> str | None:
        """It leaks for its time, in each new process too, and then until it is rejuvenated."""
        instrumentation = self._instrumentation[spec.service_name]
        tracker = self._monitors[spec.service_name].outages
        policy = self._fleet.site.config.rejuvenation
        expects_cure = bool(policy.memory_mb or policy.latency_ms)
        rejuvenations_before = tracker.rejuvenations
        began = time.monotonic()

        def keeps_leaking() -> bool:
            age_s = time.monotonic() - began
            awaits_cure = expects_cure and tracker.rejuvenations == rejuvenations_before
            return age_s < spec.lasts_s or (awaits_cure and age_s < _PROOF_TIMEOUT_S)

        sizes_mb = []
        instrumentation.set("leak_mb_per_s", spec.amount)
        try:
            while keeps_leaking():
                if resident_bytes := await self._figure(spec.service_name, "resident_bytes"):
                    sizes_mb.append(resident_bytes / 2**20)
                await asyncio.sleep(0.2)
        finally:
            instrumentation.set("leak_mb_per_s", None)
        if not sizes_mb or max(sizes_mb) - min(sizes_mb) < _LEAST_LEAK_MB:
            return None
        cures = tracker.rejuvenations - rejuvenations_before
        return f"it grew to {max(sizes_mb):.0f} MB, and was rejuvenated {cures} time(s)"

    FAULTS: ClassVar[Mapping[Kind, _Method]] = {
        "kill": _kill,
        "stop": _stop,
        "partition": _partition,
        "delay": _delay,
        "reset": _reset,
        "lost_reply": _lost_reply,
        "storm": _storm,
        "disk_full": _disk_fault,
        "write_error": _disk_fault,
        "fsync_error": _disk_fault,
        "power_loss": _disk_fault,
        "clock_jump": _clock_jump,
        "leak": _leak,
    }
