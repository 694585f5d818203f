import click

from vsmgw.cli.common import site_argument
from vsmgw.site import Site


@click.command()
@site_argument
@click.option(
    "--image",
    metavar="TAG",
    help="An image that every node can get. Without it, set the chart's `image` yourself.",
)
def command(site: Site, image: str | None) -> None:
    """Prepare a site for the Helm chart in deploy/helm/vsmgw, and print its values as YAML.

    It also publishes vsmgw.toml to the database, where replicas read it as they start.

    \b
    Example:
      vsmgw helm-values site --image registry.example.org/vsmgw:1 > site.yaml
      helm upgrade --install vsmgw deploy/helm/vsmgw -f site.yaml
    """
    from vsmgw.fleet.kubernetes import values

    click.echo(values.as_yaml(values.prepare(site, image)), nl=False)
