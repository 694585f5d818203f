"""`vsmgw meter set`, and the options that it shares with `meter add`."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from vsmgw.cli.common import json_option, print_json, printable, say, site_argument
from vsmgw.cli.meter.retrying import retry_quarantine
from vsmgw.errors import InputError
from vsmgw.formats.settings import parse_energy_unit, parse_radio_id
from vsmgw.metering.media import Medium
from vsmgw.metering.serials import parse_serial
from vsmgw.site import Site
from vsmgw.site.importing.columns import parse_medium
from vsmgw.site.meter_settings import (
    SettingChanges,
    change_settings,
    parse_label,
    refuse_taken_serial,
)
from vsmgw.site.provisioning import newest_registry, provision
from vsmgw.site.registry import Meter, Registry

_Command = TypeVar("_Command", bound=Callable[..., None])
_Value = TypeVar("_Value")

_OPTIONS = (
    click.option(
        "--medium", metavar="MEDIUM", help=f"One of {', '.join(each.value for each in Medium)}."
    ),
    click.option(
        "--serial", metavar="TEXT", help="As on the meter. Telegrams with another are not billed."
    ),
    click.option("--label", metavar="TEXT", help="Your own words for it, such as its place."),
    click.option("--tz", metavar="ZONE", help="The zone of the meter's clock, if not the site's."),
    click.option("--radio-id", metavar="ID", help="The 8 digits by which M-Bus knows the meter."),
    click.option(
        "--energy-unit", metavar="UNIT", help="Wh, kWh or MWh, for energy without a unit."
    ),
    click.option(
        "--clock",
        type=click.Choice(["meter", "arrival"]),
        help="Whose time a reading gets. arrival is for a wrong clock that cannot be set.",
    ),
)


def setting_options(command: _Command) -> _Command:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def _parsed(option: str, parse: Callable[[str], _Value], text: str) -> _Value | None:
    """An empty text stands for none."""
    try:
        return parse(text) if text else None
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def setting_changes(
    *,
    medium: str | None = None,
    serial: str | None = None,
    label: str | None = None,
    tz: str | None = None,
    radio_id: str | None = None,
    energy_unit: str | None = None,
    clock: str | None = None,
) -> SettingChanges:
    """Takes the values of `setting_options`."""
    changes: SettingChanges = {}
    if medium is not None:
        changes["medium"] = _parsed("--medium", parse_medium, medium)
    if serial is not None:
        changes["serial"] = _parsed("--serial", parse_serial, serial)
    if label is not None:
        changes["label"] = _parsed("--label", parse_label, label.strip())
    if tz is not None:
        changes["timezone"] = tz or None
    if radio_id is not None:
        changes["radio_id"] = _parsed("--radio-id", parse_radio_id, radio_id)
    if energy_unit is not None:
        changes["energy_unit"] = _parsed("--energy-unit", parse_energy_unit, energy_unit)
    if clock is not None:
        changes["ignores_clock"] = clock == "arrival"
    return changes


def _print(site: Site, name: str, meter: Meter, as_json: bool) -> None:
    settings: dict[str, Any] = {
        "id": name,
        "timezone": meter.timezone,
        "radio_id": meter.radio_id,
        "energy_unit": meter.energy_unit,
        "clock": "arrival" if meter.ignores_clock else "meter",
        "medium": meter.medium.value if meter.medium else None,
        "serial": meter.serial,
        "label": meter.label,
    }
    if as_json:
        print_json(settings)
        return
    settings["timezone"] = meter.timezone or f"{site.config.gateway.timezone} (the site's)"
    for key, value in settings.items():
        click.echo(f"{key:11} {printable(value) or 'none'}")


def say_which_readers_change(registry: Registry, name: str) -> None:
    for relay_name, relay in registry.relays.items():
        if name in relay.meters and not relay.cert.revoked:
            say(
                f"If relay {relay_name} runs `vsmgw read`, start it again with the command that "
                "`vsmgw relay list --json` shows."
            )


@click.command("set")
@site_argument
@click.argument("name", metavar="ID")
@setting_options
@json_option
def set_(site: Site, name: str, as_json: bool, **options: str | None) -> None:
    """Change a meter's settings, or without options, print them.

    An empty value clears a setting. After a new energy unit, the meter's counters go on from
    their next values, and no step is billed. --serial mends a wrong entry, also for readings
    that have come already. For a new device, use `vsmgw meter replace`.

    \b
    Example:
      vsmgw meter set site water --radio-id 12345678 --clock arrival
      vsmgw meter set site kitchen --energy-unit kWh --tz ''
      vsmgw meter set site kitchen --medium electricity --serial '1 ESY11 6223 2997'
    """
    changes = setting_changes(**options)
    if changes:
        with provision(site) as provisioner:
            registry = provisioner.registry
            refuse_taken_serial(registry, name, changes.get("serial"))
            change_settings(registry, name, changes)
    else:
        registry = newest_registry(site)
    _print(site, name, registry.meter(name), as_json)
    if changes.get("energy_unit"):
        for line in retry_quarantine(site, name):
            say(line)
    if "radio_id" in changes:
        say_which_readers_change(registry, name)
