from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import msgspec

from vsmgw.cli._commands import conclude, print_commands, require_done, wait_option
from vsmgw.cli.common import (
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
from vsmgw.metering.periods import DAY_US
from vsmgw.metering.times import MAX_US, now_us
from vsmgw.protocol import commands
from vsmgw.site import Site, configuration
from vsmgw.tomlfile import read_text

if TYPE_CHECKING:
    from vsmgw.clients.admin import AdminClient

_gateway_option = click.option("--gateway", metavar="ID", help="Needed if the site has several.")
_as_option = click.option(
    "--as", "name", default="admin", show_default=True, metavar="ID", help="Which administrator."
)


def _desk(site: Site, name: str) -> "AdminClient":
    from vsmgw.clients.admin import AdminClient

    return AdminClient(site, "admin", name)


def _fetch(desk: "AdminClient", gateway: str, action: commands.Action, wait_us: int) -> Any:
    found = desk.await_results(desk.issue({gateway: action}, now_us() + DAY_US), wait_us / 1e6)
    require_done(found)
    return desk.ask(f"/api/commands/{found[0]['id']}")["data"]


@click.group()
def command() -> None:
    """Send gateways signed commands, through the administrator's service in the concentrator.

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
    name: str,
    as_json: bool,
) -> None:
    """Replace gateways' configuration and profiles. A bad one leaves the old one in force.

    \b
    Example:
      vsmgw admin configure site tariff.toml --gateway gw-00001
    """
    configuration.parse(text := read_text(file), file)
    registry = (desk := _desk(site, name)).registry
    if to_all and gateways:
        raise InputError("give --gateway or --all, not both")
    chosen = [one_gateway(registry, each) for each in gateways or [None] * (not to_all)]
    chosen = chosen or [key for key, each in registry.gateways.items() if not each.cert.revoked]
    if revision is None:
        filed = desk.configure(chosen, text, now_us() + life_us)
    else:
        action = commands.Configure(revision, text)
        filed = desk.issue(dict.fromkeys(chosen, action), now_us() + life_us)
    with progress_bar("Waiting for the gateways", len(filed)) as advance:
        found = desk.await_results(filed, wait_us / 1e6, advance)
    conclude(found, waited=bool(wait_us), as_json=as_json)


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
    site: Site, gateway: str | None, from_us: int | None, to_us: int | None, wait_us: int, name: str
) -> None:
    """Request readings from a gateway, and print them as the export does. Its household is told.

    \b
    Example:
      vsmgw admin readings site --gateway gw-00001 --from 2026-01-14
    """
    desk = _desk(site, name)
    start = min(to_us or now_us(), now_us()) - DAY_US // 24 if from_us is None else from_us
    if start > (end := MAX_US if to_us is None else to_us):
        raise InputError("--from is later than --to")
    data = _fetch(desk, one_gateway(desk.registry, gateway), commands.Readings(start, end), wait_us)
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
def day_starts(site: Site, gateway: str | None, wait_us: int, name: str, as_json: bool) -> None:
    """Request the counters at the start of each of the last 42 days (TAF6).

    \b
    Example:
      vsmgw admin day-starts site --gateway gw-00001
    """
    desk = _desk(site, name)
    data = _fetch(desk, one_gateway(desk.registry, gateway), commands.DayStarts(), wait_us)
    if as_json:
        print_json(data)
        return
    codes = ("1-0:1.8.0", "1-0:2.8.0")
    rows = [
        (
            *(meter["meter"], each["time"], each["status"]),
            *(each["values"].get(code, {}).get("value") for code in codes),
        )
        for meter in data["meters"]
        for each in meter["readings"]
    ]
    print_table(("meter", "time", "status", *(f"{code} (Wh)" for code in codes)), rows)


@command.command()
@site_argument
@_gateway_option
@click.option("--calibration", is_flag=True, help="That log instead, with a check of its chain.")
@click.option("--has", "seal", metavar="HASH", help="Fail unless it still has this earlier line.")
@wait_option
@_as_option
@json_option
def log(
    site: Site,
    gateway: str | None,
    calibration: bool,
    seal: str | None,
    wait_us: int,
    name: str,
    as_json: bool,
) -> None:
    """Request a gateway's system log or calibration log.

    \b
    Example:
      vsmgw admin log site --gateway gw-00001 --calibration
    """
    if seal is not None and not calibration:
        raise InputError("--has goes with --calibration")
    desk, lines, more = _desk(site, name), list[logbook.Line](), True
    gateway = one_gateway(desk.registry, gateway)
    while more:
        after = lines[-1].number if lines else 0
        action = commands.Log("calibration" if calibration else "system", after)
        data = _fetch(desk, gateway, action, wait_us)
        lines += msgspec.convert(data["lines"], list[logbook.Line])
        more = data["more"]
    if as_json:
        print_json(msgspec.to_builtins(lines))
    else:
        rows = [(each.number, each.time, each.event, each.detail) for each in lines]
        print_table(("number", "time", "event", "detail"), rows)
    if calibration and (number := logbook.first_break(gateway, lines)):
        raise VsmgwError(f"the calibration log is broken at line {number}")
    if seal is not None and seal.lower() not in [each.hash for each in lines]:
        raise VsmgwError("the calibration log has no line with that hash: it was cut or rewritten")
    if calibration and lines:
        say(f"The chain holds. Its last hash is {lines[-1].hash}")


@command.command()
@site_argument
@_gateway_option
@_as_option
def wake(site: Site, gateway: str | None, name: str) -> None:
    """Send a wake-up packet, which makes a gateway call its administrator. It is never answered.

    \b
    Example:
      vsmgw admin wake site --gateway gw-00001
    """
    desk = _desk(site, name)
    desk.wake([gateway := one_gateway(desk.registry, gateway)])
    click.echo(f"Sent. If {gateway} follows it, its system log says so.")


@command.command("commands")
@site_argument
@click.option("--gateway", metavar="ID", help="Only this gateway's.")
@click.option("--number", type=click.IntRange(1, 10**14), metavar="N", help="One, with its data.")
@_as_option
@json_option
def list_(site: Site, gateway: str | None, number: int | None, name: str, as_json: bool) -> None:
    """List commands, with what became of each.

    \b
    Example:
      vsmgw admin commands site
    """
    desk = _desk(site, name)
    if number is not None:
        if (first := next(desk.listed(number - 1), {})).get("number") != number:
            raise InputError(f"there is no command {number}")
        print_json(desk.ask(f"/api/commands/{first['id']}"))
        return
    found = list(desk.listed(0, gateway and one_gateway(desk.registry, gateway)))
    if as_json:
        print_json(found)
    else:
        print_commands(found)
