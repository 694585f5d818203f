"""`vsmgw homeassistant`: a household's readings as Home Assistant sensors."""

import os
import re
import ssl
from pathlib import Path
from urllib.parse import SplitResult, unquote, urlsplit

import click

from vsmgw.cli.common import one_gateway, site_argument
from vsmgw.errors import InputError
from vsmgw.pki.tls import outside_context
from vsmgw.site import Site

_PASSWORD_VARIABLE = "VSMGW_BROKER_PASSWORD"
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


def _parse_broker(text: str) -> tuple[SplitResult, str, int]:
    """The broker's URL, with its host and its port."""
    malformed = InputError("--broker is not like mqtt://user@host:1883 or mqtts://host")
    try:
        url = urlsplit(text)
        port = url.port
    except ValueError:
        raise malformed from None
    if not url.hostname or url.scheme not in _DEFAULT_PORTS:
        raise malformed
    return url, url.hostname, port or _DEFAULT_PORTS[url.scheme]


@click.command()
@site_argument
@click.option("--broker", required=True, metavar="URL", help="mqtt://USER@HOST:PORT, or mqtts://")
@click.option("--gateway", metavar="ID", help="Needed if the site has several gateways.")
@click.option(
    "--tenant", type=int, metavar="N", help="Whose broker it is. Needed after a tenant change."
)
@click.option(
    "--ca",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="For mqtts://, if not a public one.",
)
@click.option("--prefix", default="homeassistant", show_default=True, help="Of discovery topics.")
@click.option(
    "--every", type=click.FloatRange(0.1, 3600), default=5, show_default=True, metavar="SECONDS"
)
def command(
    site: Site,
    broker: str,
    gateway: str | None,
    tenant: int | None,
    ca: Path | None,
    prefix: str,
    every: float,
) -> None:
    """Publish one household's readings to Home Assistant's broker, until SIGTERM or Ctrl-C.

    The broker's password comes from VSMGW_BROKER_PASSWORD.

    \b
    Example:
      vsmgw homeassistant site --broker mqtt://vsmgw@homeassistant.local
    """
    from vsmgw.clients.homeassistant.publisher import Broker, Publisher
    from vsmgw.service import lifecycle

    url, host, port = _parse_broker(broker)
    if url.password is not None:
        raise InputError(f"others can see a command line: put the password in {_PASSWORD_VARIABLE}")
    if ca and url.scheme != "mqtts":
        raise InputError("--ca needs a broker with mqtts://")
    if not re.fullmatch(r"[\w./-]{1,100}", prefix):
        raise InputError("--prefix may have letters, digits, '.', '/', '_' and '-'")
    try:
        tls = outside_context(ca) if url.scheme == "mqtts" else None
    except ssl.SSLError:
        raise InputError(f"{ca} holds no certificate") from None
    user = url.username and unquote(url.username)
    target = Broker(host, port, user, os.environ.get(_PASSWORD_VARIABLE), tls)
    registry = site.registry()
    gateway = one_gateway(registry, gateway)
    last_tenant = registry.gateways[gateway].last_tenant
    # So that a service manager cannot start the old tenant's publisher again.
    if (1 if tenant is None else tenant) != last_tenant:
        raise InputError(
            f"{gateway} now has tenant {last_tenant}: "
            f"if this is their broker, give --tenant {last_tenant}"
        )
    publisher = Publisher(site, gateway, last_tenant, target, prefix, every)
    lifecycle.run("homeassistant", publisher.run)
