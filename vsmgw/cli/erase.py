import shlex
import sys
from collections.abc import Callable
from datetime import tzinfo
from typing import TYPE_CHECKING

import click

from vsmgw.cli.common import late_progress, printable, say, site_argument
from vsmgw.cli.times import local_time_us
from vsmgw.errors import InputError, VsmgwError
from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.times import format_local
from vsmgw.site import Site
from vsmgw.site.config import load_zone

if TYPE_CHECKING:
    from vsmgw.metering.erasure import Erasure
    from vsmgw.storage.erasure.tables import Counts


def _describe(
    erasure: "Erasure", counts: dict[str, "Counts"], zone: tzinfo, write: Callable[[str], None]
) -> None:
    from vsmgw.maintenance.erasure.review import worded

    for service, its_counts in counts.items():
        write(f"  {service}: {worded(its_counts)}")
    for meter, times_us in erasure.openings_us.items():
        times = ", ".join(format_local(time_us, zone) for time_us in times_us)
        write(f"  Kept as the opening value of {meter}: its reading of {times}")


def _ask(site: Site, erasure: "Erasure", zone: tzinfo) -> None:
    from vsmgw.maintenance.erasure import erasing

    before = format_local(erasure.before_us, zone)
    say(f"This erases the data of {erasure.gateway} before {before}:")
    _describe(erasure, erasing.preview(site, erasure), zone, say)
    say("A result that began before that time goes whole, and is not issued again.")
    if not sys.stdin.isatty():
        raise InputError("nothing was erased: without a terminal to ask on, add --yes")
    if not click.confirm("It cannot be undone. Erase it?", err=True):
        raise VsmgwError("nothing was erased")


def _name_strays(site: Site, erasure: "Erasure", zone: tzinfo) -> None:
    from vsmgw.maintenance.erasure import strays

    for each in strays.find(site, erasure, late_progress()):
        first = format_local(each.first_us, zone)
        last = format_local(each.last_us, zone)
        end = format_local(each.last_us + SECOND_US, zone)
        words = ["vsmgw", "erase", str(site.root), "--gateway", each.gateway, "--before", end]
        click.echo(
            f"Note: {each.count:,} reading(s) of its device {printable(each.serial)} stay under "
            f"{each.meter}, from {first} to {last}, as after crossed reading heads. They go only "
            f"with all earlier data of {each.gateway}: bill that, and run `{shlex.join(words)}`."
        )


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

    zone = load_zone(site.config.gateway.timezone)
    before_us = local_time_us(before, zone)
    erasure = erasing.plan(site, gateway, before_us)
    until = format_local(erasure.before_us, zone)
    if erasure.before_us > before_us:
        say(f"An earlier erasure reaches further, to {until}. That one is carried out again.")
    if not yes:
        _ask(site, erasure, zone)
    outcome = erasing.erase(site, [erasure], late_progress())
    click.echo(f"Erased the data of {gateway} before {until}:")
    _describe(erasure, outcome.counts, zone, click.echo)
    for notice in outcome.notices:
        click.echo(f"Note: {printable(notice)}.")
    _name_strays(site, erasure, zone)
    say("Backups, head ends and recipients keep what they have.")
