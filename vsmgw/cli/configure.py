import click

from vsmgw.cli._shared import listen_option, name_option, site_argument
from vsmgw.errors import InputError
from vsmgw.site import Site
from vsmgw.site.setup import network_settings, reconfigure


@click.command()
@site_argument
@listen_option
@name_option
def command(site: Site, listen: str | None, names: tuple[str, ...]) -> None:
    """Change where meters connect, and the names in the servers' certificates.

    The names given replace the old ones, at once. A new address needs a restart.

    \b
    Example:
      vsmgw configure site --listen 0.0.0.0 --name gateway.example.org
    """
    if listen is None and not names:
        raise InputError("give --listen, --name or both")
    before = site.config.network.listen
    reconfigure(site, {"network": network_settings(listen, names or None)})
    network = site.config.network
    click.echo(f"Listening address: {network.listen}. Names: {', '.join(network.names) or 'none'}.")
    if network.listen != before:
        click.echo("If the site is running, restart it to use the new address.")
