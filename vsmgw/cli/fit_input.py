"""The options of `vsmgw fit` that say how to read its files."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from vsmgw.reliability import FailureData

_COLUMNS = ("times", "gaps", "counts", "cumulative", "repairs", "exposure", "hosts")
_OPTIONS = (
    click.option("--end", metavar="T", help="End of observation. Default: the last row."),
    click.option("--start", metavar="T", help="Start of observation, for dates or clock readings."),
    click.option("--unit", metavar="UNIT", help="Of times in and out: ms, s, min, h, d or wk."),
    click.option("--times", metavar="COLUMN", help="Table: failure times, dates or interval ends."),
    click.option(
        "--gaps", metavar="COLUMN", help="Table: times between failures, or interval lengths."
    ),
    click.option("--counts", metavar="COLUMN", help="Table: failures in each interval."),
    click.option("--cumulative", metavar="COLUMN", help="Table: failures so far."),
    click.option("--repairs", metavar="COLUMN", help="Table: repair times, or when each ended."),
    click.option(
        "--exposure", metavar="COLUMN", help="Table: each row's test effort or operating time."
    ),
    click.option(
        "--hosts", metavar="COLUMN", help="Table: which unit failed. Sums the time over all."
    ),
    click.option(
        "--fleet-size",
        metavar="N",
        type=int,
        help="Table: the units, also those that never failed.",
    ),
    click.option(
        "--where",
        metavar="COLUMN=VALUE",
        multiple=True,
        help="Table: only these rows. Also != for not, ~ for contains, and !~.",
    ),
    click.option("--sheet", metavar="NAME", help="Table: the sheet of a workbook."),
    click.option(
        "--decimal", type=click.Choice(["point", "comma"]), help="Table: the decimal mark."
    ),
    click.option(
        "--date-order", type=click.Choice(["dmy", "mdy"]), help="Table: day or month first."
    ),
    click.option(
        "--origin",
        type=click.Choice(["real", "injected", "both"]),
        help="Log: which failures. Default: real, unless all are injected.",
    ),
    click.option(
        "--kind", metavar="KIND", multiple=True, help="Log: unavailable, slow, lost or wrong."
    ),
    click.option(
        "--component", metavar="NAME", multiple=True, help="Log: gateway or concentrator."
    ),
    click.option("--version", metavar="VERSION", multiple=True, help="Only this release."),
    click.option(
        "--cause", metavar="FAULT", multiple=True, help="Log: only this kind of injected fault."
    ),
)


def input_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def read_input(
    files: Iterable[Path], options: dict[str, Any], progress: Callable[[str], None]
) -> "FailureData":
    """`options` holds the values of `input_options`."""
    from vsmgw.analysis import load

    columns = {role: options[role] for role in _COLUMNS if options[role]}
    others = {name: value for name, value in options.items() if name not in _COLUMNS}
    return load(files, columns=columns, progress=progress, **others)
