from pathlib import Path

import click

from vsmgw.cli.common import FOLDER, say, site_argument
from vsmgw.site import Site


@click.command()
@site_argument
@click.argument("target", type=FOLDER)
def command(site: Site, target: Path) -> None:
    """Copy a site with its keys and data to a new folder, also while it runs.

    For a site on PostgreSQL, use pg_dump and copy the folder.

    \b
    Example:
      vsmgw backup site backups/monday
    """
    from vsmgw.maintenance.backups import copy_site

    copy_site(site, target, say)
    click.echo(f"Backed up to {target}. It holds private keys: guard it as you do the site.")
