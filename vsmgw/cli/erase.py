import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

import click

from vsmgw.cli.common import late_progress, printable, say, site_argument
from vsmgw.cli.times import local_time_us
from vsmgw.errors import InputError, VsmgwError
from vsmgw.metering.times import format_time
from vsmgw.site import Site
from vsmgw.site.config import load_zone

if TYPE_CHECKING:
    from vsmgw.metering.erasure import Erasure
    from vsmgw.storage.erasure.tables import Counts


def _describe(
    erasure: "Erasure", counts: dict[str, "Counts"], write: Callable[[str], None]
) -> None:
    from vsmgw.maintenance.erasure.review import worded

    for service, its_counts in counts.items():
        write(f"  {service}: {worded(its_counts)}")
    for meter, times_us in erasure.openings_us.items():
        times = ", ".join(map(format_time, times_us))
        write(f"  Kept as the opening value of {meter}: its reading of {times}")


def _ask(site: Site, erasure: "Erasure") -> None:
    from vsmgw.maintenance.erasure import erasing

    say(f"This erases the data of {erasure.gateway} before {format_time(erasure.before_us)}:")
    _describe(erasure, erasing.preview(site, erasure), say)
    say("A result that began before that time goes whole, and is not issued again.")
    if not sys.stdin.isatty():
        raise InputError("nothing was erased: without a terminal to ask on, add --yes")
    if not click.confirm("It cannot be undone. Erase it?", err=True):
        raise VsmgwError("nothing was erased")


@click.command()
@site_argument
@click.option("--gateway", required=True, metavar="ID", help="The household's gateway.")
@click.option(
    "--before",
    required=True,
    metavar="TIME",
    help="A date or time, or now. Without an offset it is local time in the site's zone.",
)
@click.option("--yes", is_flag=True, help="Do not ask.")
def command(site: Site, gateway: str, before: str, yes: bool) -> None:
    """Erase a household's data before a time, also while the site runs.

    It shows what would go, and asks. It leaves a signed record, which `vsmgw verify` lists. If it
    is cut off, run it again. Backups, head ends and recipients keep what they have.

    \b
    Example:
      vsmgw erase site --gateway gw-00001 --before 2026-01-01
    """
    from vsmgw.maintenance.erasure import erasing

    before_us = local_time_us(before, load_zone(site.config.gateway.timezone))
    erasure = erasing.plan(site, gateway, before_us)
    until = format_time(erasure.before_us)
    if erasure.before_us > before_us:
        say(f"An earlier erasure reaches further, to {until}. That one is carried out again.")
    if not yes:
        _ask(site, erasure)
    outcome = erasing.erase(site, [erasure], late_progress())
    click.echo(f"Erased the data of {gateway} before {until}:")
    _describe(erasure, outcome.counts, click.echo)
    for notice in outcome.notices:
        click.echo(f"Note: {printable(notice)}.")
    say("Backups, head ends and recipients keep what they have.")
