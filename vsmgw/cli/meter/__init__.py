"""`vsmgw meter`: meters, with their credentials, keys, settings and mappings."""

from typing import get_args

import click

from vsmgw.cli.common import (
    json_option,
    map_option,
    one_gateway,
    print_table,
    site_argument,
)
from vsmgw.cli.meter.connection import print_connection
from vsmgw.cli.meter.key import key as key_command
from vsmgw.cli.meter.listing import list_
from vsmgw.cli.meter.replace import replace as replace_command
from vsmgw.cli.meter.settings import set_, setting_changes, setting_options
from vsmgw.errors import InputError
from vsmgw.formats.firmware import Firmware, Reader, Target
from vsmgw.site import Site, meter_settings
from vsmgw.site.bundles import Bundler
from vsmgw.site.meter_settings import change_settings, refuse_taken_serial
from vsmgw.site.provisioning import provision


@click.group()
def command() -> None:
    """Add, list and revoke meters, also while the site runs.

    \b
    Example:
      vsmgw meter add site kitchen --gateway gw-00001
    """


command.add_command(key_command)
command.add_command(list_)
command.add_command(set_)
command.add_command(replace_command)

_firmware_option = click.option(
    "--firmware",
    type=click.Choice(get_args(Firmware), case_sensitive=False),
    help="The firmware of the reading device. Needs --map.",
)


def _reader(firmware: Firmware | None, keys: dict[str, Target]) -> Reader | None:
    if bool(firmware) != bool(keys):
        raise InputError("--firmware and --map go together: see the example in --help")
    return Reader(firmware, keys) if firmware else None


@command.command()
@site_argument
@click.argument("name", metavar="[ID]", required=False)
@click.option("--gateway", metavar="ID", help="Needed if the site has several gateways.")
@setting_options
@_firmware_option
@map_option
@click.option(
    "--password", "by_password", is_flag=True, help="Log in by password; Tasmota always does."
)
@json_option
def add(
    site: Site,
    name: str | None,
    gateway: str | None,
    firmware: Firmware | None,
    keys: dict[str, Target],
    by_password: bool,
    as_json: bool,
    **options: str | None,
) -> None:
    """Add a meter, and print what it needs to connect.

    \b
    Example:
      vsmgw meter add site kitchen --gateway gw-00001 --tz Europe/Amsterdam
      vsmgw meter add site water --medium water --serial 12345678 --radio-id 12345678
      vsmgw meter add site cellar --firmware tasmota --map Total_in=1-0:1.8.0:kWh
    """
    changes = setting_changes(**options)
    changes["reader"] = _reader(firmware, keys)
    # Tasmota has no client certificate. On a site without passwords, it comes in through a relay.
    if firmware == "tasmota" and site.config.network.passwords:
        by_password = True
    with provision(site) as provisioner:
        registry = provisioner.registry
        refuse_taken_serial(registry, name or "", changes.get("serial"))
        name = provisioner.add_meter(one_gateway(registry, gateway), name, changes.get("timezone"))
        change_settings(registry, name, changes, is_new=True)
        password = provisioner.new_password(name) if by_password else None
    print_connection(site, name, password, as_json)


@command.command("map")
@site_argument
@click.argument("name", metavar="ID")
@_firmware_option
@map_option
def map_(site: Site, name: str, firmware: Firmware | None, keys: dict[str, Target]) -> None:
    """Replace a meter's mapping, or without --map, print it.

    \b
    Example:
      vsmgw meter map site cellar --map Total_in=1-0:1.8.0:kWh --map Power_curr=1-0:16.7.0
    """
    with provision(site) as provisioner:
        meter = provisioner.meter(name)
        if keys or firmware:
            current_firmware = meter.reader.firmware if meter.reader else None
            reader = _reader(firmware or current_firmware, keys)
            change_settings(provisioner.registry, name, {"reader": reader})
    if meter.reader is None:
        click.echo(f"{name} has no mapping.")
        return
    rows = [(key, target.code, target.unit) for key, target in meter.reader.keys.items()]
    print_table((f"{meter.reader.firmware} key", "code", "sent in"), rows)


@command.command()
@site_argument
@click.argument("name", metavar="ID")
@json_option
def password(site: Site, name: str, as_json: bool) -> None:
    """Give a meter a new password. The old one, and a connection made with it, end.

    \b
    Example:
      vsmgw meter password site cellar
    """
    with provision(site) as provisioner:
        new = provisioner.new_password(name)
        if site.bundle(name).exists():
            Bundler(provisioner).write(name, new)
    print_connection(site, name, new, as_json)


@command.command("reset-baseline")
@site_argument
@click.argument("name", metavar="ID")
def reset_baseline(site: Site, name: str) -> None:
    """Believe a meter's next values, as after a swap or a corrected unit. No step is billed.

    \b
    Example:
      vsmgw meter reset-baseline site m-00001
    """
    with provision(site) as provisioner:
        meter_settings.reset_baseline(provisioner.meter(name))
    click.echo(f"The counters of {name} go on from their next values.")


@command.command()
@site_argument
@click.argument("name", metavar="ID")
def revoke(site: Site, name: str) -> None:
    """Revoke a meter, end its connection, and delete its key. Its readings are still delivered.

    \b
    Example:
      vsmgw meter revoke site m-00001
    """
    with provision(site) as provisioner:
        provisioner.revoke_meter(name)
    click.echo(f"Revoked meter {name}.")
