"""`vsmgw party`: every identity that is not a meter, a household or a service."""

from typing import Any, get_args

import click

from vsmgw.cli.common import json_option, one_gateway, print_json, print_table, site_argument
from vsmgw.errors import InputError
from vsmgw.metering.times import format_time
from vsmgw.pki.tls import PartyRole
from vsmgw.site import Site
from vsmgw.site.provisioning import provision
from vsmgw.site.registry import Party


def _describe(name: str, party: Party) -> dict[str, Any]:
    return {
        "id": name,
        "role": party.role,
        "state": "revoked" if party.cert.revoked else "active",
        "scope": party.scope,
        "url": party.url,
        "expires": format_time(party.cert.expires_s * 10**6),
    }


def _check_reachable(site: Site, url: str) -> None:
    from vsmgw.fleet import deployment, reach

    is_in_containers = deployment.read(site).kind != "process"
    if is_in_containers and (problem := reach.url_problem("--url", url)):
        raise InputError(problem)


@click.group()
def command() -> None:
    """Add, list and revoke administrators, technicians, recipients, devices and controllers.

    \b
    Example:
      vsmgw party add site wallbox-1 --role device --gateway gw-00001
    """


@command.command()
@site_argument
@click.argument("name", metavar="ID")
@click.option("--role", type=click.Choice(get_args(PartyRole)), required=True)
@click.option(
    "--gateway",
    "gateways",
    metavar="ID",
    multiple=True,
    help="A device's gateway, or the only ones that a technician may see.",
)
@click.option(
    "--device", "devices", metavar="ID", multiple=True, help="What a controller may switch."
)
@click.option("--url", metavar="URL", help="Where a recipient takes results.")
@json_option
def add(
    site: Site,
    name: str,
    role: PartyRole,
    gateways: tuple[str, ...],
    devices: tuple[str, ...],
    url: str | None,
    as_json: bool,
) -> None:
    """Add a party with its certificate, or give a controller further devices.

    \b
    Example:
      vsmgw party add site grid --role controller --device wallbox-1
    """
    if (role == "recipient") != (url is not None):
        raise InputError("a recipient needs --url, and no other role takes one")
    if (role == "controller") != bool(devices):
        raise InputError("a controller needs --device, and no other role takes one")
    max_gateways = 1 if role == "device" else 0
    if role != "technician" and len(gateways) > max_gateways:
        raise InputError("a device takes one --gateway, a technician several, and others none")
    if url is not None:
        _check_reachable(site, url)
    with provision(site) as provisioner:
        if role == "device":
            named = gateways[0] if gateways else None
            gateways = (one_gateway(provisioner.registry, named),)
        provisioner.add_party(role, name, gateways + devices, url)
    files = {"ca": str(site.ca_cert), **site.credentials(role, name)}
    if as_json:
        print_json(_describe(name, provisioner.registry.parties[name]) | files)
    else:
        for key, value in {"id": name, "role": role, **files}.items():
            click.echo(f"{key:5} {value}")


@command.command("list")
@site_argument
@json_option
def list_(site: Site, as_json: bool) -> None:
    """List parties, with what each may reach.

    \b
    Example:
      vsmgw party list site
    """
    parties = [_describe(name, party) for name, party in site.registry().parties.items()]
    if as_json:
        print_json(parties)
    else:
        shown = [party | {"scope": ", ".join(party["scope"])} for party in parties]
        print_table(list(shown[0]), [list(party.values()) for party in shown])


@command.command()
@site_argument
@click.argument("name", metavar="ID")
def revoke(site: Site, name: str) -> None:
    """Revoke a party. Its commands that are still open are refused.

    \b
    Example:
      vsmgw party revoke site grid
    """
    with provision(site) as provisioner:
        provisioner.revoke_party(name)
    click.echo(f"Revoked {name}.")
