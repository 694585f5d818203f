"""Remembers which meters are being refused, for `vsmgw meter list`.

The quarantine is too small to tell: in a roll-out, thousands of meters may have the same fault.
A refused connection leaves nothing in it at all. So each such meter has a document under its
gateway, which counts until a later reading arrives. A meter that calls the wrong host has one
there too.
"""

import asyncio
from contextlib import suppress
from itertools import islice
from typing import Literal

import msgspec

from vsmgw.metering.periods import MINUTE_US
from vsmgw.service.clock import Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.registry import service_name_of
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.meter_records import LASTING_COUNT, Refusal, stray_key
from vsmgw.storage.records import Change, Key, Records

_SAVE_EVERY_S = 1
# Each write is short, so that commits slip in between.
_SAVED_AT_ONCE = 500
# A row that only grows longer is not worth a write with each refusal.
_SAVE_AGAIN_US = MINUTE_US


class Refusals:
    """The latest row of refusals of each meter in the registry, and what of it is unsaved."""

    def __init__(self, view: SiteView, clock: Clock) -> None:
        self._view = view
        self._clock = clock
        self._latest: dict[str, Refusal] = {}
        self._saved: dict[str, Refusal] = {}
        self._unsaved: dict[str, None] = {}

    def note(
        self, meter: str, what: Literal["messages", "connections"], cause: str, seen_us: int
    ) -> None:
        """`seen_us` is when the meter's latest reading arrived."""
        if meter not in self._view.registry.meters:
            return
        earlier = self._latest.get(meter)
        now_us = self._clock.now_us()
        if earlier is not None and earlier.what == what and earlier.latest_us > seen_us:
            refusal = Refusal(what, cause, earlier.count + 1, earlier.first_us, now_us)
        else:
            refusal = Refusal(what, cause, 1, now_us, now_us)
        self._latest[meter] = refusal
        if self._is_news(refusal, self._saved.get(meter)):
            self._unsaved[meter] = None

    def _is_news(self, refusal: Refusal, saved: Refusal | None) -> bool:
        if saved is None or (saved.what, saved.cause) != (refusal.what, refusal.cause):
            return True
        has_aged = abs(refusal.latest_us - saved.latest_us) >= _SAVE_AGAIN_US
        return has_aged or refusal.count == LASTING_COUNT

    def lasting(self, cause: str) -> dict[str, int]:
        """The meters that were refused several times in a row, lastly for this cause, and when."""
        return {
            meter: refusal.latest_us
            for meter, refusal in self._latest.items()
            if refusal.cause == cause and refusal.count >= LASTING_COUNT
        }

    def note_admitted(self, meter: str) -> None:
        """Its connections are refused no more."""
        refusal = self._latest.get(meter)
        if refusal is not None and refusal.what == "connections":
            del self._latest[meter]
            self._unsaved[meter] = None

    def _key(self, meter: str) -> Key:
        registry = self._view.registry
        shard = service_name_of(self._view.service)
        if service_name_of(registry.host_of(meter)) != shard:
            return stray_key(shard, meter)
        return ("refusal", registry.meters[meter].gateway, meter)

    async def save(self, records: Records) -> None:
        while names := list(islice(self._unsaved, _SAVED_AT_ONCE)):
            saving = {name: self._latest.get(name) for name in names}
            change = Change()
            for name, refusal in saving.items():
                # An older registry may have been put back since.
                if name in self._view.registry.meters:
                    stored = None if refusal is None else msgspec.json.encode(refusal)
                    change.documents[self._key(name)] = stored
            for name in names:
                del self._unsaved[name]
            try:
                await records.apply(change)
            except UnavailableError:
                self._unsaved |= dict.fromkeys(names)
                raise
            for name, refusal in saving.items():
                if refusal is None:
                    self._saved.pop(name, None)
                else:
                    self._saved[name] = refusal

    async def keep_saved(self, records: Records) -> None:
        """Runs until it is cancelled."""
        while True:
            await asyncio.sleep(_SAVE_EVERY_S)
            with suppress(UnavailableError):
                await self.save(records)
