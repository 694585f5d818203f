from collections import Counter

import click

from vsmgw.cli.common import json_option, print_json, print_table, printable, say, site_argument
from vsmgw.cli.logins import page_url
from vsmgw.cli.new_gateways import note_on_profiles
from vsmgw.errors import InputError
from vsmgw.metering.times import format_time
from vsmgw.pki.tls import is_bsi
from vsmgw.site import Site, letters
from vsmgw.site.provisioning import provision


@click.group()
def command() -> None:
    """Add, list and revoke virtual gateways, also while the site runs.

    \b
    Example:
      vsmgw gateways add site flat-2 --meters 2
    """


@command.command()
@site_argument
@click.argument("name", metavar="[ID]", required=False)
@click.option("--meters", type=click.IntRange(0, 1000), default=1, show_default=True, metavar="M")
@click.option("--host", metavar="NAME", help="By default, the host with the fewest gateways.")
@json_option
def add(site: Site, name: str | None, meters: int, host: str | None, as_json: bool) -> None:
    """Add a gateway, with its consumer and meters.

    \b
    Example:
      vsmgw gateways add site flat-2 --meters 2
    """
    with provision(site) as provisioner:
        name = provisioner.add_gateway(name, host)
        added = [provisioner.add_meter(name) for _ in range(meters)]
    if note := note_on_profiles(site, [name]):
        say(f"Note: {printable(note)}")
    if as_json:
        print_json(next(each for each in site.describe()["gateways"] if each["id"] == name))
    else:
        host = provisioner.gateway(name).host
        click.echo(f"Added gateway {name} to host {host}. Meters: {', '.join(added) or 'none'}.")


@command.command("list")
@site_argument
@json_option
def list_(site: Site, as_json: bool) -> None:
    """List gateways, with their host and the end of their certificates.

    \b
    Example:
      vsmgw gateways list site
    """
    registry = site.registry()
    meters = Counter(each.gateway for each in registry.meters.values() if not each.cert.revoked)
    gateways = [
        {
            "id": name,
            "host": gateway.host,
            "meters": meters[name],
            "state": "revoked" if gateway.cert.revoked else "active",
            "expires": format_time(gateway.cert.expires_s * 10**6),
        }
        for name, gateway in registry.real_gateways().items()
    ]
    if as_json:
        print_json(gateways)
    else:
        headers = ("id", "host", "meters", "state", "expires")
        print_table(headers, [[gateway[key] for key in headers] for gateway in gateways])


@command.command()
@site_argument
@click.argument("name", metavar="ID")
@click.option("--letter", "wants_letter", is_flag=True, help="Also write it into a login letter.")
@json_option
def password(site: Site, name: str, wants_letter: bool, as_json: bool) -> None:
    """Make a new password for a household's page. It is shown once, and ends earlier logins.

    A letter with the old password is replaced.

    \b
    Example:
      vsmgw gateways password site gw-00001
    """
    if is_bsi(site.ca_cert):
        raise InputError("browsers do not speak the bsi profile: use the consumer's certificate")
    with provision(site) as provisioner:
        url = page_url(site, provisioner.registry, provisioner.gateway(name).host)
        login = {"url": url, "gateway": name, "password": provisioner.new_consumer_password(name)}
        if wants_letter or site.letter(name).exists():
            letters.write(provisioner, letters.Login(**login))
            login["letter"] = str(site.letter(name))
    if as_json:
        print_json(login)
    else:
        click.echo("\n".join(f"{key:9} {value}" for key, value in login.items()))


@command.command()
@site_argument
@click.argument("name", metavar="ID")
def revoke(site: Site, name: str) -> None:
    """Shut out a gateway's meters and consumer. What it accepted is still delivered.

    \b
    Example:
      vsmgw gateways revoke site gw-00002
    """
    with provision(site) as provisioner:
        provisioner.revoke_gateway(name)
    click.echo(f"Revoked gateway {name}, its meters and its consumer.")
