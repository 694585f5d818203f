from pathlib import Path

import click

from vsmgw.cli.common import secret_out_option, site_argument
from vsmgw.site import Site


@click.command()
@site_argument
@secret_out_option
def command(site: Site, out: Path | None) -> None:
    """Print all that `vsmgw observe` needs on a machine without the site's folder.

    It holds the probe's key, which can ping the services and add to the failure log. It gives no
    access to readings.

    \b
    Example:
      vsmgw probe-secret site --out probe.json
    """
    from vsmgw.fleet.observer import assignment

    if out is None:
        click.echo(assignment.secret_of(site))
    else:
        assignment.write_secret(site, out)
