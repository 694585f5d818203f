import base64
import json
from dataclasses import asdict

import click

from vsmgw.cli.common import print_table, printable, say, site_argument
from vsmgw.errors import InputError
from vsmgw.metering.times import format_time
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.site.provisioning import newest_registry
from vsmgw.site.recovered import Recovered
from vsmgw.storage.journal import Rejected

_SHOWN_BYTES = 40


def _as_json(rejected: Rejected, recovered: Recovered) -> dict[str, str | bool]:
    shown: dict[str, str | bool] = {
        "time": format_time(rejected.received_us),
        "gateway": rejected.gateway,
        "meter": rejected.meter,
        "topic": rejected.topic,
        "cause": rejected.cause,
        "detail": rejected.detail,
        "payload": base64.b64encode(rejected.payload).decode(),
    }
    if rejected in recovered:
        shown["recovered"] = True
    return shown


def _row(rejected: Rejected, recovered: Recovered) -> tuple[str, ...]:
    payload = ascii(rejected.payload[:_SHOWN_BYTES]).removeprefix("b")
    time = format_time(rejected.received_us)
    detail = "it has since been recovered" if rejected in recovered else rejected.detail
    return (time, rejected.meter, rejected.cause, detail, payload)


def _retry(site: Site, meter: str | None, as_json: bool, also_replayed: bool) -> None:
    # Only this needs an MQTT client.
    from vsmgw.maintenance import quarantine_retry

    if meter is not None:
        newest_registry(site).meter(meter)
    if also_replayed and meter is not None:
        results = quarantine_retry.retry_new_count(site, meter)
    else:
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
@click.option(
    "--also-replayed",
    is_flag=True,
    help="With --retry, also those with a used counter, for a meter that has begun to count anew.",
)
def command(site: Site, meter: str | None, as_json: bool, retry: bool, also_replayed: bool) -> None:
    """List the latest input that gave no reading, with its cause.

    \b
    Example:
      vsmgw quarantine site --meter m-00001
      vsmgw quarantine site --retry
    """
    if also_replayed and not (retry and meter):
        raise InputError("--also-replayed needs --retry and --meter")
    if retry:
        _retry(site, meter, as_json, also_replayed)
        return
    with open_backend(site).reader() as reader:
        found = [each for each in reader.quarantine() if meter in (None, each.meter)]
    found.sort(key=lambda each: each.received_us)
    recovered = Recovered(site)
    if as_json:
        for each in found:
            click.echo(json.dumps(_as_json(each, recovered)))
    elif found:
        rows = [_row(each, recovered) for each in found]
        print_table(("time", "meter", "cause", "detail", "payload"), rows)
    elif meter is None:
        say("The quarantine is empty.")
    else:
        say(f"The quarantine has nothing of {printable(meter)}.")
