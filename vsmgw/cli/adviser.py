from pathlib import Path
from typing import TYPE_CHECKING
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
_PLOTTED = 20


@click.group()
def command() -> None:
    """A sample recipient: an energy adviser that reports base load and peaks.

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
    """Take a recipient's results on its URL's port, and keep them in STORE, until Ctrl-C.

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

    page = Page("Base load and peaks", f"{min(len(found), _PLOTTED)} of {len(found)} meter(s)")
    for each in found[:_PLOTTED]:
        axes = (figure := new_figure(9, 2.8)).subplots()
        axes.plot(*zip(*each.curve, strict=True), ".", markersize=3)
        axes.axhline(0, color=COLORS["grey"], linewidth=0.8)
        axes.plot(*zip(*each.peaks, strict=True), "v", color=COLORS["red"], label="peaks")
        axes.axhline(each.base_load_w, color=COLORS["green"], label="base load")
        axes.set(xlabel="UTC", ylabel="W")
        axes.legend(frameon=False)
        page.heading(each.household)
        page.figure(figure, f"Meter {each.meter}: base load {each.base_load_w:,.0f} W.")
    page.write(path)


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
    from vsmgw.storage.sqlite.database import read_only

    with read_only(store, len(advice.MIGRATIONS)) as db:
        found = advice.advise(db) if db else []
    if html is not None:
        _plot(found, html)
    peaks = [[{"time": format_time(to_us(t)), "power_w": w} for t, w in a.peaks] for a in found]
    if as_json:
        keys = ("household", "meter", "base_load_w", "peaks")
        rows = [(*each[:3], own) for each, own in zip(found, peaks, strict=True)]
        print_json([dict(zip(keys, row, strict=True)) for row in rows])
    elif not found:
        say("Nothing to advise on yet: it needs results of TAF14 with power, or of TAF7.")
    else:
        texts = [", ".join(f"{w:,.0f} W at {t:%F %H:%MZ}" for t, w in a.peaks) for a in found]
        cells = [(*a[:2], f"{a.base_load_w:,.0f} W", t) for a, t in zip(found, texts, strict=True)]
        print_table(("household", "meter", "base load", "peaks"), cells)
