"""Wake-up packets. A good one makes the host call its administrator. None is ever answered."""

import asyncio
import socket
from collections.abc import Callable

from vsmgw.gateway.metrics import Stats
from vsmgw.metering.logbook import Note
from vsmgw.protocol import commands
from vsmgw.service.clock import Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.token_bucket import TokenBucket
from vsmgw.site import authorization
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.records import Change, Records

_PACKET_BYTES = 512
# A signature takes a tenth of a millisecond to check, and anyone can ask for that.
_CHECKS_PER_S = 200


class WakeUpListener:
    """Checks each packet, cheapest check first, and calls `on_wake_up` for a good one."""

    def __init__(
        self,
        view: SiteView,
        records: Records,
        on_wake_up: Callable[[], None],
        stats: Stats,
        clock: Clock,
    ) -> None:
        self._view = view
        self._records = records
        self._on_wake_up = on_wake_up
        self._stats = stats
        self._clock = clock
        self._signature_checks = TokenBucket(_CHECKS_PER_S, _CHECKS_PER_S, clock)
        self._lock = asyncio.Lock()

    async def listen(self, bound: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        while True:
            packet = await loop.sock_recv(bound, _PACKET_BYTES)
            try:
                async with self._lock:
                    cause = await self._objection(packet)
            except UnavailableError:
                cause = "overloaded"
            if cause:
                self._stats.wake_ups_ignored.by_cause[cause] += 1
            else:
                self._stats.wake_ups.value += 1
                self._on_wake_up()
            # Receiving need not wait, so a flood would otherwise never let anything else run.
            await asyncio.sleep(0)

    async def _objection(self, packet: bytes) -> str | None:
        """Why the packet is ignored. A good one is recorded, so that it cannot be replayed."""
        wake = commands.read_wake_packet(packet)
        if wake is None:
            return "malformed"
        registry = self._view.refresh()
        gateway = registry.gateways.get(wake.gateway)
        if wake.site != registry.site or gateway is None or gateway.host != self._view.service:
            return "misaddressed"
        if abs(self._clock.now_us() - wake.time_us) > commands.WAKE_FRESH_US:
            return "stale"
        if self._signature_checks.refuses():
            return "overloaded"
        if not authorization.is_authentic(registry, wake):
            return "forged"
        last = await self._records.document("wake", wake.gateway, wake.issuer)
        if last is not None and wake.time_us <= int(last):
            return "replayed"
        change = Change(notes=[Note(wake.gateway, "system", "woken", f"by {wake.issuer}")])
        change.documents["wake", wake.gateway, wake.issuer] = b"%d" % wake.time_us
        change.expected["wake", wake.gateway, wake.issuer] = last
        await self._records.apply(change)
        return None
