"""Prints what a meter needs to connect."""

import ipaddress
from typing import Any

import click

from vsmgw.cli.common import print_json, say, say_if_name_is_needed
from vsmgw.formats import JSON
from vsmgw.site import Site, device_settings, read_commands
from vsmgw.site.registry import Registry


def _connection_settings(
    site: Site, registry: Registry, name: str, password: str | None
) -> dict[str, Any]:
    meter = registry.meters[name]
    host = registry.gateways[meter.gateway].host
    address = site.address(registry, host, "password" if password else "lmn")
    public_names = site.config.network.names
    settings: dict[str, Any] = {
        "id": name,
        "gateway": meter.gateway,
        "host": public_names[0] if public_names else address.host,
        "port": address.port,
    }
    # Reader firmware publishes on topics of its own.
    if meter.reader is None:
        settings["topic"] = JSON.topic_of(name)
    settings["ca"] = str(site.ca_cert)
    if password:
        return settings | {"username": name, "password": password}
    return settings | site.credentials("meter", name)


def print_connection(site: Site, name: str, password: str | None, as_json: bool) -> None:
    """Also the text to paste into its firmware, or else the command that reads it."""
    registry = site.registry()
    settings = _connection_settings(site, registry, name, password)
    reader = registry.meters[name].reader
    # `vsmgw read` takes the place of firmware, and logs in by certificate.
    read_command = None if reader or password else read_commands.for_meter(site, registry, name)
    radio_id = registry.meters[name].radio_id
    if read_command and radio_id:
        read_command += f" --meter {name}={radio_id}"
    device = device_settings.text_for(site, reader, settings) if reader else None
    if device is None:
        say_if_name_is_needed(site)
    if as_json:
        extras = {"device_settings": device, "read_command": read_command}
        print_json(settings | {key: text for key, text in extras.items() if text})
        return
    for key, value in settings.items():
        click.echo(f"{key:8} {value}")
    if read_command:
        click.echo(f"{'read':8} {read_command}")
    if read_command and radio_id:
        say("That reads a USB radio stick. To pipe rtl_wmbus or rtl_433 in, give - as the port.")
    if device:
        click.echo(f"\n{device}")
    if password:
        say("The password is shown only now. `vsmgw meter password` makes a new one.")
    if ipaddress.ip_address(site.config.network.listen).is_loopback and device:
        say("This site listens on loopback only: see `vsmgw configure --help`.")
