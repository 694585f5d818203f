import click

from vsmgw.cli._shared import runtime_option, say, site_argument
from vsmgw.site import Site


@click.command()
@site_argument
@runtime_option
@click.option(
    "--gateways-per-container",
    "per_host",
    type=click.IntRange(1),
    metavar="N",
    help="Move gateways, with their data, so that each host has up to N. Host k uses ten ports "
    "from base_port + 10(k-1).",
)
@click.option("--image", metavar="TAG", help="By default, an image of the installed code.")
@click.option("--no-supervisor", is_flag=True, help="Nothing restarts a service that fails.")
def command(
    site: Site, runtime: str, per_host: int | None, image: str | None, no_supervisor: bool
) -> None:
    """Start a site in the background, with its supervisor, and wait until it is ready.

    \b
    Example:
      vsmgw up site --gateways-per-container 100
    """
    from vsmgw.fleet import deploying

    fleet = deploying.up(
        site, runtime, say, per_host=per_host, image=image, supervised=not no_supervisor
    )
    where = "as processes" if fleet.runtime.kind == "process" else "in Docker containers"
    click.echo(f"The site is up {where}.")
    for host in fleet.registry.hosts:
        address = site.listeners(fleet.registry, host)["lmn"]
        click.echo(f"{host}: {len(fleet.registry.gateways_of(host))} gateway(s) at {address}")
