import csv
import io
import re
import sys
from collections.abc import Iterable

import click
import msgspec

from vsmgw.cli._shared import site_argument, time_value
from vsmgw.errors import InputError
from vsmgw.metering import body
from vsmgw.metering.times import MAX_US, MIN_US
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.storage import reading_tables as tables
from vsmgw.storage.database import read_only
from vsmgw.storage.journal import Entry

_COLUMNS = ("gateway", "meter", "time", "obis", "value", "unit", "status", "serial", "value_time")
# A spreadsheet that assumes another separator also begins a cell in the middle of ours.
_FORMULA = re.compile(r'(?:^|(?<=[,;\t\r\n]))(?=[\s"]*+[-=+@])')


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    return _FORMULA.sub("'", cell)


def _write_csv(entries: Iterable[Entry], *, german: bool) -> None:
    out = io.TextIOWrapper(sys.stdout.buffer, "utf-8", newline="")
    writer = csv.writer(out, delimiter=";" if german else ",")
    writer.writerow(_COLUMNS)
    for entry in entries:
        reading = body.export(*entry)
        first = (reading["gateway"], reading["meter"], reading["time"])
        last = (_as_text(reading["status"]), _as_text(reading.get("serial", "")))
        for code, item in reading["values"].items():
            number = item["value"].replace(".", ",") if german else item["value"]
            unit = _as_text(item["unit"] or "")
            writer.writerow((*first, code, number, unit, *last, item.get("time", "")))
    out.detach()


@click.command()
@site_argument
@click.option(
    "--format", "kind", type=click.Choice(["jsonl", "csv"]), default="jsonl", show_default=True
)
@click.option("--meter", "meters", metavar="ID", multiple=True, help="May be repeated.")
@click.option("--gateway", metavar="ID", help="Only this gateway's meters.")
@click.option("--from", "from_us", metavar="TIME", callback=time_value, help="From this time on.")
@click.option("--to", "to_us", metavar="TIME", callback=time_value, help="Before this time.")
@click.option("--conflicts", is_flag=True, help="What was kept aside: a time with other values.")
@click.option("--only-ok", is_flag=True, help="Leave out readings that are flagged as implausible.")
@click.option("--decimal-comma", is_flag=True, help="CSV with semicolons and decimal commas.")
def command(
    site: Site,
    kind: str,
    meters: tuple[str, ...],
    gateway: str | None,
    from_us: int | None,
    to_us: int | None,
    conflicts: bool,
    only_ok: bool,
    decimal_comma: bool,
) -> None:
    """Print the concentrator's readings by meter and time, also while it runs.

    JSON Lines has a line for each reading, and CSV a row for each value. A time without an
    offset is UTC.

    \b
    Example:
      vsmgw export site --format csv --meter m-00001 --from 2026-01-01
    """
    registry = site.registry()
    for name in meters:
        if name not in registry.meters:
            raise InputError(f"this site has no meter {name!r}; see `vsmgw meter list`")
    if gateway is not None and gateway not in registry.gateways:
        raise InputError(f"this site has no gateway {gateway!r}; see `vsmgw gateways list`")
    if decimal_comma and kind != "csv":
        raise InputError("--decimal-comma needs --format csv")
    start, end = MIN_US if from_us is None else from_us, MAX_US + 1 if to_us is None else to_us
    if start > end:
        raise InputError("--from is later than --to")
    with read_only(site.data(CONCENTRATOR) / tables.FILE_NAME, tables.VERSION) as db:
        query = tables.Query(meters, gateway, start, end, conflicts)
        entries: Iterable[Entry] = () if db is None else tables.scan(db, query)
        if only_ok:
            entries = (entry for entry in entries if body.unpack(*entry[2:]).status == "ok")
        if kind == "csv":
            _write_csv(entries, german=decimal_comma)
        else:
            encode, write = msgspec.json.Encoder().encode, sys.stdout.buffer.write
            for entry in entries:
                write(encode(body.export(*entry)) + b"\n")
    sys.stdout.flush()
