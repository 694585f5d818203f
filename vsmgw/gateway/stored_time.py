"""The time that a host leaves in its journal, for its next start to hold the clock against."""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import suppress

import msgspec

from vsmgw.gateway.clock import HostClock, StoredTime
from vsmgw.metering.periods import DAY_US, SECOND_US
from vsmgw.service.clock import SYSTEM_CLOCK
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.registry import service_name_of
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import MeterState
from vsmgw.storage.records import Change, Key, Records

_STORE_EVERY_S = 300
_RETRY_S = 1


def _key(view: SiteView) -> Key:
    # It belongs to no gateway, and so stays when one moves.
    return ("clock", "", service_name_of(view.service))


async def load(view: SiteView, records: Records, states: Iterable[MeterState]) -> StoredTime | None:
    if stored := await records.document(*_key(view)):
        return msgspec.msgpack.decode(stored, type=StoredTime)
    known_us = _latest_known_us(view, states)
    return None if known_us is None else StoredTime(known_us, known_us)


def _latest_known_us(view: SiteView, states: Iterable[MeterState]) -> int | None:
    if seen_us := max((state.seen_us for state in states), default=0):
        return seen_us
    # A new host knows only when its certificate was made. TLS accepts a clock a day before that.
    expires_us = view.registry.hosts[view.service].cert.expires_s * SECOND_US
    issued_us = expires_us - view.site.config.pki.validity_days * DAY_US
    return issued_us if 0 < issued_us - SYSTEM_CLOCK.now_us() < DAY_US else None


async def keep(
    view: SiteView, records: Records, clock: HostClock, is_leader: Callable[[], bool]
) -> None:
    while True:
        pause_s = _RETRY_S
        if is_leader():
            with suppress(UnavailableError):
                await records.apply(Change({_key(view): msgspec.msgpack.encode(clock.to_store())}))
                pause_s = _STORE_EVERY_S
        await asyncio.sleep(pause_s)
