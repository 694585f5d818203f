"""The meters that have never sent a reading, and how long the host has waited for each.

Such a meter is an alarm once it has had `silent_after_s` to send. Only the time counts in which
its host has run and has known it, so a new site and a new meter raise none, and neither does a
site that was set up long before its first use. The waits are stored, or a host that is rejuvenated
every hour would never raise the alarm. Among replicas the leader stores them.
"""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import suppress

import msgspec

from vsmgw.gateway.lmn.meter_states import MeterStates
from vsmgw.metering.load_tests import is_load_test
from vsmgw.service.clock import SYSTEM_CLOCK, Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.registry import service_name_of
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.records import Change, Key, Records

_VERSION = 1
# A restart forgets up to this much of each wait.
_STORE_EVERY_S = 60


class _Waits(msgspec.Struct):
    """As it is stored."""

    version: int
    seconds: dict[str, float] = {}


class AwaitedMeters:
    """Knows a host's active meters that no replica has had a reading of."""

    def __init__(self, view: SiteView, meters: MeterStates, clock: Clock = SYSTEM_CLOCK) -> None:
        self._view = view
        self._meters = meters
        self._clock = clock
        self._limit_s = view.site.config.gateway.silent_after_s
        # It belongs to no gateway, so a meter that moves to another host is awaited anew.
        self._key: Key = ("awaited", "", service_name_of(view.service))
        # When each wait would have begun, on the monotonic clock, had the host run all along.
        self._since: dict[str, float] = {}
        self._stored: dict[str, float] = {}
        self._follow(view.registry.meters)
        view.on_change(lambda _: self._follow(view.touched_meters()))

    def _follow(self, meters: Iterable[str]) -> None:
        now = self._clock.monotonic()
        for name in meters:
            if self._is_active_here(name) and not self._meters.last_seen_us(name):
                self._since.setdefault(name, now)
            else:
                self._since.pop(name, None)

    def _is_active_here(self, name: str) -> bool:
        registry = self._view.registry
        meter = registry.meters.get(name)
        if meter is None or meter.cert.revoked or is_load_test(name):
            return False
        gateway = registry.gateways.get(meter.gateway)
        return gateway is not None and gateway.host == self._view.service

    def _forget_seen(self) -> None:
        for name in self._meters.seen_among(self._since.keys()):
            del self._since[name]

    def never_seen(self) -> list[str]:
        self._forget_seen()
        return list(self._since)

    def overdue(self) -> list[str]:
        """Those that have had time enough."""
        self._forget_seen()
        limit = self._clock.monotonic() - self._limit_s
        return [name for name, since in self._since.items() if since <= limit]

    async def load(self, records: Records) -> None:
        """Waits that cannot be read begin anew, which only delays an alarm."""
        stored = await records.document(*self._key)
        try:
            waits = msgspec.json.decode(stored or b"", type=_Waits)
        except msgspec.DecodeError:
            return
        if waits.version != _VERSION:
            return
        self._stored = waits.seconds
        now = self._clock.monotonic()
        for name, waited_s in waits.seconds.items():
            if name in self._since:
                self._since[name] = min(self._since[name], now - waited_s)

    async def store(self, records: Records) -> None:
        """Once every wait has reached the limit, there is nothing new to write."""
        self._forget_seen()
        now = self._clock.monotonic()
        seconds = {
            name: min(round(now - since, 1), self._limit_s) for name, since in self._since.items()
        }
        if seconds != self._stored:
            await records.apply(Change({self._key: msgspec.json.encode(_Waits(_VERSION, seconds))}))
            self._stored = seconds

    async def remember(self, records: Records, is_leader: Callable[[], bool]) -> None:
        """Runs until it is cancelled."""
        is_loaded = False
        while True:
            with suppress(UnavailableError):
                if is_loaded and is_leader():
                    await self.store(records)
                elif self._since or not is_loaded:
                    await self.load(records)
                    is_loaded = True
            await asyncio.sleep(min(_STORE_EVERY_S, max(self._limit_s / 8, 0.1)))
