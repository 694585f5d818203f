"""`vsmgw adviser`: a sample recipient of tariff results."""

from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import click

from vsmgw.cli.common import json_option, print_json, print_table, say, site_argument
from vsmgw.errors import InputError
from vsmgw.metering.times import format_time, to_us
from vsmgw.site import Site
from vsmgw.site.config import LOOPBACK, check_address
from vsmgw.site.layout import Address

if TYPE_CHECKING:
    from vsmgw.clients.adviser.advice import Advice

_FILE = click.Path(dir_okay=False, path_type=Path)
_MAX_PLOTS = 20


@click.group()
def command() -> None:
    """Run the sample recipient, an energy adviser that reports base load and peaks.

    \b
    Example:
      vsmgw adviser serve site adviser adviser.db
    """


@command.command()
@site_argument
@click.argument("name", metavar="RECIPIENT")
@click.argument("store", type=_FILE)
@click.option("--listen", default=LOOPBACK, show_default=True, metavar="ADDRESS")
def serve(site: Site, name: str, store: Path, listen: str) -> None:
    """Receive a recipient's results, and keep them in the file STORE, until Ctrl-C.

    It listens on the port of the URL that the recipient was added with.

    \b
    Example:
      vsmgw party add site adviser --role recipient --url https://localhost:9443/
      vsmgw adviser serve site adviser adviser.db
    """
    from vsmgw.clients.adviser import inbox
    from vsmgw.service import lifecycle, listeners

    party = site.registry().parties.get(name)
    if party is None or party.url is None:
        raise InputError(f"this site has no recipient {name!r}; see `vsmgw party list`")
    address = Address(check_address(listen), urlsplit(party.url).port or 443)
    with listeners.listen(address, "adviser") as listener:
        say(f"Taking results on {address}; Ctrl-C stops")
        files = (site.ca_cert, *site.client("recipient", name), store)
        lifecycle.run(name, lambda stop: inbox.serve(listener, *files, stop))


def _plot(found: "list[Advice]", path: Path) -> None:
    from vsmgw.report import COLORS, Page, new_figure

    page = Page("Base load and peaks", f"{min(len(found), _MAX_PLOTS)} of {len(found)} meter(s)")
    for each in found[:_MAX_PLOTS]:
        figure = new_figure(9, 2.8)
        axes = figure.subplots()
        axes.plot(*zip(*each.curve, strict=True), ".", markersize=3)
        axes.axhline(0, color=COLORS["grey"], linewidth=0.8)
        axes.plot(*zip(*each.peaks, strict=True), "v", color=COLORS["red"], label="peaks")
        axes.axhline(each.base_load_w, color=COLORS["green"], label="base load")
        axes.set(xlabel="UTC", ylabel="W")
        axes.legend(frameon=False)
        page.heading(each.household)
        page.figure(figure, f"Meter {each.meter}: base load {each.base_load_w:,.0f} W.")
    page.write(path)


def _as_json(advice: "Advice") -> dict[str, Any]:
    peaks = [
        {"time": format_time(to_us(time)), "power_w": power_w} for time, power_w in advice.peaks
    ]
    return {
        "household": advice.household,
        "meter": advice.meter,
        "base_load_w": advice.base_load_w,
        "peaks": peaks,
    }


def _as_row(advice: "Advice") -> tuple[str, ...]:
    peaks = ", ".join(f"{power_w:,.0f} W at {time:%F %H:%MZ}" for time, power_w in advice.peaks)
    return advice.household, advice.meter, f"{advice.base_load_w:,.0f} W", peaks


@command.command()
@click.argument("store", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--html", type=_FILE, help="Also write a page with plots. Needs vsmgw[lab].")
@json_option
def report(store: Path, html: Path | None, as_json: bool) -> None:
    """Print each household's base load and three highest peaks.

    \b
    Example:
      vsmgw adviser report adviser.db --html advice.html
    """
    from vsmgw.clients.adviser import advice

    found = advice.advise(store)
    if html is not None:
        _plot(found, html)
    if as_json:
        print_json([_as_json(each) for each in found])
    elif not found:
        say("Nothing to advise on yet: it needs results of TAF14 with power, or of TAF7.")
    else:
        rows = [_as_row(each) for each in found]
        print_table(("household", "meter", "base load", "peaks"), rows)
