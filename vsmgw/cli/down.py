import click

from vsmgw.cli.common import say
from vsmgw.site import Site
from vsmgw.site.config import Config


@click.command()
# Stopping needs no setting, so a typo in vsmgw.toml does not prevent it.
@click.argument("site", callback=lambda _ctx, _param, path: Site(path, Config()))
def command(site: Site) -> None:
    """Stop what `up` started, and remove its containers and networks. The data stays.

    On Kubernetes, run it after `helm uninstall`, so that the site can run in another way.

    \b
    Example:
      vsmgw down site
    """
    from vsmgw.fleet import deploying

    deploying.down(site, say)
    # The settings were not read, and only a site with a database has this key.
    place = "its database" if site.store_key.exists() else site.root
    click.echo(f"The site is down. Its data stays in {place}.")
