"""`vsmgw console`: the operator's pages in the browser."""

import ipaddress
import shlex

import click

from vsmgw.cli.common import say, site_argument
from vsmgw.errors import InputError
from vsmgw.pki.tls import is_bsi
from vsmgw.site import Site, operators
from vsmgw.site.config import LOOPBACK, check_address
from vsmgw.site.layout import Address
from vsmgw.site.public_certificate import public_name


def _browser_address(site: Site, address: Address) -> Address:
    """With a name that the certificate has, if the console is to be reached from outside."""
    if ipaddress.ip_address(address.host).is_loopback:
        return address
    names = site.config.network.names
    name = public_name(site) or next(iter(names), None)
    if name is None:
        say(
            "This site has no name, so browsers on other machines will refuse its certificate: "
            "run `vsmgw configure SITE --name ADDRESS` with the address that they use."
        )
        return address.reachable()
    return Address(name, address.port)


@click.command()
@site_argument
@click.option(
    "--listen",
    metavar="ADDRESS",
    default=LOOPBACK,
    show_default=True,
    help="Where browsers connect; 0.0.0.0 is every interface.",
)
@click.option(
    "--port", type=click.IntRange(1, 65535), metavar="N", help="[default: the site's base_port + 7]"
)
def command(site: Site, listen: str, port: int | None) -> None:
    """Serve the operator's console: services, meters, the roll-out and outages in the browser.

    It only reads, works while the site is down too, and runs until SIGTERM or Ctrl-C. It prints its
    address. `vsmgw operator add` makes a login.

    \b
    Example:
      vsmgw operator add site night-shift
      vsmgw console site
    """
    from vsmgw.console import server
    from vsmgw.service import listeners

    if is_bsi(site.ca_cert):
        raise InputError("browsers do not speak the bsi profile: use `vsmgw meter list` instead")
    address = Address(check_address(listen), port or site.console_port)
    has_operators = bool(operators.active_names(site.registry()))
    with listeners.listen(address, "console", remedy="choose another with --port") as listener:
        click.echo(f"https://{_browser_address(site, address)}/")
        if not has_operators:
            add = shlex.join(["vsmgw", "operator", "add", str(site.root), "NAME"])
            say(f"Nobody can log in yet: run `{add}`. The console need not be restarted.")
        server.run(site, listener)
