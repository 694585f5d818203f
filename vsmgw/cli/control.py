"""`vsmgw control`: switching and limiting a controllable device."""

import re
from decimal import Decimal

import click

from vsmgw.cli._signed_commands import report_results, wait_option
from vsmgw.cli.common import json_option, site_argument
from vsmgw.cli.times import span_value
from vsmgw.errors import InputError
from vsmgw.metering.periods import DAY_US
from vsmgw.metering.times import now_us
from vsmgw.protocol import commands
from vsmgw.site import Site
from vsmgw.site.registry import Party

_LONGEST_US = 366 * DAY_US
# The limit that §14a of the German Energy Industry Act (EnWG) lets a grid operator set.
_DEFAULT_LIMIT = "4.2kW"


def _watts(text: str) -> int:
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,9}|,[0-9]{1,2})?) ?(k?)w", text.strip().lower())
    if match is None:
        raise InputError(f"{text!r} is not a power like 4.2kW or 4200W")
    number, prefix = match.groups()
    factor = 1000 if prefix == "k" else 1
    return int(Decimal(number.replace(",", ".")) * factor)


def _controller(parties: dict[str, Party], device: str, wanted: str | None) -> str:
    """The controller that the user asked for, or else the device's only one."""
    allowed = [
        name
        for name, party in parties.items()
        if party.is_active("controller") and device in party.scope
    ]
    if not allowed:
        raise InputError(f"nobody may control {device}; see `vsmgw party add --role controller`")
    if wanted is None and len(allowed) == 1:
        return allowed[0]
    if wanted is None or wanted not in allowed:
        raise InputError(f"say with --as who controls {device}: {', '.join(allowed)}")
    return wanted


@click.command()
@site_argument
@click.argument("device")
@click.argument("setting", type=click.Choice(["on", "off", "limit"], case_sensitive=False))
@click.argument("power", required=False)
@click.option(
    "--for",
    "span_us",
    default="2h",
    show_default=True,
    callback=span_value,
    metavar="SPAN",
    help="How long the setting lasts. Afterwards the device runs freely.",
)
@click.option(
    "--expires",
    "life_us",
    default="5m",
    show_default=True,
    callback=span_value,
    metavar="SPAN",
    help="Unless the device has confirmed it by then, it is dropped.",
)
@click.option("--as", "name", metavar="ID", help="Needed if the device has several controllers.")
@wait_option
@json_option
def command(
    site: Site,
    device: str,
    setting: commands.Setting,
    power: str | None,
    span_us: int,
    life_us: int,
    name: str | None,
    wait_us: int,
    as_json: bool,
) -> None:
    """Switch a device on or off, or limit its power, and wait for its confirmation.

    POWER goes with `limit`, and is 4.2kW unless you give another.

    \b
    Example:
      vsmgw control site wallbox-1 limit 4.2kW --for 2h
    """
    from vsmgw.clients.admin import AdminClient

    parties = site.registry().parties
    if device not in parties or not parties[device].is_active("device"):
        raise InputError(f"this site has no device {device!r}; see `vsmgw party list`")
    if power is not None and setting != "limit":
        raise InputError("a power goes with limit")
    if span_us > _LONGEST_US:
        raise InputError("--for is at most 366d")
    controller = _controller(parties, device, name)
    limit_w = _watts(power or _DEFAULT_LIMIT) if setting == "limit" else None
    client = AdminClient(site, "controller", controller)
    gateway = parties[device].scope[0]
    action = commands.Control(device, setting, now_us() + span_us, limit_w)
    filed = client.issue({gateway: action}, now_us() + min(life_us, span_us))
    found = client.await_results(filed, wait_us / 1e6)
    report_results(found, waited=bool(wait_us), as_json=as_json)
