import click

from vsmgw.cli.common import json_option, print_json, printable, say, site_argument
from vsmgw.site import Site


@click.command()
@site_argument
@click.option("--as", "admin", default="admin", metavar="ID", help="Which administrator you are.")
@json_option
def command(site: Site, admin: str, as_json: bool) -> None:
    """End the alarms about lost data and copied hosts, and print them.

    They last until then, also across restarts. The concentrator must be running.

    \b
    Example:
      vsmgw acknowledge site
    """
    from vsmgw.clients.admin import AdminClient

    answer = AdminClient(site, "admin", admin).ask("/api/acknowledge", {})
    if as_json:
        print_json(answer)
        return
    for text in answer["acknowledged"]:
        click.echo(printable(text))
    if not answer["acknowledged"]:
        say("No alarm waits to be acknowledged.")
