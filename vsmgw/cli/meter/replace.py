"""`vsmgw meter replace`: another device takes a meter's place, under the same id."""

from collections.abc import Sequence
from datetime import tzinfo
from typing import NamedTuple

import click
from msgspec import structs

from vsmgw.cli.common import json_option, print_json, printable, say, site_argument
from vsmgw.cli.meter.key_input import take_keys
from vsmgw.cli.meter.retrying import retry_quarantine
from vsmgw.cli.meter.settings import say_which_readers_change, setting_changes
from vsmgw.cli.times import local_time_us
from vsmgw.errors import InputError
from vsmgw.formats.format import MeterKeys
from vsmgw.maintenance.nearest_counters import Counters, StoredCounters
from vsmgw.maintenance.swap_check import SwapCheck, as_typed, shown, time_by_readings
from vsmgw.metering import series, swaps
from vsmgw.metering.continuity import CONTEXT_US
from vsmgw.metering.media import Medium
from vsmgw.metering.reading import Value
from vsmgw.metering.serials import replaces_meter
from vsmgw.metering.swaps import Swap
from vsmgw.metering.times import format_local, now_us
from vsmgw.metering.typed_counters import TypedCounter, parse_counter
from vsmgw.site import Site, meter_swaps
from vsmgw.site.backend import open_backend
from vsmgw.site.config import load_zone
from vsmgw.site.meter_settings import SettingChanges, change_settings
from vsmgw.site.provisioning import newest_registry, provision
from vsmgw.site.registry import Meter, Registry

# For a meter that has no stored reading. Gas has several codes, and so is left out.
_CODES_OF_MEDIA = {
    Medium.ELECTRICITY: series.IMPORTED,
    Medium.HEAT: "6-0:1.0.0",
    Medium.COOLING: "5-0:1.0.0",
    Medium.WATER: "8-0:1.0.0",
    Medium.HOT_WATER: "9-0:1.0.0",
    Medium.ALLOCATOR: "4-0:1.0.0",
}


class _Checked(NamedTuple):
    """A swap without its serial numbers, and what was found on the way to it."""

    swap: Swap
    last_serial: str | None
    notices: list[str]


def _last_counters(stored: StoredCounters, meter: Meter, at_us: int) -> Counters:
    """The old device's. If it has never sent, they are those that it opened with."""
    earlier = [swap for swap in meter.swaps if swap.at_us < at_us]
    if not earlier:
        return stored.before(at_us)
    opened = earlier[-1]
    found = stored.before(at_us, opened.at_us)
    if found.values:
        return found
    values = {code: Value(v.value, v.unit, opened.at_us) for code, v in opened.opening.items()}
    return Counters(values, opened.new_serial)


def _checked(
    site: Site,
    registry: Registry,
    name: str,
    at_us: int,
    closing: Sequence[str],
    opening: Sequence[str],
    *,
    force: bool,
) -> _Checked:
    meter = registry.meters[name]
    zone = load_zone(site.config.gateway.timezone)
    with open_backend(site).reader() as reader:
        stored = StoredCounters(reader, registry, name)
        before = _last_counters(stored, meter, at_us)
        known = before if before.values else stored.since(at_us)
        typed_closing = _typed("--closing", closing, meter, known)
        typed_opening = _typed("--opening", opening, meter, known)
        swap = Swap(at_us, *as_typed(typed_closing, typed_opening))
        if force:
            return _Checked(swap, before.serial, [])

        notices = []
        code = typed_closing[0].code
        line = stored.line(code, at_us - CONTEXT_US, at_us + CONTEXT_US)
        is_correction = bool(meter.swaps) and meter.swaps[-1].at_us == at_us
        found_us = at_us if is_correction else time_by_readings(swap, code, line)
        if found_us != at_us:
            found_at = format_local(found_us, zone)
            notices.append(f"The readings show that the swap was at {found_at}.")
            before = _last_counters(stored, meter, found_us)
        limits = site.config.gateway.power_limits
        check = SwapCheck(found_us, before, stored.since(found_us), limits, zone)
    swap = Swap(found_us, *check.checked(typed_closing, typed_opening))
    return _Checked(swap, before.serial, notices + check.notices)


def _with_serials(name: str, meter: Meter, checked: _Checked, changes: SettingChanges) -> Swap:
    swap = checked.swap
    if not replaces_meter(swap):
        if "serial" in changes:
            raise InputError("--serial is that of the meter itself, and this swaps a sub-meter")
        return structs.replace(swap, old_serial=meter.serial, new_serial=meter.serial)
    if "serial" not in changes and meter.serial:
        raise InputError(
            f"{name} expects the serial {meter.serial}: give the new one with --serial"
        )
    old_serial = meter.serial or checked.last_serial
    return structs.replace(swap, old_serial=old_serial, new_serial=changes.get("serial"))


def _typed(option: str, texts: Sequence[str], meter: Meter, known: Counters) -> list[TypedCounter]:
    of_medium = _CODES_OF_MEDIA.get(meter.medium) if meter.medium else None
    default_code = next(iter(known.main_codes()), of_medium)
    units_sent = {code: item.unit for code, item in known.values.items()}
    try:
        return [parse_counter(text, default_code, units_sent) for text in texts]
    except ValueError as error:
        raise InputError(f"{option}: {printable(error)}") from None


def _new_keys(aes_file: str | None, auth_file: str | None) -> MeterKeys | None:
    """Unlike in `meter key`, a new AES key ends the old authentication key."""
    if aes_file is None and auth_file is None:
        return None
    given = take_keys(aes_file, auth_file)
    if given.aes is None:
        raise InputError("--auth-file needs --key-file too")
    return MeterKeys(given.aes.key, given.auth.key if given.auth else None)


def _print(name: str, swap: Swap, outcome: str, zone: tzinfo, as_json: bool) -> None:
    codes = list(dict.fromkeys([*swap.closing, *swap.opening]))
    if as_json:
        (described,) = swaps.described([swap], codes)
        print_json({"id": name, "outcome": outcome, **described})
        return
    click.echo(f"The swap of {name} at {format_local(swap.at_us, zone)} is {outcome}.")
    for verb, values in (("closing", swap.closing), ("opening", swap.opening)):
        for code, value in values.items():
            click.echo(f"{verb}  {code}  {shown(value)}")


def _say_what_else(name: str, meter: Meter, *, got_keys: bool, got_radio_id: bool) -> None:
    if meter.has_key and not got_keys:
        say(f"It keeps the old device's key. Set the new one with `vsmgw meter key SITE {name}`.")
    if meter.radio_id and not got_radio_id:
        say(f"It keeps the radio id {meter.radio_id}. Change it with `vsmgw meter set`.")
    login = "meter password SITE {}" if meter.password else "renew SITE {} --revoke-old"
    say(f"If its credentials left with the old device, run `vsmgw {login.format(name)}`.")


@click.command("replace")
@site_argument
@click.argument("name", metavar="METER")
@click.option("--at", required=True, metavar="TIME", help="Local time without an offset, or now.")
@click.option(
    "--closing",
    required=True,
    multiple=True,
    metavar="[OBIS=]VALUE[UNIT]",
    help="The old device's last value. Repeat it for each counter.",
)
@click.option(
    "--opening",
    required=True,
    multiple=True,
    metavar="[OBIS=]VALUE[UNIT]",
    help="The new device's first value. Repeat it for each counter.",
)
@click.option("--serial", metavar="NEW", help="The new device's serial number. '' expects none.")
@click.option("--radio-id", metavar="ID", help="The new device's 8 digits on M-Bus.")
@click.option("--key-file", metavar="FILE", help="Holds its AES key. - is standard input.")
@click.option("--auth-file", metavar="FILE", help="Holds its authentication key.")
@click.option("--force", is_flag=True, help="Take the values, whatever the stored readings say.")
@json_option
def replace(
    site: Site,
    name: str,
    at: str,
    closing: tuple[str, ...],
    opening: tuple[str, ...],
    serial: str | None,
    radio_id: str | None,
    key_file: str | None,
    auth_file: str | None,
    force: bool,
    as_json: bool,
) -> None:
    """Enter the swap of a meter's device. Its history goes on, and no energy is lost.

    A value without a code is of the meter's main counter. To correct the last swap's values,
    give its time again.

    \b
    Example:
      vsmgw meter replace site m-00001 --at now --closing 12345,6kWh --opening 0
      vsmgw meter replace site water --at 2026-03-02T10:30 --closing 412,37 --opening 0,05
    """
    zone = load_zone(site.config.gateway.timezone)
    at_us = local_time_us(at, zone)
    changes = setting_changes(serial=serial, radio_id=radio_id)
    registry = newest_registry(site)
    meter = registry.meter(name)
    meter_swaps.check_time(name, meter, at_us, now_us(), zone)
    checked = _checked(site, registry, name, at_us, closing, opening, force=force)
    swap = _with_serials(name, meter, checked, changes)
    if not force:
        meter_swaps.refuse_other_device(name, meter, swap)
    keys = _new_keys(key_file, auth_file)

    with provision(site) as provisioner:
        registry = provisioner.registry
        outcome = meter_swaps.enter(registry, name, swap, now_us(), zone)
        change_settings(registry, name, changes)
        if keys is not None:
            provisioner.meter_keys.set(name, keys)
    meter = registry.meters[name]
    _print(name, meter.swaps[-1], outcome, zone, as_json)
    for notice in checked.notices:
        say(notice)
    if keys is not None:
        for line in retry_quarantine(site, name):
            say(line)
    if radio_id is not None:
        say_which_readers_change(registry, name)
    _say_what_else(name, meter, got_keys=keys is not None, got_radio_id=radio_id is not None)
