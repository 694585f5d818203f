"""`vsmgw bench clean`."""

import click

from vsmgw.cli.common import site_argument
from vsmgw.site import Site


@click.command()
@site_argument
def clean(site: Site) -> None:
    """Remove what `--site` has left in a site, also while it runs.

    A benchmark does this itself, unless it is killed. The gateways that release 0.1.0 left behind
    go too, if each of their readings is provably made up. Any other gateway stays.

    \b
    Example:
      vsmgw bench clean site
    """
    from loadtests.bench import running_site
    from vsmgw.maintenance.load_tests import session

    with session.held(site):
        click.echo(running_site.clean(site))
        session.mark_clean(site)
