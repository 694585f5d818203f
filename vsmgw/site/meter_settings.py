"""Changes how a meter's telegrams are read, and holds the rule for radio ids."""

from collections.abc import Iterable, Mapping
from typing import TypedDict

from vsmgw.errors import InputError
from vsmgw.site.config import load_zone
from vsmgw.site.registry import Registry


class SettingChanges(TypedDict, total=False):
    """A setting that is left out stays as it is. None clears it."""

    timezone: str | None
    radio_id: str | None
    energy_unit: str | None
    ignores_clock: bool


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


def change_settings(registry: Registry, name: str, changes: SettingChanges) -> None:
    meter = registry.meter(name)
    if meter.cert.revoked:
        raise InputError(f"{name} is revoked, and stays so: add a new one")
    if zone_name := changes.get("timezone"):
        load_zone(zone_name)
    if radio_id := changes.get("radio_id"):
        for relay_name, relay in registry.relays.items():
            if name in relay.meters and not relay.cert.revoked:
                ids_by_meter = radio_ids(registry, relay.meters) | {name: radio_id}
                refuse_shared_radio_id(relay_name, ids_by_meter)
    energy_unit = changes.get("energy_unit", meter.energy_unit)
    if energy_unit != meter.energy_unit:
        # A corrected unit puts a counter on another level.
        meter.baseline_resets += 1
    meter.energy_unit = energy_unit
    meter.timezone = changes.get("timezone", meter.timezone)
    meter.radio_id = changes.get("radio_id", meter.radio_id)
    meter.ignores_clock = changes.get("ignores_clock", meter.ignores_clock)
