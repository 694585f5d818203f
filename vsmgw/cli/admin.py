"""`vsmgw admin`: what a gateway administrator does."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import msgspec

from vsmgw.cli._signed_commands import print_commands, report_results, require_done, wait_option
from vsmgw.cli.common import (
    active_gateways,
    json_option,
    one_gateway,
    print_json,
    print_table,
    progress_bar,
    say,
    site_argument,
)
from vsmgw.cli.times import span_value, time_value
from vsmgw.errors import InputError, VsmgwError
from vsmgw.metering import logbook
from vsmgw.metering.periods import DAY_US, HOUR_US
from vsmgw.metering.times import MAX_US, now_us
from vsmgw.protocol import commands
from vsmgw.site import Site, profile_file
from vsmgw.tomlfile import read_text

if TYPE_CHECKING:
    from vsmgw.clients.admin import AdminClient


_gateway_option = click.option("--gateway", metavar="ID", help="Needed if the site has several.")
_as_option = click.option(
    "--as", "admin", default="admin", show_default=True, metavar="ID", help="Which administrator."
)


def _admin_client(site: Site, admin: str) -> "AdminClient":
    from vsmgw.clients.admin import AdminClient

    return AdminClient(site, "admin", admin)


def _fetch(client: "AdminClient", gateway: str, action: commands.Action, wait_us: int) -> Any:
    """Send one gateway a request, wait for it to answer, and return the answer's data."""
    filed = client.issue({gateway: action}, now_us() + DAY_US)
    found = client.await_results(filed, wait_us / 1e6)
    require_done(found)
    return client.ask(f"/api/commands/{found[0]['id']}")["data"]


@click.group()
def command() -> None:
    """Send signed commands to gateways, to install tariffs or to request readings and logs.

    The commands wait in the concentrator until the gateway calls for them.

    \b
    Example:
      vsmgw admin configure site tariff.toml --gateway gw-00001
    """


@command.command()
@site_argument
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--gateway", "gateways", metavar="ID", multiple=True, help="May be repeated.")
@click.option("--all", "to_all", is_flag=True, help="Every gateway of the site.")
@click.option("--revision", type=click.IntRange(1, 10**9), metavar="N", help="By default the next.")
@click.option(
    "--expires",
    "life_us",
    default="1d",
    show_default=True,
    callback=span_value,
    metavar="SPAN",
    help="A gateway that is away for longer does not get it.",
)
@wait_option
@_as_option
@json_option
def configure(
    site: Site,
    file: Path,
    gateways: tuple[str, ...],
    to_all: bool,
    revision: int | None,
    life_us: int,
    wait_us: int,
    admin: str,
    as_json: bool,
) -> None:
    """Replace gateways' configuration and profiles. A bad one leaves the old one in force.

    \b
    Example:
      vsmgw admin configure site tariff.toml --gateway gw-00001
    """
    text = read_text(file)
    # A mistake in the file is found here, before any gateway has to refuse it.
    profile_file.parse(text, file)
    client = _admin_client(site, admin)
    if to_all and gateways:
        raise InputError("give --gateway or --all, not both")
    if to_all:
        chosen = active_gateways(client.registry)
    elif gateways:
        chosen = [one_gateway(client.registry, gateway) for gateway in gateways]
    else:
        chosen = [one_gateway(client.registry, None)]
    expires_us = now_us() + life_us
    if revision is None:
        filed = client.configure(chosen, text, expires_us)
    else:
        action = commands.Configure(revision, text)
        filed = client.issue(dict.fromkeys(chosen, action), expires_us)
    with progress_bar("Waiting for the gateways", len(filed)) as advance:
        found = client.await_results(filed, wait_us / 1e6, advance)
    report_results(found, waited=bool(wait_us), as_json=as_json)


@command.command()
@site_argument
@_gateway_option
@click.option(
    "--from", "from_us", metavar="TIME", callback=time_value, help="[default: an hour ago]"
)
@click.option("--to", "to_us", metavar="TIME", callback=time_value, help="Before this time.")
@wait_option
@_as_option
def readings(
    site: Site,
    gateway: str | None,
    from_us: int | None,
    to_us: int | None,
    wait_us: int,
    admin: str,
) -> None:
    """Request readings from a gateway, and print them as JSON Lines. Its household is told.

    \b
    Example:
      vsmgw admin readings site --gateway gw-00001 --from 2026-01-14
    """
    client = _admin_client(site, admin)
    if from_us is None:
        latest_us = min(to_us or now_us(), now_us())
        from_us = latest_us - HOUR_US
    if to_us is None:
        to_us = MAX_US
    if from_us > to_us:
        raise InputError("--from is later than --to")
    gateway = one_gateway(client.registry, gateway)
    data = _fetch(client, gateway, commands.Readings(from_us, to_us), wait_us)
    for reading in data["readings"]:
        click.echo(msgspec.json.encode(reading))
    if data["more"]:
        say(f"There are more than these {len(data['readings']):,}: ask again with a later --from.")


@command.command("day-starts")
@site_argument
@_gateway_option
@wait_option
@_as_option
@json_option
def day_starts(site: Site, gateway: str | None, wait_us: int, admin: str, as_json: bool) -> None:
    """Request the counters at the start of each of the last 42 days (TAF6).

    \b
    Example:
      vsmgw admin day-starts site --gateway gw-00001
    """
    client = _admin_client(site, admin)
    data = _fetch(client, one_gateway(client.registry, gateway), commands.DayStarts(), wait_us)
    if as_json:
        print_json(data)
        return
    codes = ("1-0:1.8.0", "1-0:2.8.0")
    rows = []
    for meter in data["meters"]:
        for reading in meter["readings"]:
            counters = [reading["values"].get(code, {}).get("value") for code in codes]
            rows.append((meter["meter"], reading["time"], reading["status"], *counters))
    print_table(("meter", "time", "status", *(f"{code} (Wh)" for code in codes)), rows)


def _fetch_log(
    client: "AdminClient", gateway: str, wait_us: int, *, calibration: bool
) -> list[logbook.Line]:
    """A whole log, which the gateway sends page by page."""
    lines: list[logbook.Line] = []
    while True:
        after = lines[-1].number if lines else 0
        action = commands.Log("calibration" if calibration else "system", after)
        page = _fetch(client, gateway, action, wait_us)
        lines += msgspec.convert(page["lines"], list[logbook.Line])
        if not page["more"]:
            return lines


@command.command()
@site_argument
@_gateway_option
@click.option(
    "--calibration", is_flag=True, help="Request the calibration log, and check its hash chain."
)
@click.option(
    "--has",
    "known_hash",
    metavar="HASH",
    help="Fail unless the log still has the line with this hash.",
)
@wait_option
@_as_option
@json_option
def log(
    site: Site,
    gateway: str | None,
    calibration: bool,
    known_hash: str | None,
    wait_us: int,
    admin: str,
    as_json: bool,
) -> None:
    """Request a gateway's system log or calibration log.

    \b
    Example:
      vsmgw admin log site --gateway gw-00001 --calibration
    """
    if known_hash is not None and not calibration:
        raise InputError("--has goes with --calibration")
    client = _admin_client(site, admin)
    gateway = one_gateway(client.registry, gateway)
    lines = _fetch_log(client, gateway, wait_us, calibration=calibration)
    if as_json:
        print_json(msgspec.to_builtins(lines))
    else:
        rows = [(each.number, each.time, each.event, each.detail) for each in lines]
        print_table(("number", "time", "event", "detail"), rows)
    if calibration and (number := logbook.first_break(gateway, lines)):
        raise VsmgwError(f"the calibration log is broken at line {number}")
    if known_hash is not None and known_hash.lower() not in [each.hash for each in lines]:
        raise VsmgwError("the calibration log has no line with that hash: it was cut or rewritten")
    if calibration and lines:
        say(f"The chain holds. Its last hash is {lines[-1].hash}")


@command.command()
@site_argument
@_gateway_option
@_as_option
def wake(site: Site, gateway: str | None, admin: str) -> None:
    """Send a wake-up packet, which makes a gateway call its administrator. It is never answered.

    \b
    Example:
      vsmgw admin wake site --gateway gw-00001
    """
    client = _admin_client(site, admin)
    gateway = one_gateway(client.registry, gateway)
    client.wake([gateway])
    click.echo(f"Sent. If {gateway} follows it, its system log says so.")


@command.command("commands")
@site_argument
@click.option("--gateway", metavar="ID", help="Only this gateway's.")
@click.option(
    "--number",
    type=click.IntRange(1, 10**14),
    metavar="N",
    help="Show only this one, with its data.",
)
@_as_option
@json_option
def list_(site: Site, gateway: str | None, number: int | None, admin: str, as_json: bool) -> None:
    """List commands, with what became of each.

    \b
    Example:
      vsmgw admin commands site
    """
    client = _admin_client(site, admin)
    if number is not None:
        first = next(client.listed(number - 1), {})
        if first.get("number") != number:
            raise InputError(f"there is no command {number}")
        print_json(client.ask(f"/api/commands/{first['id']}"))
        return
    if gateway:
        gateway = one_gateway(client.registry, gateway)
    found = list(client.listed(0, gateway))
    if as_json:
        print_json(found)
    else:
        print_commands(found)
