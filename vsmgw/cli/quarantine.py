import base64
import json

import click

from vsmgw.cli.common import print_table, say, site_argument
from vsmgw.metering.times import format_time
from vsmgw.site import Site
from vsmgw.site.backend import open_backend


@click.command()
@site_argument
@click.option("--meter", metavar="ID", help="Only what this meter sent.")
@click.option("--json", "as_json", is_flag=True, help="A line each, with the payload in base64.")
def command(site: Site, meter: str | None, as_json: bool) -> None:
    """List the latest input that gave no reading, with its cause.

    \b
    Example:
      vsmgw quarantine site --meter m-00001
    """
    with open_backend(site).reader() as reader:
        found = [each for each in reader.quarantine() if meter in (None, each.meter)]
    found.sort(key=lambda each: each.received_us)
    if as_json:
        for each in found:
            line = {"time": format_time(each.received_us)}
            line |= {
                key: getattr(each, key) for key in ("gateway", "meter", "topic", "cause", "detail")
            }
            click.echo(json.dumps({**line, "payload": base64.b64encode(each.payload).decode()}))
    elif found:
        rows = [
            (
                format_time(each.received_us),
                each.meter,
                each.cause,
                each.detail,
                ascii(each.payload[:40])[1:],
            )
            for each in found
        ]
        print_table(("time", "meter", "cause", "detail", "payload"), rows)
    else:
        say("The quarantine is empty.")
