"""Changes a meter's settings, and holds the rules for radio ids, serials and labels."""

import unicodedata
from collections.abc import Iterable, Mapping
from typing import TypedDict

from vsmgw.errors import InputError
from vsmgw.formats.firmware import Reader
from vsmgw.metering.media import Medium
from vsmgw.metering.serials import Owners
from vsmgw.metering.times import now_us
from vsmgw.site.config import load_zone
from vsmgw.site.registry import Meter, Registry

MAX_LABEL_CHARS = 200


class SettingChanges(TypedDict, total=False):
    """A setting that is left out stays as it is. None clears it."""

    timezone: str | None
    radio_id: str | None
    energy_unit: str | None
    ignores_clock: bool
    reader: Reader | None
    medium: Medium | None
    serial: str | None
    label: str | None


def parse_label(text: str) -> str:
    """On one line. Raises ValueError."""
    label = " ".join(text.split())
    if not label.isprintable():
        # Copying from a web page brings soft hyphens and other invisible marks along.
        label = "".join(each for each in label if unicodedata.category(each) != "Cf")
    if len(label) > MAX_LABEL_CHARS:
        raise ValueError(f"a label has up to {MAX_LABEL_CHARS} characters")
    if not label.isprintable():
        raise ValueError("a label has no control characters")
    return label


def serial_owners(registry: Registry) -> Owners:
    """The serial numbers that the active meters have now."""
    owners = Owners()
    for name, meter in registry.meters.items():
        if meter.serial and not meter.cert.revoked:
            owners.add(meter.serial, name)
    return owners


def refuse_taken_serial(registry: Registry, name: str, serial: str | None) -> None:
    """One device would be billed twice."""
    if serial and (owner := serial_owners(registry).other_than(name, serial)):
        raise InputError(
            f"the serial {serial} is that of meter {owner}: if that is wrong, clear it first, "
            f"with `vsmgw meter set SITE {owner} --serial ''`"
        )


def radio_ids(registry: Registry, names: Iterable[str]) -> dict[str, str]:
    """Of those of these meters that are active and have one, by the meter's id."""
    meters = {name: registry.meters[name] for name in names}
    return {
        name: meter.radio_id
        for name, meter in meters.items()
        if meter.radio_id is not None and not meter.cert.revoked
    }


def refuse_shared_radio_id(relay: str, ids_by_meter: Mapping[str, str]) -> None:
    """A relay tells its meters' frames apart by nothing else."""
    owners: dict[str, str] = {}
    for name, radio_id in ids_by_meter.items():
        owner = owners.setdefault(radio_id, name)
        if owner != name:
            raise InputError(
                f"{owner} and {name} cannot both have the radio id {radio_id} behind relay {relay}"
            )


def check_radio_id(registry: Registry, name: str, radio_id: str) -> None:
    """Whether the meter may have it, beside the others of its relays."""
    for relay_name, relay in registry.relays.items():
        if name in relay.meters and not relay.cert.revoked:
            ids_by_meter = radio_ids(registry, relay.meters) | {name: radio_id}
            refuse_shared_radio_id(relay_name, ids_by_meter)


def _changes_level(meter: Meter, changes: SettingChanges) -> bool:
    """A corrected unit puts a counter on another level."""
    if changes.get("energy_unit", meter.energy_unit) != meter.energy_unit:
        return True
    reader = changes.get("reader")
    if reader is None or meter.reader is None:
        return False
    return any(reader.keys.get(key, old) != old for key, old in meter.reader.keys.items())


def reset_baseline(meter: Meter) -> None:
    meter.baseline_resets += 1
    meter.baseline_reset_us = now_us()


def change_settings(
    registry: Registry, name: str, changes: SettingChanges, *, is_new: bool = False
) -> None:
    """A meter that `is_new` has no baseline yet, and no relay."""
    meter = registry.meter(name)
    if meter.cert.revoked:
        raise InputError(f"{name} is revoked, and stays so: add a new one")
    if zone_name := changes.get("timezone"):
        load_zone(zone_name)
    if not is_new:
        if radio_id := changes.get("radio_id"):
            check_radio_id(registry, name, radio_id)
        if _changes_level(meter, changes):
            reset_baseline(meter)
    for setting, value in changes.items():
        setattr(meter, setting, value)
