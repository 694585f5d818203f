import click

from vsmgw.cli.common import say, site_argument
from vsmgw.site import Site


@click.command()
@site_argument
@click.option(
    "--shards", type=click.IntRange(1), required=True, metavar="N", help="How many there will be."
)
def command(site: Site, shards: int) -> None:
    """Spread a site's gateways evenly over N shards, while its hosts are stopped.

    Their data moves with them. If it is cut off, run it again before any host starts. On
    Kubernetes, scale the shards to 0 first; the concentrators may go on. Elsewhere,
    `vsmgw up --shards` does all of this.

    \b
    Example:
      vsmgw reshard site --shards 2
    """
    from vsmgw.fleet import deploying, kubernetes

    deploying.reshard(site, shards, say)
    registry = site.registry()
    for host in registry.hosts:
        address = site.address(registry, host, "lmn")
        click.echo(f"{host}: {len(registry.gateways_of(host))} gateway(s) at {address}")
    if site.is_on_kubernetes():
        say(f"To start the shards, {kubernetes.HOW_TO_APPLY}.")
