import click

from vsmgw.cli.common import site_argument
from vsmgw.site import Site


@click.command()
@site_argument
@click.option("--detach", is_flag=True, help="Run in the background, replacing one that does.")
def command(site: Site, detach: bool) -> None:
    """Watch a site's services, restart those that fail, and write the failure log.

    `up` starts this by itself. Run it for a Compose deployment, or under systemd. The services
    keep running when it stops.

    \b
    Example:
      vsmgw supervise site
    """
    from vsmgw.fleet import orchestrators
    from vsmgw.fleet.local import control, supervisor

    if detach:
        orchestrators.refuse_cluster(site)
        site.run.mkdir(exist_ok=True)
        control.stop_supervisor(site)
        click.echo(f"The supervisor runs as {control.start_supervisor(site).label}.")
    else:
        supervisor.run(orchestrators.open_local_fleet(site))
