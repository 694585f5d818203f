import click

from vsmgw.cli.common import say, site_argument, site_label_option
from vsmgw.errors import InputError
from vsmgw.fleet import orchestrators
from vsmgw.site import Site
from vsmgw.site.registry import service_name_of


@click.command()
@site_argument
@click.option(
    "--runtime",
    type=click.Choice(orchestrators.choices()),
    default=orchestrators.AUTO,
    show_default=True,
    help="auto is what the site runs with, or else containers where Docker can run it. "
    "swarm needs a site on PostgreSQL.",
)
@click.option(
    "--gateways-per-container",
    "per_host",
    type=click.IntRange(1),
    metavar="N",
    help="Move gateways, with their data, so that each host has up to N. Host k uses ten ports "
    "from base_port + 10(k-1).",
)
@click.option(
    "--shards",
    type=click.IntRange(1),
    metavar="N",
    help="Move gateways in the same way, so that there are N hosts of equal size.",
)
@click.option(
    "--replicas",
    type=click.IntRange(1, 16),
    metavar="N",
    help="On Swarm, how many serve each shard. It is kept in vsmgw.toml, and is 2 at first.",
)
@click.option("--image", metavar="TAG", help="By default, an image of the installed code.")
@click.option("--no-supervisor", is_flag=True, help="Nothing restarts a service that fails.")
@site_label_option
def command(
    site: Site,
    runtime: str,
    per_host: int | None,
    shards: int | None,
    replicas: int | None,
    image: str | None,
    no_supervisor: bool,
    label_name: str | None,
) -> None:
    """Start a site in the background, with its supervisor, and wait until it is ready.

    It restarts running services if vsmgw.toml has changed. On Swarm, it rolls out changed
    settings or another image, and Swarm is the supervisor.

    \b
    Example:
      vsmgw up site --gateways-per-container 100
      vsmgw up site --runtime swarm --replicas 2
    """
    from vsmgw.fleet import deploying

    if per_host and shards:
        raise InputError("give --gateways-per-container or --shards, not both")
    layout = deploying.Layout(per_host, shards, replicas)
    orchestrator = deploying.up(
        site, runtime, layout, say, image=image, supervised=not no_supervisor, label_name=label_name
    )
    click.echo(f"The site is up {orchestrators.entry_of(site).where}.")
    registry = site.registry()
    for host in registry.hosts:
        address = orchestrator.endpoints(service_name_of(host))["lmn"]
        click.echo(f"{host}: {len(registry.gateways_of(host))} gateway(s) at {address}")
    for warning in orchestrator.warnings():
        say(warning)
