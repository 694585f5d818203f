"""Does each kind of fault to a seat, and looks for proof that it took effect."""

import asyncio
import random
import secrets
import signal
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping
from typing import Literal, TypeVar, get_args

import msgspec

from loadtests.faults.inside import Inside
from loadtests.faults.proxy import Proxy, Trap
from vsmgw.failurelog import Fault
from vsmgw.fleet.fleet import Fleet
from vsmgw.fleet.local.monitor import ServiceMonitor
from vsmgw.fleet.local.outages import Log, now
from vsmgw.site import CONCENTRATOR

T = TypeVar("T")
LocalKind = Literal[
    "kill",
    "stop",
    "partition",
    "delay",
    "reset",
    "lost_reply",
    "storm",
    "disk_full",
    "write_error",
    "fsync_error",
    "power_loss",
    "clock_jump",
    "leak",
]
ClusterKind = Literal[
    "replica_kill",
    "replica_pause",
    "replica_cut",
    "node_loss",
    "node_cut",
    "rolling_update",
    "database_crash",
]
Kind = Literal[LocalKind, ClusterKind]
KINDS: tuple[Kind, ...] = get_args(LocalKind)
CLUSTER_KINDS: tuple[Kind, ...] = get_args(ClusterKind)
ON_LINK = frozenset(("partition", "delay", "reset", "lost_reply", "storm"))
ON_DISK = frozenset(("disk_full", "write_error", "fsync_error", "power_loss"))
IN_SHIM = ON_DISK | {"leak"}
_ENDS_PROCESS = frozenset(("kill", "stop", "power_loss", "leak"))

_PROOF_TIMEOUT_S, _RECOVERY_TIMEOUT_S = 45, 90
_DELAYS_S = (0.05, 0.4)
# Certificates begin a day early, so they stay valid.
_JUMPS_S = (600, 12 * 3600)


class FaultSpec(msgspec.Struct):
    """One fault to inject. `amount` is a delay's seconds, a jump's seconds, or a leak's MB/s."""

    kind: Kind
    service_name: str
    lasts_s: float = 0
    amount: float | None = None


def usual_amount(kind: Kind, source: random.Random) -> float | None:
    if kind == "delay":
        return source.uniform(*_DELAYS_S)
    if kind == "clock_jump":
        return source.choice((-1, 1)) * source.randint(*_JUMPS_S)
    return 30 if kind == "leak" else None


async def until(look: Callable[[], T], timeout_s: float = _PROOF_TIMEOUT_S) -> T:
    deadline = time.monotonic() + timeout_s
    while not (found := look()) and time.monotonic() < deadline:
        await asyncio.sleep(0.02)
    return found


class Injector:
    def __init__(
        self,
        fleet: Fleet,
        log: Log,
        proxies: Mapping[str, Proxy],
        insides: Mapping[str, Inside],
        reconnect: Callable[[str], int],
    ) -> None:
        self.watches: Mapping[str, ServiceMonitor] = {}
        self.done: list[Fault] = []
        self._fleet, self._log, self._reconnect = fleet, log, reconnect
        self._proxies, self._insides = proxies, insides
        self._active: dict[str, dict[str, Fault]] = defaultdict(dict)
        self._busy: set[tuple[str, str]] = set()

    def blame(self, service_name: str) -> str | None:
        """A fault counts as at work until its seat has been seen to recover."""
        active = self._active[service_name].values()
        likeliest = sorted(active, key=lambda fault: fault.kind in _ENDS_PROCESS)
        return likeliest[-1].id if likeliest else None

    def idle(self, service_name: str) -> bool:
        return not self._active[service_name] and self.watches[service_name].account.is_up

    async def inject(self, blow: FaultSpec) -> Fault:
        """Faults overlap, but not on the same part of a seat, where one would mask the other."""
        service_name, kind = blow.service_name, blow.kind
        groups = {
            "link": ON_LINK,
            "disk": ON_DISK,
            "process": _ENDS_PROCESS,
            "clock": {"clock_jump"},
        }
        parts = {(service_name, part) for part, kinds in groups.items() if kind in kinds}
        watch = self.watches[service_name]
        while parts & self._busy or (watch.at_work and kind in _ENDS_PROCESS):
            await asyncio.sleep(0.02)
        self._busy |= parts
        fault = Fault(
            **self._log.about(service_name), id=secrets.token_hex(8), kind=kind, start=now()
        )
        self._active[service_name][fault.id] = fault
        try:
            self._log.write(fault)
            do: Callable[[FaultSpec, str], Awaitable[str | None]] = getattr(self, f"_{kind}")
            fault.effect = await do(blow, fault.id)
            fault.end = ended = now()
            await until(
                lambda: watch.alarm or (watch.account.is_up and watch.account.seen_up > ended),
                _RECOVERY_TIMEOUT_S,
            )
        finally:
            fault.end = fault.end or now()
            self._log.write(fault)
            self.done.append(fault)
            self._busy -= parts
            del self._active[service_name][fault.id]
        return fault

    async def _kill(self, blow: FaultSpec, fault: str) -> str | None:
        if (instance := await self._fleet.running(blow.service_name)) is None:
            return None
        account = self.watches[blow.service_name].account
        before = account.restarts
        await self._fleet.call(instance.send, signal.SIGKILL)
        ended = await until(lambda: account.restarts > before)
        return "the supervisor found it dead, and restarted it" if ended else None

    async def _stop(self, blow: FaultSpec, fault: str) -> str | None:
        if (instance := await self._fleet.running(blow.service_name)) is None:
            return None
        await self._fleet.call(instance.send, signal.SIGSTOP)
        try:
            began = time.monotonic()
            silent = await self._fleet.status(blow.service_name, 0.5) is None
            await asyncio.sleep(blow.lasts_s - (time.monotonic() - began))
        finally:
            await self._fleet.call(instance.send, signal.SIGCONT)
        return "its ops listener fell silent" if silent else None

    async def _on_link(self, blow: FaultSpec, what: str) -> str | None:
        proxy = self._proxies[blow.service_name]
        before = proxy.effects[blow.kind]
        try:
            await until(lambda: proxy.effects[blow.kind] > before)
            if blow.kind in ("partition", "delay"):
                await asyncio.sleep(blow.lasts_s)
        finally:
            proxy.heal()
        count = proxy.effects[blow.kind] - before
        return what.format(count) if count else None

    async def _partition(self, blow: FaultSpec, fault: str) -> str | None:
        self._proxies[blow.service_name].partitioned = True
        return await self._on_link(blow, "{:,} bytes were held back")

    async def _delay(self, blow: FaultSpec, fault: str) -> str | None:
        self._proxies[blow.service_name].delay_s = delay_s = blow.amount or 0
        return await self._on_link(blow, f"{{:,}} bytes came {delay_s * 1000:.0f} ms late")

    async def _trap(self, blow: FaultSpec, trap: Trap, what: str) -> str | None:
        self._proxies[blow.service_name].trap = trap
        return await self._on_link(blow, what)

    async def _reset(self, blow: FaultSpec, fault: str) -> str | None:
        return await self._trap(blow, "reset", "reset after {:,} bytes of a message")

    async def _lost_reply(self, blow: FaultSpec, fault: str) -> str | None:
        return await self._trap(blow, "lost_reply", "a reply of {:,} bytes was dropped")

    async def _storm(self, blow: FaultSpec, fault: str) -> str | None:
        proxy, count = self._proxies[blow.service_name], 0
        await until(lambda: self.watches[blow.service_name].account.is_up)
        for _ in range(5):
            count += (
                proxy.reset_all()
                if blow.service_name == CONCENTRATOR
                else self._reconnect(blow.service_name)
            )
            await asyncio.sleep(blow.lasts_s / 5)
        return f"{count:,} connections were cut" if count else None

    async def _on_disk(self, blow: FaultSpec, fault: str) -> str | None:
        inside = self._insides[blow.service_name]
        inside.set(blow.kind, fault)
        try:
            effect = await until(lambda: inside.effect(fault))
            await asyncio.sleep(0 if blow.kind == "power_loss" else blow.lasts_s)
        finally:
            inside.set(blow.kind, None)
        return effect

    _disk_full = _write_error = _fsync_error = _power_loss = _on_disk

    async def _figure(self, service_name: str, name: str) -> float | None:
        status = await self._fleet.status(service_name, 1)
        return status.figures.get(name) if status else None

    async def _clock_jump(self, blow: FaultSpec, fault: str) -> str | None:
        inside, seconds = self._insides[blow.service_name], int(blow.amount or 0)
        deadline = time.monotonic() + _PROOF_TIMEOUT_S
        inside.shift_clock(seconds)
        try:
            while time.monotonic() < deadline:
                clock_s = await self._figure(blow.service_name, "clock_s")
                if clock_s and abs(clock_s - time.time() - seconds) < min(abs(seconds) / 2, 5):
                    await asyncio.sleep(blow.lasts_s)
                    return f"its clock was off by {seconds:+,} s"
                await asyncio.sleep(0.2)
        finally:
            inside.shift_clock(0)
        return None

    async def _leak(self, blow: FaultSpec, fault: str) -> str | None:
        """It leaks for its time, in each new process too, and then until it has been replaced."""
        inside, watch = self._insides[blow.service_name], self.watches[blow.service_name]
        account, sizes = watch.account, []
        policy = self._fleet.site.config.rejuvenation
        cure_expected = policy.memory_mb or policy.latency_ms
        before, began = account.rejuvenations, time.monotonic()
        inside.set("leak_mb_per_s", blow.amount)
        try:
            while (age_s := time.monotonic() - began) < blow.lasts_s or (
                cure_expected and account.rejuvenations == before and age_s < _PROOF_TIMEOUT_S
            ):
                if size := await self._figure(blow.service_name, "resident_bytes"):
                    sizes.append(size / 2**20)
                await asyncio.sleep(0.2)
        finally:
            inside.set("leak_mb_per_s", None)
        if not sizes or max(sizes) - min(sizes) < 5:
            return None
        cured = account.rejuvenations - before
        return f"it grew to {max(sizes):.0f} MB, and was rejuvenated {cured} time(s)"
