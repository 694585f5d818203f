"""Rows of cells, which is what every kind of input is turned into first."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import timedelta

# A row's number in the file, and its cells.
Row = tuple[int, list[str]]

# The header, and what a column holds, are looked for in so many rows.
HEAD = 100


@dataclass
class Grid:
    """The rows that are not blank, with what their source knows about them."""

    rows: Iterator[Row]
    # Empty unless the rows were split from text.
    delimiter: str = ""
    # None if the header, with any titles and totals, is still among the rows.
    names: list[str] | None = None
    # For an event log: the columns that say what happened. The first holds its reader's finding.
    kind_columns: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)


def filled(rows: Iterator[Row]) -> Iterator[Row]:
    return (row for row in rows if any(row[1]))


def width_of(cells: list[str]) -> int:
    """Without the empty cells at the end."""
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=0)


def cell_text(value: object) -> str:
    if isinstance(value, timedelta) and value >= timedelta(0):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value).strip()
