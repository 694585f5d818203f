import shlex
from pathlib import Path

import click

from vsmgw.cli.common import (
    json_option,
    listen_option,
    name_option,
    print_json,
    progress_bar,
    say_if_name_is_needed,
)
from vsmgw.errors import InputError
from vsmgw.site.config import DEFAULT_PORT
from vsmgw.site.setup import create_site, network_settings


@click.command()
@click.argument("site", type=click.Path(path_type=Path))
@click.option(
    "--gateways",
    type=click.IntRange(0),
    default=1,
    show_default=True,
    metavar="N",
    help="0 leaves the site empty, for `vsmgw import`.",
)
@click.option(
    "--meters-per-gateway", type=click.IntRange(0), default=1, show_default=True, metavar="M"
)
@click.option(
    "--base-port",
    type=click.IntRange(1, 65526),
    default=DEFAULT_PORT,
    show_default=True,
    metavar="P",
    help="The site uses ports P to P+9.",
)
@click.option(
    "--store",
    metavar="URL",
    default="sqlite:",
    help="postgresql://user@host/database keeps the data there, and not in the site. The password "
    "may be in the URL, in VSMGW_STORE_PASSWORD, or in the file VSMGW_STORE_PASSWORD_FILE.",
)
@click.option(
    "--shards",
    type=click.IntRange(1, 1000),
    default=1,
    show_default=True,
    metavar="N",
    help="Split the gateways over N hosts. Host k uses ten ports from P + 10(k-1).",
)
@click.option(
    "--tls",
    type=click.Choice(["standard", "bsi"]),
    default="standard",
    show_default=True,
    help="bsi is brainpoolP256r1 on TLS 1.2, which browsers do not speak. It cannot be changed.",
)
@listen_option
@name_option
@json_option
def command(
    site: Path,
    gateways: int,
    meters_per_gateway: int,
    base_port: int,
    store: str,
    shards: int,
    tls: str,
    listen: str | None,
    names: tuple[str, ...],
    as_json: bool,
) -> None:
    """Make a site: a CA, identities and a configuration. Never overwrites one.

    \b
    Example:
      vsmgw init site --gateways 3 --listen 0.0.0.0 --name gateway.example.org
    """
    if 0 < gateways < shards:
        raise InputError("--shards is more than --gateways")
    settings = {"network": {"base_port": base_port, **network_settings(listen, names)}}
    if store.rstrip(":/") != "sqlite":
        settings["store"] = {"url": store}
    with progress_bar("Issuing certificates", gateways) as advance:
        made = create_site(
            site,
            gateways,
            meters_per_gateway,
            hosts=shards,
            bsi=tls == "bsi",
            settings=settings,
            advance=advance,
        )
    say_if_name_is_needed(made)
    if as_json:
        print_json(made.describe())
        return
    lmn = made.listeners(made.registry(), "h1")["lmn"]
    if names:
        lmn = lmn._replace(host=names[0])
    click.echo(
        f"Made {made.root}: {gateways} gateway(s), {gateways * meters_per_gateway} meter(s)."
    )
    if "store" in settings:
        click.echo(
            f"Its data is in schema {made.config.store.schema}. Back up {made.store_key} with the "
            "site: it decrypts the keys in the database."
        )
    others = ", and ten ports higher for each further shard" if shards > 1 else ""
    click.echo(f"Meters connect to {lmn}{others}. Start it with: vsmgw up {shlex.quote(str(site))}")
