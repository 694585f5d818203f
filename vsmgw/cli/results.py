"""`vsmgw results`: what the gateways' tariff profiles have reported."""

import sys

import click

from vsmgw.cli.common import one_gateway, printable, say, site_argument
from vsmgw.cli.times import local_time_us
from vsmgw.errors import InputError, VsmgwError
from vsmgw.metering import spreadsheet
from vsmgw.metering.result_rows import COLUMNS, ResultFilter, Row, rows_of
from vsmgw.metering.times import MAX_US, MIN_US, format_microsecond, parse_time
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.site.config import load_zone
from vsmgw.storage.command_store import SignedResult

_TAFS = ("1", "2", "7", "9", "10", "14")
_NUMBER_COLUMNS = ("value", "price", "cost")
_TEXT_COLUMNS = ("profile", "name", "unit", "serial", "currency")
_NO_RESULT = (ValueError, LookupError, TypeError, AttributeError)


def _cells(row: Row, *, decimal_comma: bool) -> list[str]:
    # Only this column can have fractions. Results stream, so it always has them.
    if row.get("value_time"):
        row["value_time"] = format_microsecond(parse_time(row["value_time"]))
    for column in _TEXT_COLUMNS:
        if row.get(column):
            row[column] = spreadsheet.as_text(row[column])
    for column in _NUMBER_COLUMNS:
        if decimal_comma and row.get(column):
            row[column] = row[column].replace(".", ",")
    return [row.get(column, "") for column in COLUMNS]


def _output(
    result: SignedResult, wanted: ResultFilter, kind: str, *, late: bool, decimal_comma: bool
) -> bytes:
    if not wanted.wants(result.text):
        return b""
    if kind == "jsonl":
        return result.text.encode() + b"\n"
    rows = rows_of(result.text, wanted, late=late)
    cells = [_cells(row, decimal_comma=decimal_comma) for row in rows]
    return spreadsheet.encode(cells, german=decimal_comma)


def _span_us(site: Site, from_time: str | None, to_time: str | None) -> tuple[int, int]:
    zone = load_zone(site.config.gateway.timezone)
    from_us = MIN_US if from_time is None else local_time_us(from_time, zone)
    to_us = MAX_US if to_time is None else local_time_us(to_time, zone)
    if from_us >= to_us:
        raise InputError("--from must be earlier than --to")
    return from_us, to_us


@click.command()
@site_argument
@click.option(
    "--format", "kind", type=click.Choice(["jsonl", "csv"]), default="jsonl", show_default=True
)
@click.option("--gateway", metavar="ID", help="Only this gateway's.")
@click.option("--meter", "meters", metavar="ID", multiple=True, help="May be repeated.")
@click.option("--profile", "profiles", metavar="NAME", multiple=True, help="May be repeated.")
@click.option("--taf", "tafs", type=click.Choice(_TAFS), multiple=True, help="May be repeated.")
@click.option("--from", "from_time", metavar="TIME", help="Periods that end after this time.")
@click.option("--to", "to_time", metavar="TIME", help="Periods that begin before this time.")
@click.option("--all-revisions", is_flag=True, help="Also those that a later one has replaced.")
@click.option("--late", is_flag=True, help="CSV that also uses counters read up to 65 s late.")
@click.option("--decimal-comma", is_flag=True, help="CSV with semicolons and decimal commas.")
def command(
    site: Site,
    kind: str,
    gateway: str | None,
    meters: tuple[str, ...],
    profiles: tuple[str, ...],
    tafs: tuple[str, ...],
    from_time: str | None,
    to_time: str | None,
    all_revisions: bool,
    late: bool,
    decimal_comma: bool,
) -> None:
    """Print the results that profiles have sent to the concentrator.

    JSON Lines has each whole result as it was signed, and CSV a row for each value or register.
    A time without an offset is the site's local time.

    \b
    Example:
      vsmgw results site --gateway gw-00001
      vsmgw results site --taf 2 --from 2026-01-01 --to 2026-02-01 --format csv
    """
    if kind != "csv" and (late or decimal_comma):
        raise InputError(f"{'--late' if late else '--decimal-comma'} needs --format csv")
    registry = site.registry()
    owners = {registry.meter(name).gateway for name in meters}
    if gateway:
        gateway = one_gateway(registry, gateway)
    elif len(owners) == 1:
        # The store then skips all other gateways' results.
        (gateway,) = owners
    from_us, to_us = _span_us(site, from_time, to_time)
    wanted = ResultFilter(set(profiles), set(map(int, tafs)), set(meters), from_us, to_us)
    write = sys.stdout.buffer.write
    is_any_written = False
    unreadable = 0
    with open_backend(site).reader() as reader:
        if kind == "csv":
            write(spreadsheet.encode([COLUMNS], german=decimal_comma))
        for result in reader.results(gateway, every_revision=all_revisions):
            try:
                output = _output(result, wanted, kind, late=late, decimal_comma=decimal_comma)
            except _NO_RESULT:
                say(f"Result {printable(result.id)} of {result.gateway} cannot be read.")
                unreadable += 1
                continue
            write(output)
            is_any_written = is_any_written or bool(output)
    sys.stdout.flush()
    if unreadable:
        raise VsmgwError(f"{unreadable:,} result(s) were left out: run `vsmgw verify`")
    if not is_any_written and wanted != ResultFilter():
        say("No result matches.")
