import base64
import json

import click

from vsmgw.cli.common import print_table, say, site_argument
from vsmgw.metering.times import format_time
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.storage.journal import Rejected

_SHOWN_BYTES = 40


def _as_json(rejected: Rejected) -> dict[str, str]:
    return {
        "time": format_time(rejected.received_us),
        "gateway": rejected.gateway,
        "meter": rejected.meter,
        "topic": rejected.topic,
        "cause": rejected.cause,
        "detail": rejected.detail,
        "payload": base64.b64encode(rejected.payload).decode(),
    }


def _row(rejected: Rejected) -> tuple[str, ...]:
    payload = ascii(rejected.payload[:_SHOWN_BYTES]).removeprefix("b")
    time = format_time(rejected.received_us)
    return (time, rejected.meter, rejected.cause, rejected.detail, payload)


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
            click.echo(json.dumps(_as_json(each)))
    elif found:
        print_table(("time", "meter", "cause", "detail", "payload"), [_row(each) for each in found])
    else:
        say("The quarantine is empty.")
