import click

from vsmgw.cli.common import say, site_argument
from vsmgw.site import Site


@click.command()
@site_argument
@click.option("--image", metavar="TAG", help="By default, an image of the installed code.")
@click.option("--swarm", is_flag=True, help="For deploy/stack.yaml. It also makes the secrets.")
def command(site: Site, image: str | None, swarm: bool) -> None:
    """Prepare a site with one host for deploy/compose.yaml, and print that file's variables.

    \b
    Example:
      vsmgw compose-env site > site.env
      docker compose --env-file site.env -f deploy/compose.yaml up -d
    """
    from vsmgw.fleet import variables

    if swarm:
        # `docker stack deploy` reads no file of variables, so a shell must.
        for key, value in variables.for_stack(site, image, say).items():
            click.echo(f"export {key}='{value}'")
    else:
        for key, value in variables.for_compose(site, image, say).items():
            click.echo(f"{key}='{value}'")
