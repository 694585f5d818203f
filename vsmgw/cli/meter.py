import click

from vsmgw.cli._shared import json_option, print_json, print_table, site_argument
from vsmgw.errors import InputError
from vsmgw.metering.times import format_time
from vsmgw.site import Site
from vsmgw.site.provisioning import provision


@click.group()
def command() -> None:
    """Add, list and revoke meters, also while the site runs.

    \b
    Example:
      vsmgw meter add site kitchen --gateway gw-00001
    """


@command.command()
@site_argument
@click.argument("name", metavar="[ID]", required=False)
@click.option("--gateway", metavar="ID", help="Needed if the site has several gateways.")
@click.option("--tz", metavar="ZONE", help="The zone of the meter's clock, if not the site's.")
@json_option
def add(site: Site, name: str | None, gateway: str | None, tz: str | None, as_json: bool) -> None:
    """Add a meter, and print what it needs to connect.

    \b
    Example:
      vsmgw meter add site kitchen --gateway gw-00001 --tz Europe/Amsterdam
    """
    with provision(site) as provisioner:
        registry = provisioner.registry
        if gateway is None:
            active = [key for key, each in registry.gateways.items() if not each.cert.revoked]
            if len(active) != 1:
                raise InputError("say which gateway with --gateway; see `vsmgw gateways list`")
            gateway = active[0]
        name = provisioner.add_meter(gateway, name, tz)
    lmn = site.address(registry, registry.gateways[gateway].host, "lmn")
    settings = {
        "id": name,
        "gateway": gateway,
        "host": next(iter(site.config.network.names), lmn.host),
        "port": lmn.port,
        "topic": f"meters/{name}/readings",
        "ca": str(site.ca_cert),
        **site.credentials("meter", name),
    }
    if as_json:
        print_json(settings)
    else:
        for key, value in settings.items():
            click.echo(f"{key:8} {value}")


@command.command("list")
@site_argument
@click.option("--gateway", metavar="ID", help="Only this gateway's meters.")
@json_option
def list_(site: Site, gateway: str | None, as_json: bool) -> None:
    """List meters, with the end of their certificates.

    \b
    Example:
      vsmgw meter list site
    """
    registry = site.registry()
    if gateway is not None and gateway not in registry.gateways:
        raise InputError(f"this site has no gateway {gateway!r}")
    meters = [
        {
            "id": name,
            "gateway": meter.gateway,
            "state": "revoked" if meter.cert.revoked else "active",
            "expires": format_time(meter.cert.expires_s * 10**6),
            **site.credentials("meter", name),
        }
        for name, meter in registry.meters.items()
        if gateway in (None, meter.gateway)
    ]
    if as_json:
        print_json(meters)
    else:
        columns = ["id", "gateway", "state", "expires"]
        print_table(columns, [[meter[key] for key in columns] for meter in meters])


@command.command()
@site_argument
@click.argument("name", metavar="ID")
def revoke(site: Site, name: str) -> None:
    """Shut a meter out, and end its connection. Its earlier readings are still delivered.

    \b
    Example:
      vsmgw meter revoke site m-00001
    """
    with provision(site) as provisioner:
        provisioner.revoke_meter(name)
    click.echo(f"Revoked meter {name}.")
