"""The configuration in force on each of a host's gateways."""

import asyncio
from collections.abc import Callable
from hashlib import sha256

import msgspec

from vsmgw.metering.logbook import Note
from vsmgw.metering.profiles import Profile, Setup
from vsmgw.metering.times import now_us
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import configuration
from vsmgw.site.config import load_zone
from vsmgw.storage.records import Change, Records

_NONE = Setup()
_SETUP = msgspec.msgpack.Decoder(Setup)


def describe(profile: Profile) -> str:
    how = " under a pseudonym" * profile.pseudonym
    return f"{profile.name}: TAF{profile.taf} to {profile.recipient}{how}, each {profile.period}"


class GatewayConfigs:
    def __init__(self, view: SiteView, records: Records, sampled: set[str]) -> None:
        self.zone = load_zone(view.site.config.gateway.timezone)
        self.all: dict[str, Setup] = {}
        self.on_change: Callable[[str], None] = lambda _: None
        self._view, self._records, self._sampled = view, records, sampled

    async def load(self) -> None:
        for count, ((gateway, _), data) in enumerate(
            (await self._records.documents("setup")).items()
        ):
            self.all[gateway] = _SETUP.decode(data)
            if count % 500 == 499:
                await asyncio.sleep(0)

    def adopt(self, gateway: str, data: bytes) -> None:
        """One that another replica installed."""
        if (new := _SETUP.decode(data)).revision > self.of(gateway).revision:
            self._put(gateway, new)

    def _put(self, gateway: str, new: Setup) -> None:
        self.all[gateway] = new
        (self._sampled.add if new.samples else self._sampled.discard)(gateway)
        self.on_change(gateway)

    def of(self, gateway: str) -> Setup:
        return self.all.get(gateway, _NONE)

    async def install(self, gateway: str, revision: int, text: str, change: Change) -> None:
        """Stores `change` with it. Raises InputError, and the old one then stays in force."""
        old, registry = self.of(gateway), self._view.registry
        meters = [m for m in registry.meters_of(gateway) if not registry.meters[m].cert.revoked]
        new = configuration.successor(old, text, revision, registry, meters, now_us(), self.zone)
        change.documents["setup", gateway, ""] = msgspec.msgpack.encode(new)
        change.documents["samples", gateway, ""] = b"" if new.samples else None
        for key in {each.key for each in old.profiles} - {each.key for each in new.profiles}:
            change.documents["pointer", gateway, key] = None
        detail = f"revision {revision}, SHA-256 {sha256(text.encode()).hexdigest()}"
        change.notes += [
            Note(gateway, book, "configured", detail) for book in ("system", "calibration")
        ]
        change.notes += _notes(gateway, old, new)
        if new.samples:
            self._sampled.add(gateway)
        await self._records.apply(change)
        self._put(gateway, new)


def _notes(gateway: str, old: Setup, new: Setup) -> list[Note]:
    before, after = ({p.key: p for p in each.profiles if not p.replaced} for each in (old, new))
    events = [("profile ended", p) for key, p in before.items() if key not in after]
    events += [("profile began", p) for key, p in after.items() if key not in before]
    notes = [Note(gateway, "consumer", event, describe(p)) for event, p in events]
    notes += [Note(gateway, "calibration", e, describe(p)) for e, p in events if p.for_billing]
    if new.withheld != old.withheld:
        event = "forwarding began" if new.forwards_all else "forwarding ended"
        notes.append(Note(gateway, "consumer", event, "every reading, to the concentrator"))
    return notes
