import click

from vsmgw.cli.common import site_argument, site_label_option
from vsmgw.site import Site


@click.command()
@site_argument
@click.option("--detach", is_flag=True, help="Run in the background, replacing one that does.")
@site_label_option
def command(site: Site, detach: bool, label_name: str | None) -> None:
    """Watch a site's services, restart those that fail, and write the failure log.

    `up` starts this by itself. Run it for a Compose deployment, or under systemd. The services
    keep running when it stops.

    \b
    Example:
      vsmgw supervise site
    """
    from vsmgw.fleet import labels, orchestrators
    from vsmgw.fleet.local import control, supervisor

    orchestrators.refuse_cluster(site)
    # A supervisor that goes on running would not take the label.
    if detach or control.supervisor(site) is None:
        labels.save_name(site, label_name)
    if detach:
        site.run.mkdir(exist_ok=True)
        control.stop_supervisor(site)
        click.echo(f"The supervisor runs as {control.start_supervisor(site).label}.")
    else:
        supervisor.run(orchestrators.open_local_fleet(site))
