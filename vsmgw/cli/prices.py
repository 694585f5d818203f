"""`vsmgw prices`: the price series of dynamic tariffs."""

import re
from collections.abc import Collection
from pathlib import Path

import click

from vsmgw.cli.common import json_option, print_json, print_table, printable, say, site_argument
from vsmgw.cli.times import local_time_us
from vsmgw.errors import InputError
from vsmgw.metering import money
from vsmgw.metering.periods import HOUR_US, QUARTER_US
from vsmgw.metering.times import MAX_US, MIN_US, format_time, now_us
from vsmgw.site import Site, price_sheet, prices
from vsmgw.site.config import load_zone

_ROW_LENGTHS_US = {"15m": QUARTER_US, "30m": 2 * QUARTER_US, "1h": HOUR_US}


def _extent(quarters_us: Collection[int]) -> dict[str, str | int]:
    """From the first of some quarter-hours to the end of the last, and how many it lacks."""
    start_us = min(quarters_us)
    end_us = max(quarters_us) + QUARTER_US
    lacking = (end_us - start_us) // QUARTER_US - len(quarters_us)
    return {"from": format_time(start_us), "to": format_time(end_us), "missing": lacking}


@click.group()
def command() -> None:
    """Give the site the quarter-hour prices of dynamic tariffs.

    A profile uses a series with `price = { series = "NAME" }`.

    \b
    Example:
      vsmgw prices add site day-ahead tomorrow.csv
    """


@command.command()
@site_argument
@click.argument("name")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--unit", metavar="UNIT", help="Like EUR/MWh or ct/kWh, if the heading has none.")
@click.option("--currency", metavar="CODE", help="Like NOK, for a unit such as øre/kWh.")
@click.option("--column", metavar="TEXT", help="Part of the prices' heading, if several could be.")
@click.option("--sheet", metavar="TITLE", help="The sheet of a workbook.")
@click.option(
    "--timezone", metavar="ZONE", help="Of times without an offset. [default: the site's]"
)
@click.option(
    "--every",
    type=click.Choice(list(_ROW_LENGTHS_US)),
    help="How long each price holds, if the rows do not show it.",
)
@click.option("--decimal-comma/--decimal-point", default=None, help="For numbers like 1,234.")
@click.option("--day-first/--month-first", default=None, help="For dates like 03/04/2027.")
@click.option("--correct", is_flag=True, help="Replace prices of the past, and revise its results.")
@click.option("--dry-run", is_flag=True, help="Check the file, and change nothing.")
@json_option
def add(
    site: Site,
    name: str,
    file: Path,
    unit: str | None,
    currency: str | None,
    column: str | None,
    sheet: str | None,
    timezone: str | None,
    every: str | None,
    decimal_comma: bool | None,
    day_first: bool | None,
    correct: bool,
    dry_run: bool,
    as_json: bool,
) -> None:
    """Add the prices in a CSV or xlsx file to a series, for all gateways at once.

    The file has a column for the time at which each price begins, and one for the price.

    \b
    Example:
      vsmgw prices add site day-ahead tomorrow.csv --unit EUR/MWh
    """
    prices.check_name(name)
    if currency is not None and not re.fullmatch("[A-Za-z]{3}", currency):
        raise InputError("--currency takes three letters, like EUR")
    options = price_sheet.Options(
        site_zone=load_zone(site.config.gateway.timezone),
        zone=load_zone(timezone) if timezone else None,
        column=column,
        sheet=sheet,
        unit=unit,
        currency=currency.upper() if currency else None,
        decimal_mark={None: None, True: ",", False: "."}[decimal_comma],
        is_day_first=day_first,
        row_length_us=_ROW_LENGTHS_US[every] if every else None,
    )
    found = price_sheet.read(file, options)
    addition = prices.Addition(found.currency, found.prices, correct)
    added = prices.add(site, name, addition, now_us(), dry_run=dry_run)
    extent = _extent(found.prices)
    lowest = money.text(min(found.prices.values()))
    highest = money.text(max(found.prices.values()))
    if as_json:
        counts = {"new": added.new, "changed": added.changed}
        about = {"currency": found.currency, "lowest": lowest, "highest": highest}
        print_json({"series": name, **extent, **counts, **about})
    else:
        click.echo(
            f"{name} {'would get' if dry_run else 'has'} {added.new:,} new and {added.changed:,} "
            f"changed quarter-hours from {extent['from']} to {extent['to']}.\n"
            f'The column "{printable(found.column)}" goes from {lowest} to {highest} '
            f"{found.currency}/kWh."
        )
    if extent["missing"]:
        say(f"The file has no price for {extent['missing']} quarter-hour(s) between these times.")


@command.command("list")
@site_argument
@json_option
def list_(site: Site, as_json: bool) -> None:
    """List the series, how far each reaches, and how many quarter-hours it lacks in between.

    \b
    Example:
      vsmgw prices list site
    """
    listed = [
        {"series": name, "currency": series.currency, **_extent(dict(series.prices()))}
        for name, series in prices.load(site).items()
    ]
    if as_json:
        print_json(listed)
    elif listed:
        print_table(list(listed[0]), [list(each.values()) for each in listed])
    else:
        say("This site has no price series; see `vsmgw prices add`.")


@command.command()
@site_argument
@click.argument("name")
@click.option("--from", "start", metavar="TIME", help="Local, unless it has an offset.")
@click.option("--to", "end", metavar="TIME", help="Before this time.")
def show(site: Site, name: str, start: str | None, end: str | None) -> None:
    """Print a series as CSV, which `vsmgw prices add` reads.

    \b
    Example:
      vsmgw prices show site day-ahead --from 2027-01-14
    """
    zone = load_zone(site.config.gateway.timezone)
    start_us = MIN_US if start is None else local_time_us(start, zone)
    end_us = MAX_US if end is None else local_time_us(end, zone)
    series = prices.load(site).get(name)
    if series is None:
        raise InputError(f"this site has no price series {name!r:.50}; see `vsmgw prices list`")
    lines = [f"from,to,price [{series.currency}/kWh]"]
    for quarter_us, price in series.prices():
        if start_us <= quarter_us < end_us:
            span = f"{format_time(quarter_us)},{format_time(quarter_us + QUARTER_US)}"
            lines.append(f"{span},{money.text(price)}")
    click.echo("\n".join(lines))
