"""Prints what a meter needs to connect."""

import ipaddress

import click

from vsmgw.cli.common import print_json, say, say_if_name_is_needed
from vsmgw.site import Site
from vsmgw.site.connections import Connections
from vsmgw.site.read_commands import files_in_site


def print_connection(site: Site, name: str, password: str | None, as_json: bool) -> None:
    """Also the text to paste into its firmware, or else the command that reads it."""
    registry = site.registry()
    connection = Connections(site, registry).of(name, password, files_in_site(site, "meter", name))
    device = connection.device_settings
    if device is None:
        say_if_name_is_needed(site)
    if as_json:
        extras = {"device_settings": device, "read_command": connection.read_command}
        print_json(connection.settings | {key: text for key, text in extras.items() if text})
        return
    click.echo("\n".join(connection.lines()))
    if connection.read_command and registry.meters[name].radio_id:
        say("That reads a USB radio stick. To pipe rtl_wmbus or rtl_433 in, give - as the port.")
    if password:
        say("The password is shown only now. `vsmgw meter password` makes a new one.")
    if ipaddress.ip_address(site.config.network.listen).is_loopback and device:
        say("This site listens on loopback only: see `vsmgw configure --help`.")
