"""The gateway config that follows from a pushed profile file: what goes on, ends and begins."""

import secrets
from collections.abc import Mapping, Sequence
from datetime import tzinfo

from msgspec.structs import replace

from vsmgw.errors import InputError
from vsmgw.metering.periods import DAY_US, SECOND_US
from vsmgw.metering.profiles import BILLING, GatewayConfig, Profile
from vsmgw.metering.times import MAX_US, to_datetime
from vsmgw.site import profile_file
from vsmgw.site.layout import CONCENTRATOR
from vsmgw.site.profile_file import Wanted
from vsmgw.site.registry import Registry

# These bound the results that one file can make a host work out at once.
MAX_PERIODS_BACK = 5000
MAX_DAYS_BACK = 1100
_MAX_KEPT_PROFILES = 200
_ENDED_KEPT_US = 400 * DAY_US


def _check_parties(wanted: Wanted, registry: Registry, meters: Sequence[str]) -> None:
    party = registry.parties.get(wanted.recipient)
    if wanted.recipient != CONCENTRATOR and not (party and party.is_active("recipient")):
        raise InputError(f"this site has no recipient {wanted.recipient!r:.70}; see `vsmgw party`")
    if wanted.pseudonym and wanted.taf in BILLING:
        raise InputError("billing data cannot go out under a pseudonym")
    if wanted.pseudonym and wanted.recipient == CONCENTRATOR:
        raise InputError("the concentrator knows each sender: a pseudonym needs another recipient")
    if wanted.meter not in (None, *meters):
        raise InputError(f"this gateway has no meter {wanted.meter!r:.70}")


def _meters(wanted: Wanted, registry: Registry, meters: Sequence[str]) -> tuple[str, ...]:
    """Those that are reported even when they are silent."""
    if wanted.meter:
        return (wanted.meter,)
    if wanted.medium is None:
        return tuple(meters)
    return tuple(meter for meter in meters if registry.meters[meter].medium is wanted.medium)


def _begin(
    wanted: Wanted,
    revision: int,
    meters: tuple[str, ...],
    forerunners: Sequence[Profile],
    now_us: int,
    zone: tzinfo,
) -> Profile:
    period, every_s = profile_file.rhythm_of(wanted)
    since_us, until_us = profile_file.life_of(wanted, now_us, zone)
    # What a forerunner has billed is not billed again.
    for forerunner in forerunners:
        since_us = max(since_us, profile_file.on_grid_us(forerunner.until_us, wanted.taf))
    furthest_us = min(
        MAX_PERIODS_BACK * profile_file.length_s_of(period) * SECOND_US, MAX_DAYS_BACK * DAY_US
    )
    if abs(now_us - since_us) > furthest_us:
        raise InputError(
            f"since is more than {MAX_PERIODS_BACK:,} periods or {MAX_DAYS_BACK:,} days away"
        )
    interpolation_us = profile_file.interpolation_us_of(wanted)
    # Under another limit, a gap would be followed back over energy that was billed already.
    adjoining = [
        each
        for each in forerunners
        if each.taf == 2 and each.recipient == wanted.recipient and each.until_us == since_us
        if each.interpolation_us == interpolation_us
    ]
    tariff = profile_file.tariff_of(wanted)
    return Profile(
        name=wanted.name,
        revision=revision,
        digest=profile_file.digest_of(wanted),
        taf=wanted.taf,
        recipient=wanted.recipient,
        pseudonym=wanted.pseudonym,
        meters=meters,
        named_meter=wanted.meter is not None,
        obis=profile_file.codes_of(wanted),
        period=period,
        every_s=every_s,
        week=tariff.week,
        since_us=since_us,
        base_us=adjoining[0].base_us if adjoining else since_us,
        until_us=until_us,
        medium=wanted.medium,
        stand_ins=profile_file.stand_ins_of(wanted),
        holidays=tariff.holidays,
        terms=tariff.terms,
        interpolation_us=interpolation_us,
    )


def _carried_over(old: GatewayConfig, wanted: Mapping[str, Wanted], now_us: int) -> list[Profile]:
    """The old profiles that go on unchanged, and the ended ones that may still be revised."""
    profiles = []
    for profile in old.profiles:
        same_name = None if profile.replaced else wanted.get(profile.name)
        if same_name and profile_file.digest_of(same_name) == profile.digest:
            profiles.append(profile)
            continue
        until_us = min(profile.until_us, profile_file.on_grid_us(now_us, profile.taf))
        if until_us > max(profile.since_us, now_us - _ENDED_KEPT_US):
            profiles.append(replace(profile, until_us=until_us, replaced=True))
    return profiles


def _is_same_kind(profile: Profile, wanted: Wanted) -> bool:
    if None not in (profile.medium, wanted.medium) and profile.medium is not wanted.medium:
        return False
    return profile.taf == wanted.taf and profile.recipient == wanted.recipient


def _withheld(old: GatewayConfig, forward_all: bool, now_us: int) -> tuple[tuple[int, int], ...]:
    ranges = [(start_us, min(end_us, now_us)) for start_us, end_us in old.withheld]
    if not forward_all:
        start_us = now_us
        if not old.forwards_all:
            start_us, _ = ranges.pop()
        ranges.append((start_us, MAX_US))
    return tuple(ranges)


def successor(
    old: GatewayConfig,
    text: str,
    revision: int,
    registry: Registry,
    meters: Sequence[str],
    now_us: int,
    zone: tzinfo,
) -> GatewayConfig:
    """The config that follows `old` when this file is pushed. Raises InputError.

    A profile that is changed or left out ends now, and keeps its past.
    """
    if revision <= old.revision:
        raise InputError(f"revision {revision} is not newer: give --revision {old.revision + 1}")
    file = profile_file.parse(text)
    wanted_by_name = {wanted.name: wanted for wanted in file.profile}
    if len(wanted_by_name) < len(file.profile):
        raise InputError("two profiles have the same name")
    profiles = _carried_over(old, wanted_by_name, now_us)
    unchanged = {each.name for each in profiles if not each.replaced}
    left_out = [
        each for each in old.profiles if not each.replaced and each.name not in wanted_by_name
    ]
    for name, wanted in wanted_by_name.items():
        if name in unchanged:
            continue
        # One that takes the place of another of its kind has only been renamed.
        former_names = {each.name for each in left_out if _is_same_kind(each, wanted)}
        forerunners = [each for each in profiles if each.name == name or each.name in former_names]
        try:
            _check_parties(wanted, registry, meters)
            chosen = _meters(wanted, registry, meters)
            profiles.append(_begin(wanted, revision, chosen, forerunners, now_us, zone))
        except InputError as error:
            raise InputError(f"profile {name}: {error}") from None
    if len(profiles) > _MAX_KEPT_PROFILES:
        raise InputError(f"more than {_MAX_KEPT_PROFILES} profiles within 400 days")
    withheld = _withheld(old, file.forward_all, now_us)
    secret = old.secret or secrets.token_bytes(32)
    return GatewayConfig(revision, text, tuple(profiles), withheld, secret)


def describe_changes(config: GatewayConfig, zone: tzinfo) -> str | None:
    """From when the profiles hold that its file has changed or renamed. None if there are none."""
    ended = [profile for profile in config.profiles if profile.replaced]
    names_by_start: dict[int, list[str]] = {}
    for profile in config.profiles:
        if profile.revision == config.revision and any(_follows(profile, each) for each in ended):
            names_by_start.setdefault(profile.since_us, []).append(profile.name)
    if not names_by_start:
        return None
    starts = [
        f"{', '.join(names)} from {to_datetime(since_us).astimezone(zone):%Y-%m-%d %H:%M %Z}"
        for since_us, names in sorted(names_by_start.items())
    ]
    return f"the change holds for {' and for '.join(starts)}, and earlier time stays as it was"


def _follows(profile: Profile, ended: Profile) -> bool:
    is_renamed = profile.taf == ended.taf and profile.since_us == ended.until_us
    return profile.name == ended.name or is_renamed
