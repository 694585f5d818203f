"""Gives a site that is being restored what its original has had since the backup.

Without the later tenant changes, a former tenant could log in again and see the next one's
readings. Without the later swaps, bills would be wrong. Both are taken over, with the logins of
those households. Other identities stay as the backup has them, and the operator is told.
"""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.maintenance.erasure import ledger
from vsmgw.site.layout import Paths
from vsmgw.site.registry import Credential, Meter, Registry, load_registry, save_registry

_MAX_NAMES = 20
_NOT_FOUND = (
    "Warning: the site of this backup was not found. Before `vsmgw up`, repeat any "
    "`vsmgw tenant change` made since, or a former tenant can log in and see the next one's "
    "readings. Also repeat any `vsmgw meter replace`, and repeat any `vsmgw erase` made since.",
    "Warning: logins, operators and certificates that were revoked or replaced since the backup "
    "are valid again. Revoke or replace them again.",
)


class Original(NamedTuple):
    """The site that a backup was made of, as it is now."""

    paths: Paths
    registry: Registry


def original_of(backup: Paths) -> Original | None:
    """None if it is no longer in its folder."""
    try:
        paths = ledger.origin_of(backup)
        registry = load_registry(paths.registry_file)
    except (OSError, ValueError, InputError):
        return None
    if registry.site != load_registry(backup.registry_file).site:
        return None
    return Original(paths, registry)


def catch_up(copy: Paths, original: Original | None) -> list[str]:
    """Call it before the copy counts as a site. Returns what to tell the operator."""
    if original is None:
        return list(_NOT_FOUND)
    if erasures := ledger.in_force(original.paths, original.registry):
        ledger.enter(copy, erasures.values())
    registry = load_registry(copy.registry_file)
    notices = [*_take_tenant_changes(copy, registry, original), *_take_swaps(registry, original)]
    if notices:
        registry.has_history = True
        save_registry(copy.registry_file, registry)
        files.replace(copy.history_file, msgspec.json.encode(registry.history()))
    if revived := list(_valid_again(registry, original.registry)):
        notices.append(
            "Warning: these were revoked or replaced since the backup, and are valid again: "
            f"{_listed(revived)}. Revoke or replace them again."
        )
    return notices


def _listed(names: list[str]) -> str:
    shown = ", ".join(names[:_MAX_NAMES])
    return shown if len(names) <= _MAX_NAMES else f"{shown} and {len(names) - _MAX_NAMES:,} more"


def _take_tenant_changes(copy: Paths, registry: Registry, original: Original) -> Iterator[str]:
    for name, gateway in registry.gateways.items():
        later = original.registry.gateways.get(name)
        if later is None or later.last_tenant <= gateway.last_tenant:
            continue
        count = later.last_tenant - gateway.last_tenant
        gateway.tenant_changes_us = later.tenant_changes_us
        gateway.former_tenants = later.former_tenants
        gateway.consumer = later.consumer
        gateway.password = later.password
        sources = _login_files(original.paths, name, later.last_tenant)
        targets = _login_files(copy, name, later.last_tenant)
        for source, target in zip(sources, targets, strict=True):
            _mirror(source, target)
        yield f"Entered again: {count} tenant change(s) of {name}, with the tenants' logins."


def _login_files(site: Paths, gateway: str, last_tenant: int) -> list[Path]:
    paths = [*site.client("consumer", gateway), site.letter(gateway)]
    for number in range(1, last_tenant):
        paths += site.former_tenant(gateway, number)
    return paths


def _mirror(source: Path, target: Path) -> None:
    target.unlink(missing_ok=True)
    if source.exists():
        target.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        shutil.copy(source, target)


def _entries(meter: Meter) -> set[tuple[int, int]]:
    """One for each time that a swap was entered or corrected. An erasure changes none."""
    return {(swap.at_us, number) for swap in meter.swaps for number in range(swap.corrections + 1)}


def _take_swaps(registry: Registry, original: Original) -> Iterator[str]:
    for name, meter in registry.meters.items():
        later = original.registry.meters.get(name)
        if later is None or _entries(later) <= _entries(meter):
            continue
        meter.swaps = later.swaps
        meter.serial = later.serial
        yield f"Entered again: the swaps of {name}."
        if later.key_number != meter.key_number or later.radio_id != meter.radio_id:
            yield (
                f"Warning: {name} has its old device's key and radio id. "
                "Set the new ones with `vsmgw meter key` and `vsmgw meter set`."
            )


def _has_ended(credential: Credential | None, later: Credential | None) -> bool:
    """Whether any of its certificates no longer counts."""
    serials = credential.serials if credential else []
    later_serials = later.serials if later else []
    return not set(serials) <= set(later_serials)


def _valid_again(registry: Registry, later: Registry) -> Iterator[str]:
    for name, operator in registry.operators.items():
        if not operator.revoked and operator != later.operators.get(name):
            yield f"the operator {name}"
    for role, name, credential in registry.clients():
        if _has_ended(credential, later.credential(role, name)):
            yield f"a certificate of the {role} {name}"
    for name, meter in registry.meters.items():
        later_meter = later.meters.get(name)
        if meter.password and later_meter and meter.password != later_meter.password:
            yield f"the password of the meter {name}"
    for name, gateway in registry.gateways.items():
        later_gateway = later.gateways.get(name)
        if later_gateway is None:
            continue
        for number, digest in gateway.passwords().items():
            if digest != later_gateway.passwords().get(number):
                yield f"the password of tenant {number} of {name}"
        for number, former in gateway.former_tenants.items():
            later_former = later_gateway.former_tenants.get(number)
            if _has_ended(former.cert, later_former.cert if later_former else None):
                yield f"the certificate of tenant {number} of {name}"
