"""`vsmgw configure`: a site's addresses, names and public certificate."""

from pathlib import Path
from typing import Any

import click
from msgspec.structs import replace

from vsmgw.cli.common import listen_option, name_option, say_if_name_is_needed, site_argument
from vsmgw.errors import InputError
from vsmgw.metering.times import format_time
from vsmgw.pki.public_chain import PublicChain, load_public_chain
from vsmgw.site import Site, public_setup
from vsmgw.site.config import LOOPBACK
from vsmgw.site.setup import network_settings, reconfigure


@click.command()
@site_argument
@listen_option
@name_option
@click.option(
    "--passwords/--no-passwords",
    default=None,
    help="The listener for devices without a certificate.",
)
@click.option("--han-listen", metavar="ADDRESS", help="Where households and devices connect.")
@click.option("--wan-listen", metavar="ADDRESS", help="Where commands and wake-ups arrive.")
@click.option(
    "--public-cert",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Install or renew a certificate for browsers, with its chain, such as fullchain.pem.",
)
@click.option("--public-key", type=click.Path(path_type=Path), metavar="FILE", help="Its key.")
@click.option(
    "--public-name",
    "public_names",
    multiple=True,
    metavar="NAME",
    help="A name that gets it. By default, those of its names that --name does not have.",
)
@click.option("--no-public-cert", is_flag=True, help="Remove the certificate for browsers.")
def command(
    site: Site,
    listen: str | None,
    names: tuple[str, ...],
    passwords: bool | None,
    han_listen: str | None,
    wan_listen: str | None,
    public_cert: Path | None,
    public_key: Path | None,
    public_names: tuple[str, ...],
    no_public_cert: bool,
) -> None:
    """Change where clients connect, and the servers' certificates.

    The names given replace the old ones, at once, and so does a public certificate. A new address
    needs a restart.

    \b
    Example:
      vsmgw configure site --listen 0.0.0.0 --name gateway.example.org
      vsmgw configure site --public-cert fullchain.pem --public-key privkey.pem
    """
    settings = network_settings(listen, names or None)
    others = {"passwords": passwords, "han_listen": han_listen, "wan_listen": wan_listen}
    settings |= {key: value for key, value in others.items() if value is not None}
    chain = None
    if public_cert or public_key or public_names:
        if no_public_cert:
            raise InputError("--no-public-cert goes with no other --public option")
        if not (public_cert and public_key):
            raise InputError("give both --public-cert and --public-key")
        chain = load_public_chain(public_cert, public_key)
    if not (settings or chain or no_public_cert):
        raise InputError(
            "give --listen, --han-listen, --wan-listen, --name, --passwords or --public-cert"
        )
    if settings:
        _change_network(site, settings)
    if chain:
        _install_public(site, chain, public_names)
    if no_public_cert:
        public_setup.remove(site)
        click.echo("The site has no public certificate now. Browsers get the site's own.")


def _install_public(site: Site, chain: PublicChain, names: tuple[str, ...]) -> None:
    from vsmgw.fleet import orchestrators

    installed = public_setup.install(site, chain, names)
    end = format_time(installed.expires_s * 10**6)
    click.echo(f"Browsers get the public certificate at {', '.join(installed.names)}, until {end}.")
    for name in sorted(filter(chain.covers, public_setup.own_names(site))):
        if name not in installed.names:
            click.echo(f"{name} keeps the site's own certificate, for programs.")
        elif names:
            click.echo(f"Programs on the HAN must now use another name than {name}, or an address.")
    if not chain.has_issuer:
        click.echo(
            "The file has no issuer's certificate, which some browsers need: use fullchain.pem.",
            err=True,
        )
    if site.config.network.han_listen == LOOPBACK and not orchestrators.runs_on_cluster(site):
        click.echo("Only this machine reaches the household's page: see --han-listen.")


def _change_network(site: Site, settings: dict[str, Any]) -> None:
    from vsmgw.fleet import kubernetes, orchestrators

    before = site.config.network
    reconfigure(site, {"network": settings})
    network = site.config.network
    click.echo(f"Listening address: {network.listen}. Names: {', '.join(network.names) or 'none'}.")
    say_if_name_is_needed(site)
    if settings.get("passwords"):
        click.echo(
            f"Passwords are taken on port {network.base_port + 5}; see `vsmgw meter add -h`."
        )
    # Running services take up new names by themselves, but no other change.
    needs_restart = replace(network, names=before.names) != before
    if site.is_on_kubernetes():
        if needs_restart:
            click.echo(f"For this, {kubernetes.HOW_TO_APPLY}.")
    elif orchestrators.runs_on_cluster(site):
        if network.passwords != before.passwords:
            click.echo("Run `vsmgw up` for this.")
    elif needs_restart:
        click.echo("If the site is running, run `vsmgw up`, which restarts it, for this.")
