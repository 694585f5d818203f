import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import BinaryIO, cast, get_args

import click

from vsmgw.cli.common import late_progress, say, site_argument
from vsmgw.cli.times import span_value
from vsmgw.consumption import notes, output, workbook
from vsmgw.consumption.curve import Quality
from vsmgw.consumption.report import Report, open_report
from vsmgw.consumption.request import (
    MAX_ERROR_PERCENT,
    By,
    Request,
    Subject,
    parse_edge_us,
    parse_percent,
)
from vsmgw.consumption.rows import Row
from vsmgw.errors import InputError
from vsmgw.metering import obis
from vsmgw.metering.media import Medium
from vsmgw.site import Site
from vsmgw.site.config import load_zone

_FORMATS = ("csv", "xlsx", "json")
_NAMED_GATEWAYS = 5


class _Tally:
    """Counts the rows on their way out, for a last word on stderr."""

    def __init__(self) -> None:
        self._qualities: Counter[Quality] = Counter()
        self._withholding: set[str] = set()
        self._uncertain = 0

    def add(self, row: Row) -> None:
        self._qualities[row.quality] += 1
        if row.note and notes.WITHHELD in row.note:
            self._withholding.add(row.gateway)
        elif row.note and notes.UNCERTAIN in row.note:
            self._uncertain += 1

    def say(self) -> None:
        qualities = sorted(self._qualities.items())
        counts = ", ".join(f"{count:,} {quality.name.lower()}" for quality, count in qualities)
        say(f"Rows: {counts or 'none'}.")
        if self._uncertain:
            say(
                f"Incomplete only since their ends lie between readings: {self._uncertain:,}. "
                "They have an estimate, and --max-error says how wrong it may be."
            )
        if self._withholding:
            named = ", ".join(sorted(self._withholding)[:_NAMED_GATEWAYS])
            others = len(self._withholding) - _NAMED_GATEWAYS
            more = f" and {others:,} more" if others > 0 else ""
            say(
                f"With forward_all = false, no readings come from {named}{more}. "
                "`vsmgw results` has what their profiles send."
            )


def _rows(report: Report, subjects: Sequence[Subject], tally: _Tally) -> Iterator[Row]:
    progress = late_progress()
    for number, subject in enumerate(subjects, 1):
        progress(f"meter {number:,} of {len(subjects):,}")
        for row in report.rows(subject):
            tally.add(row)
            yield row


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """A run that fails or is killed leaves the old file as it was."""
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent}")
    with tempfile.TemporaryDirectory(prefix=".vsmgw-", dir=path.parent) as folder:
        draft = Path(folder, path.name)
        with draft.open("wb") as file:
            yield file
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)


@contextmanager
def _all_or_nothing(target: BinaryIO) -> Iterator[BinaryIO]:
    with tempfile.TemporaryFile() as draft:
        yield draft
        draft.seek(0)
        shutil.copyfileobj(draft, target)


@contextmanager
def _destination(out: Path | None, kind: str) -> Iterator[BinaryIO]:
    if out is not None and (out.is_file() or not out.exists()):
        with _replacing(out.resolve()) as file:
            yield file
        return
    with click.open_file(out or "-", "wb") as opened:
        stream = cast(BinaryIO, opened)
        if kind != "xlsx":
            yield stream
        elif stream.isatty():
            raise InputError("xlsx is not for a terminal: add --out FILE, or redirect it to a file")
        else:
            # A workbook that was refused halfway would look whole.
            with _all_or_nothing(stream) as draft:
                yield draft
        stream.flush()


def _format_of(kind: str | None, out: Path | None) -> str:
    ending = out.suffix.removeprefix(".").lower() if out else ""
    if ending not in _FORMATS:
        return kind or "csv"
    if kind not in (None, ending):
        raise InputError(f"--format {kind} does not fit a file that ends in .{ending}")
    return ending


def _fewest_rows(report: Report, subjects: Sequence[Subject]) -> int:
    """As far as it is known before anything is read."""
    request = report.request
    if request.media or request.codes:
        return 0
    active = [subject for subject in subjects if not subject.meter.cert.revoked]
    return len(active) * (len(report.edges_us) - 1)


def _percent(_ctx: click.Context, _param: click.Parameter, text: str) -> Decimal:
    try:
        return parse_percent(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


def _codes(_ctx: click.Context, _param: click.Parameter, texts: Sequence[str]) -> tuple[str, ...]:
    try:
        return tuple(map(obis.normalize, texts))
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.command()
@site_argument
@click.option("--from", "start", metavar="DATE", required=True, help="From this date or time on.")
@click.option("--to", "end", metavar="DATE", required=True, help="Before this date or time.")
@click.option("--by", type=click.Choice(get_args(By)), default="day", show_default=True)
@click.option(
    "--format", "kind", type=click.Choice(_FORMATS), help="By default csv, or as --out ends."
)
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="Write to this file.")
@click.option("--gateway", "gateways", metavar="ID", multiple=True, help="May be repeated.")
@click.option("--meter", "meters", metavar="ID", multiple=True, help="May be repeated.")
@click.option(
    "--medium",
    "media",
    type=click.Choice([medium.value for medium in Medium]),
    multiple=True,
    help="May be repeated.",
)
@click.option(
    "--obis",
    "codes",
    metavar="CODE",
    multiple=True,
    callback=_codes,
    help="Only this counter, such as 1-0:1.8.0. May be repeated.",
)
@click.option("--kwh", is_flag=True, help="Give kWh in place of Wh.")
@click.option("--decimal-comma", is_flag=True, help="CSV with semicolons and decimal commas.")
@click.option(
    "--max-gap",
    "max_gap_us",
    metavar="SPAN",
    callback=span_value,
    help="Interpolate between readings up to this far apart. "
    "[default: 75m for electricity, 26h for other media]",
)
@click.option(
    "--max-error",
    metavar="PERCENT",
    default=str(MAX_ERROR_PERCENT),
    show_default=True,
    callback=_percent,
    help="A month that interpolation may have made more wrong than this is incomplete.",
)
def command(
    site: Site,
    start: str,
    end: str,
    by: By,
    kind: str | None,
    out: Path | None,
    gateways: tuple[str, ...],
    meters: tuple[str, ...],
    media: tuple[str, ...],
    codes: tuple[str, ...],
    kwh: bool,
    decimal_comma: bool,
    max_gap_us: int | None,
    max_error: Decimal,
) -> None:
    """Print what each meter has counted in each period, for billing.

    Dates and periods are in the site's local time. Each row's quality is measured, interpolated,
    incomplete or missing. It works while the site runs.

    \b
    Example:
      vsmgw consumption site --from 2026-01-01 --to 2026-02-01 --by month --out january.xlsx
    """
    kind = _format_of(kind, out)
    if decimal_comma and kind != "csv":
        raise InputError("--decimal-comma needs --format csv")
    zone = load_zone(site.config.gateway.timezone)
    request = Request(
        from_us=parse_edge_us(start, zone),
        to_us=parse_edge_us(end, zone),
        by=by,
        gateways=gateways,
        meters=meters,
        media=tuple(map(Medium, media)),
        codes=codes,
        max_gap_us=max_gap_us,
        max_error_percent=max_error,
        in_kwh=kwh,
    )
    request.check()
    subjects = request.subjects(site.registry())
    tally = _Tally()
    with _destination(out, kind) as file, open_report(site, request) as report:
        rows = _rows(report, subjects, tally)
        if kind == "xlsx":
            workbook.check_size(_fewest_rows(report, subjects))
            workbook.write(file, rows, zone)
        elif kind == "json":
            output.write_json(file, rows, zone)
        else:
            output.write_csv(file, rows, zone, decimal_comma=decimal_comma)
    tally.say()
