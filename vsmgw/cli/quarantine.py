import base64
import json
from dataclasses import asdict

import click

from vsmgw.cli.common import print_table, printable, say, site_argument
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


def _retry(site: Site, meter: str | None, as_json: bool) -> None:
    # Only this needs an MQTT client.
    from vsmgw.maintenance import quarantine_retry

    results = quarantine_retry.retry(site, meter)
    for retried in results:
        click.echo(json.dumps(asdict(retried)) if as_json else printable(str(retried)))
    if not results:
        say("Nothing in the quarantine waits for a key or an energy unit.")


@click.command()
@site_argument
@click.option("--meter", metavar="ID", help="Only what this meter sent.")
@click.option("--json", "as_json", is_flag=True, help="A line each, with the payload in base64.")
@click.option(
    "--retry",
    is_flag=True,
    help="Deliver the telegrams that decode now, as after a meter got its key. The site must run.",
)
def command(site: Site, meter: str | None, as_json: bool, retry: bool) -> None:
    """List the latest input that gave no reading, with its cause.

    \b
    Example:
      vsmgw quarantine site --meter m-00001
      vsmgw quarantine site --retry
    """
    if retry:
        _retry(site, meter, as_json)
        return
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
