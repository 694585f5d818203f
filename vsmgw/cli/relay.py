"""`vsmgw relay`: brokers that bridge meters in, and radio receivers."""

import click

from vsmgw.cli.common import (
    json_option,
    print_json,
    print_table,
    say_if_name_is_needed,
    site_argument,
)
from vsmgw.site import Site, read_commands
from vsmgw.site.provisioning import provision


@click.group()
def command() -> None:
    """Let a broker or a radio receiver speak for named meters, under one identity.

    \b
    Example:
      vsmgw relay add site cellar --meter m-00001 --meter m-00002
    """


def _entry(read_command: str | None) -> dict[str, str]:
    return {"read_command": read_command} if read_command else {}


@command.command()
@site_argument
@click.argument("name", metavar="ID")
@click.option(
    "--meter", "meters", metavar="ID", multiple=True, required=True, help="May be repeated."
)
@json_option
def add(site: Site, name: str, meters: tuple[str, ...], as_json: bool) -> None:
    """Add a relay, or give one further meters, and print what its bridge needs.

    For meters with a radio id, it also prints the command that reads them from a receiver.

    \b
    Example:
      vsmgw relay add site cellar --meter m-00001 --meter m-00002
    """
    with provision(site) as provisioner:
        relay = provisioner.add_relay(name, meters)
    say_if_name_is_needed(site)
    registry = provisioner.registry
    host = registry.gateways[registry.meters[meters[0]].gateway].host
    lmn = site.address(registry, host, "lmn")
    settings = {
        "id": name,
        "host": next(iter(site.config.network.names), lmn.host),
        "port": lmn.port,
        "ca": str(site.ca_cert),
        **site.credentials("relay", name),
    }
    read_command = read_commands.for_relay(site, registry, name)
    if as_json:
        print_json({**settings, "meters": relay.meters, **_entry(read_command)})
        return
    for key, value in {**settings, "meters": ", ".join(relay.meters)}.items():
        click.echo(f"{key:8} {value}")
    if read_command:
        click.echo(f"{'read':8} {read_command}")


@command.command("list")
@site_argument
@json_option
def list_(site: Site, as_json: bool) -> None:
    """List relays, with their meters.

    \b
    Example:
      vsmgw relay list site
    """
    registry = site.registry()
    relays = [
        {
            "id": name,
            "state": "revoked" if each.cert.revoked else "active",
            "meters": each.meters,
            **_entry(read_commands.for_relay(site, registry, name)),
        }
        for name, each in registry.relays.items()
    ]
    if as_json:
        print_json(relays)
    else:
        rows = [(each["id"], each["state"], ", ".join(each["meters"])) for each in relays]
        print_table(("id", "state", "meters"), rows)


@command.command()
@site_argument
@click.argument("name", metavar="ID")
def revoke(site: Site, name: str) -> None:
    """Shut a relay out, and end its connection. Its meters stay.

    \b
    Example:
      vsmgw relay revoke site cellar
    """
    with provision(site) as provisioner:
        provisioner.revoke_relay(name)
    click.echo(f"Revoked relay {name}.")
