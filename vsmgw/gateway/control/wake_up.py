"""Wake-up packets. A good one makes the host call its administrator. None is ever answered."""

import asyncio
import socket
from collections.abc import Callable

from vsmgw.gateway.metrics import Stats
from vsmgw.metering.logbook import Note
from vsmgw.metering.times import now_us
from vsmgw.protocol import commands
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.token_bucket import TokenBucket
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.records import Change, Records

_PACKET_BYTES = 512
# A signature takes a tenth of a millisecond to check, and anyone can ask for that.
_CHECKS_PER_S = 200


class WakeUpListener:
    def __init__(
        self, view: SiteView, records: Records, stats: Stats, call: Callable[[], None]
    ) -> None:
        self._view, self._records, self._stats, self._call = view, records, stats, call
        self._allowance, self._turn = TokenBucket(_CHECKS_PER_S, _CHECKS_PER_S), asyncio.Lock()

    async def listen(self, bound: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        while True:
            packet = await loop.sock_recv(bound, _PACKET_BYTES)
            try:
                async with self._turn:
                    cause = await self._objection(packet)
            except UnavailableError:
                cause = "overloaded"
            if cause:
                self._stats.wake_ups_ignored.by_cause[cause] += 1
            else:
                self._stats.wake_ups.value += 1
                self._call()
            # Receiving need not wait, so a flood would otherwise never let anything else run.
            await asyncio.sleep(0)

    async def _objection(self, packet: bytes) -> str | None:
        if (wake := commands.read_wake_packet(packet)) is None:
            return "malformed"
        registry = self._view.refresh()
        gateway = registry.gateways.get(wake.gateway)
        if wake.site != registry.site or gateway is None or gateway.host != self._view.service:
            return "misaddressed"
        if abs(now_us() - wake.time_us) > commands.WAKE_FRESH_US:
            return "stale"
        if self._allowance.refuses():
            return "overloaded"
        if not wake.is_authentic(registry):
            return "forged"
        last = await self._records.document("wake", wake.gateway, wake.issuer)
        if last is not None and wake.time_us <= int(last):
            return "replayed"
        change = Change(notes=[Note(wake.gateway, "system", "woken", f"by {wake.issuer}")])
        change.documents["wake", wake.gateway, wake.issuer] = b"%d" % wake.time_us
        change.expected["wake", wake.gateway, wake.issuer] = last
        await self._records.apply(change)
        return None
