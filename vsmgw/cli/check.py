import time
from typing import TYPE_CHECKING, Any

import click

from vsmgw.cli.common import json_option, print_json, printable, say, site_argument
from vsmgw.site import Site

if TYPE_CHECKING:
    from vsmgw.maintenance.check import CheckedService

_SAY_EVERY_S = 5


class _Progress:
    def __init__(self) -> None:
        self._count = 0
        self._said_at = time.monotonic()

    def __call__(self, readings: int) -> None:
        self._count += readings
        if time.monotonic() - self._said_at > _SAY_EVERY_S:
            self._said_at = time.monotonic()
            say(f"Verified the signatures of {self._count:,} readings")


def _as_json(checked: "CheckedService") -> dict[str, Any]:
    entry = {
        "service": checked.service,
        "intact": checked.intact,
        "problems": checked.problems,
        "state": checked.state,
    }
    if checked.old_folder is not None:
        entry["old"] = str(checked.old_folder)
    return entry


def _print(checked: "CheckedService") -> None:
    line = f"{checked.service}: {checked.state}, {checked.intact:,} readings intact"
    click.echo(f"{line}; {checked.advice}" if checked.advice else line)
    for problem in checked.problems:
        click.echo(f"  {printable(problem)}")


@click.command()
@site_argument
@click.option("--salvage", is_flag=True, help="Rebuild each damaged journal.")
@json_option
def command(site: Site, salvage: bool, as_json: bool) -> None:
    """Check the journals, the meters' keys and the concentrator's signatures, also while they run.

    Exits with 1 if something is damaged. --salvage makes a new journal from every reading that
    is intact, and keeps the old file. It is for sites on SQLite.

    \b
    Example:
      vsmgw check site --salvage
    """
    from vsmgw.maintenance.check import check_site

    services = []
    for checked in check_site(site, _Progress(), salvage=salvage):
        services.append(checked)
        if not as_json:
            _print(checked)
    if as_json:
        print_json([_as_json(checked) for checked in services])
    if any(checked.state == "damaged" for checked in services):
        raise SystemExit(1)
