"""The gateway config in force on each of a host's gateways."""

import asyncio
from collections.abc import Callable
from hashlib import sha256

import msgspec
from msgspec.structs import replace

from vsmgw.gateway.history import history_pages
from vsmgw.metering.logbook import Note
from vsmgw.metering.profiles import GatewayConfig, Profile, Sampled
from vsmgw.metering.times import MAX_US
from vsmgw.service.clock import Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import profile_succession
from vsmgw.site.config import load_zone
from vsmgw.storage.journal import Journal
from vsmgw.storage.record_rows import lead_in_entries
from vsmgw.storage.records import Change

_UNCONFIGURED = GatewayConfig()
_DECODER = msgspec.msgpack.Decoder(GatewayConfig)
# Meters are being acknowledged while the configs load.
_DECODED_AT_ONCE = 500
_MAX_SHARED = 1000
# The large fields of a profile that follow from its file alone.
_SHARED_FIELDS = ("week", "holidays", "terms", "obis", "stand_ins")


class _SharedParts:
    """Keeps once what many configs have alike. A town's gateways mostly have the same file."""

    def __init__(self) -> None:
        self._texts: dict[str, str] = {}
        self._profiles: dict[bytes, Profile] = {}

    def within(self, config: GatewayConfig) -> GatewayConfig:
        """An equal config."""
        if len(self._texts) + len(self._profiles) > _MAX_SHARED:
            self._texts.clear()
            self._profiles.clear()
        text = self._texts.setdefault(config.text, config.text)
        return replace(config, text=text, profiles=tuple(map(self._profile, config.profiles)))

    def _profile(self, profile: Profile) -> Profile:
        first = self._profiles.setdefault(profile.digest, profile)
        alike = {
            field: getattr(first, field)
            for field in _SHARED_FIELDS
            if getattr(first, field) == getattr(profile, field)
        }
        return replace(profile, **alike)


class GatewayConfigs:
    """Holds every gateway's config in memory, and stores each new one before it takes effect.

    It keeps `sampled` current: the gateways with a profile that any reading may matter to.
    `on_change` is told each gateway that has a new config.
    """

    def __init__(
        self,
        view: SiteView,
        journal: Journal,
        sampled: Sampled,
        on_change: Callable[[str], None],
        clock: Clock,
    ) -> None:
        self.zone = load_zone(view.site.config.gateway.timezone)
        self.by_gateway: dict[str, GatewayConfig] = {}
        # Rises with each new config.
        self.changes = 0
        self._shared = _SharedParts()
        self._view = view
        self._journal = journal
        self._records = journal.records
        self._sampled = sampled
        self._on_change = on_change
        self._clock = clock

    async def load(self) -> None:
        stored = await self._records.documents("setup")
        for count, ((gateway, _), data) in enumerate(stored.items(), 1):
            self.by_gateway[gateway] = self._shared.within(_DECODER.decode(data))
            if count % _DECODED_AT_ONCE == 0:
                await asyncio.sleep(0)

    def of(self, gateway: str) -> GatewayConfig:
        return self.by_gateway.get(gateway, _UNCONFIGURED)

    def adopt(self, gateway: str, data: bytes) -> None:
        """Takes over a config that another replica has stored."""
        config = _DECODER.decode(data)
        if config.revision > self.of(gateway).revision:
            self._put_in_force(gateway, config)

    def successor(self, gateway: str, revision: int, text: str) -> GatewayConfig:
        """What a profile file would lead to now. Raises InputError for a bad or outdated one."""
        registry = self._view.registry
        meters = [m for m in registry.meters_of(gateway) if not registry.meters[m].cert.revoked]
        old = self.of(gateway)
        now_us = self._clock.now_us()
        return profile_succession.successor(
            old, text, revision, registry, meters, now_us, self.zone
        )

    async def install(self, gateway: str, new: GatewayConfig, change: Change) -> None:
        """Puts a successor in force, and stores `change` in the same transaction."""
        old = self.of(gateway)
        change.documents["setup", gateway, ""] = msgspec.msgpack.encode(new)
        change.documents["samples", gateway, ""] = (
            b"%d" % new.interpolation_us if new.samples else None
        )
        for key in {each.key for each in old.profiles} - {each.key for each in new.profiles}:
            change.documents["pointer", gateway, key] = None
            change.documents["forgotten", gateway, key] = None
        detail = f"revision {new.revision}, SHA-256 {sha256(new.text.encode()).hexdigest()}"
        change.notes.append(Note(gateway, "system", "configured", detail))
        change.notes.append(Note(gateway, "calibration", "configured", detail))
        change.notes += _notes_on_differences(gateway, old, new)
        if new.samples:
            # Readings that arrive during the write may already matter to the new profiles.
            self._sampled[gateway] = max(old.interpolation_us, new.interpolation_us)
            await self._add_past_lead_ins(gateway, new)
        await self._records.apply(change)
        self._put_in_force(gateway, new)

    async def _add_past_lead_ins(self, gateway: str, config: GatewayConfig) -> None:
        """For profiles that begin to interpolate, from the readings that the journal still has."""
        starts_us = [
            profile.since_us - profile.interpolation_us
            for profile in config.profiles
            if profile.interpolation_us and profile.revision == config.revision
        ]
        if not starts_us:
            return
        async for page in history_pages(self._journal, gateway, min(starts_us), MAX_US):
            await self._records.add_quarter_hour_values(self._clock.now_us(), lead_in_entries(page))

    def _put_in_force(self, gateway: str, config: GatewayConfig) -> None:
        self.by_gateway[gateway] = self._shared.within(config)
        self.changes += 1
        if config.samples:
            self._sampled[gateway] = config.interpolation_us
        else:
            self._sampled.pop(gateway, None)
        self._on_change(gateway)


def _describe(profile: Profile) -> str:
    how = " under a pseudonym" if profile.pseudonym else ""
    return f"{profile.name}: TAF{profile.taf} to {profile.recipient}{how}, each {profile.period}"


def _notes_on_differences(gateway: str, old: GatewayConfig, new: GatewayConfig) -> list[Note]:
    before = {profile.key: profile for profile in old.profiles if not profile.replaced}
    after = {profile.key: profile for profile in new.profiles if not profile.replaced}
    events = [("profile ended", profile) for key, profile in before.items() if key not in after]
    events += [("profile began", profile) for key, profile in after.items() if key not in before]
    notes = []
    for event, profile in events:
        notes.append(Note(gateway, "consumer", event, _describe(profile)))
        if profile.for_billing:
            notes.append(Note(gateway, "calibration", event, _describe(profile)))
    if new.withheld != old.withheld:
        event = "forwarding began" if new.forwards_all else "forwarding ended"
        notes.append(Note(gateway, "consumer", event, "every reading, to the concentrator"))
    return notes
