import sys
from collections.abc import Callable, Iterable, Sequence

import click
import msgspec
from msgspec.structs import replace

from vsmgw.cli.common import late_progress, one_gateway, site_argument
from vsmgw.cli.times import time_value
from vsmgw.errors import InputError
from vsmgw.metering import body, spreadsheet
from vsmgw.metering.times import MAX_US, MIN_US
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.storage.journal import Entry
from vsmgw.storage.reading_store import Query


def filter_options(function: Callable[..., None]) -> Callable[..., None]:
    options = (
        click.option("--meter", "meters", metavar="ID", multiple=True, help="May be repeated."),
        click.option("--gateway", metavar="ID", help="Only this gateway's meters."),
        click.option(
            "--from", "from_us", metavar="TIME", callback=time_value, help="From this time on."
        ),
        click.option(
            "--to", "to_us", metavar="TIME", callback=time_value, help="Before this time."
        ),
    )
    for option in reversed(options):
        function = option(function)
    return function


def query_of(
    site: Site, meters: Sequence[str], gateway: str | None, from_us: int | None, to_us: int | None
) -> Query:
    registry = site.registry()
    for name in meters:
        registry.meter(name)
    if from_us is None:
        from_us = MIN_US
    if to_us is None:
        to_us = MAX_US + 1
    if from_us > to_us:
        raise InputError("--from is later than --to")
    return Query(meters, gateway and one_gateway(registry, gateway), from_us, to_us)


def _is_plausible(entry: Entry) -> bool:
    _, _, time_us, packed = entry
    return body.unpack(time_us, packed).status == "ok"


def _has_fractions(entries: Iterable[Entry]) -> bool:
    report = late_progress()
    last_meter = None
    for entry in entries:
        if spreadsheet.has_fraction(entry):
            return True
        _, meter, _, _ = entry
        if meter != last_meter:
            report(f"Looking through the times of {meter}")
            last_meter = meter
    return False


def _write_csv(read: Callable[[], Iterable[Entry]], *, decimal_comma: bool) -> None:
    write = sys.stdout.buffer.write
    write(spreadsheet.header(german=decimal_comma))
    fractions = _has_fractions(read())
    for entry in read():
        write(spreadsheet.rows([entry], german=decimal_comma, fractions=fractions))


def _write_json_lines(entries: Iterable[Entry]) -> None:
    write = sys.stdout.buffer.write
    encode = msgspec.json.Encoder().encode
    for entry in entries:
        write(encode(body.export(*entry)) + b"\n")


@click.command()
@site_argument
@click.option(
    "--format", "kind", type=click.Choice(["jsonl", "csv"]), default="jsonl", show_default=True
)
@filter_options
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
    query = replace(query_of(site, meters, gateway, from_us, to_us), conflicts=conflicts)
    if decimal_comma and kind != "csv":
        raise InputError("--decimal-comma needs --format csv")
    with open_backend(site).reader() as reader:

        def read() -> Iterable[Entry]:
            entries = reader.readings(query)
            return filter(_is_plausible, entries) if only_ok else entries

        if kind == "csv":
            _write_csv(read, decimal_comma=decimal_comma)
        else:
            _write_json_lines(read())
    sys.stdout.flush()
