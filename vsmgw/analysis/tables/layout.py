"""Finds a table's header and its rows of data.

People's tables have titles above them, a row of units below the header, comments in between and
totals at the end. The header is the row near the top with the most known names.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice, zip_longest

from vsmgw.analysis.tables.dates import is_date
from vsmgw.analysis.tables.grid import HEAD, Grid, Row, width_of
from vsmgw.analysis.tables.names import known_names, recognise, words_of
from vsmgw.analysis.tables.numbers import is_number
from vsmgw.analysis.tables.table import ROWS_FOR_A_PATTERN, rows_named
from vsmgw.analysis.tables.text import holds_values
from vsmgw.analysis.units import unit_named
from vsmgw.errors import InputError

# A spreadsheet's errors, such as #N/A and #DIV/0!, start with the same mark but are no comments.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|##)")
# A ticket's number, as in `#41` or `#41 is back`.
_REFERENCE = re.compile(r"#\d")
_RULE = re.compile(r"[-=`:+_ ]{3,}")
_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totaal|sum|summe|gesamt|overall|mean|average):?", re.IGNORECASE
)
# What a row of units has under columns that are no lengths of time.
_OTHER_UNITS = frozenset(
    {"count", "number", "no", "n", "pcs", "anzahl", "stk", "text", "date", "utc", "in", "failures"}
    | {"yyyy", "mm", "dd", "tt", "jjjj", "unit", "units"}
)


@dataclass
class Layout:
    """A table's header, and the rows below it."""

    # Empty if there is no header.
    names: list[str]
    # From a row of units, if there is one.
    units: list[str]
    # The first rows below the header, and all that follow them.
    head: list[Row]
    rest: Iterator[Row]

    @property
    def width(self) -> int:
        if self.names:
            return width_of(self.names)
        return max(width_of(cells) for _, cells in self.head)

    def rows(self) -> Iterator[Row]:
        return chain(self.head, self.rest)


def find_layout(grid: Grid, asked: frozenset[str]) -> Layout:
    head = list(islice(grid.rows, HEAD))
    if grid.names is not None:
        return Layout(grid.names, [], head, grid.rows)
    if not head:
        raise InputError("the file is empty")
    rows = [cells for _, cells in head]
    names, first = _find_header(rows, asked)
    units = []
    below = rows[first] if first < len(rows) else []
    has_only_dashes = len(below) > 1 and set(below) <= {"-", ""}
    if names and (_is_units_row(below) or has_only_dashes):
        units = below
        grid.notes.append(f"Row {head[first][0]} was read as the units of the columns.")
        first += 1
    return Layout(names, units, head[first:], grid.rows)


def _find_header(rows: list[list[str]], asked: frozenset[str]) -> tuple[list[str], int]:
    """The names, which may be none, and the index of the row below them."""
    has_values = [holds_values(cells) for cells in rows]
    # A title block may hold numbers too, but not in several rows running.
    run = [True] * ROWS_FOR_A_PATTERN
    limit = next((i for i in range(len(rows)) if has_values[i : i + len(run)] == run), len(rows))
    merits = {
        index: known_names(rows[index], asked)
        for index in range(limit)
        if not has_values[index] and not _gives_units(rows, index)
    }
    if best := max(merits.values(), default=0):
        candidates = [index for index, merit in merits.items() if merit == best]
        # The last one wins, unless it only repeats the first.
        is_repeated = rows[candidates[0]] == rows[candidates[-1]]
        index = candidates[0] if is_repeated else candidates[-1]
        return rows[index], index + 1
    if not any(has_values):
        raise InputError("found neither a known header nor numbers")
    first = has_values.index(True)
    above = rows[first - 1] if first else []
    is_header = width_of(above) >= width_of(rows[first]) and not above[0].startswith("#")
    return (above if is_header else []), first


def _gives_units(rows: list[list[str]], index: int) -> bool:
    """Whether the row gives units to names above it, though `hours` could be a name too."""
    if index == 0 or not _is_units_row(rows[index]):
        return False
    above = rows[index - 1]
    roles = {recognise(name).role for name in above}
    is_named = all(name or not unit for name, unit in zip_longest(above, rows[index]))
    return is_named and not roles <= {None}


def _is_units_row(cells: list[str]) -> bool:
    words = [word for cell in cells for word in words_of(cell)]
    others = {word for word in words if not unit_named(word)}
    return len(others) < len(set(words)) and others <= _OTHER_UNITS


class DataRows:
    """The rows of a file without comments, repeated headers, totals and remarks."""

    def __init__(self, layout: Layout, value_places: list[int], has_counts: bool) -> None:
        """`value_places` are the columns that must hold a number or a date in each row."""
        self._layout = layout
        self._width = layout.width
        self._value_places = value_places
        self._has_counts = has_counts
        # Among rows that begin with 1 and 2, `#3` is commented out.
        self._begins_with_numbers = any(is_number(cells[0]) for _, cells in layout.head)
        self._left_out: dict[str, list[int]] = {}
        self._with_hash: list[int] = []

    def __iter__(self) -> Iterator[Row]:
        below: list[Row] = []
        for row in self._layout.rows():
            number, cells = row
            first = cells[0] or next(filter(None, cells))
            if not first[0].isdigit():
                if reason := self._reason_to_skip(number, cells, first):
                    self._left_out.setdefault(reason, []).append(number)
                    continue
                if _TOTAL.fullmatch(first) or self._is_remark(cells):
                    below.append(row)
                    continue
            if below:
                # More data follow, so those rows were no footer.
                yield from below
                below.clear()
            yield row
        if below:
            self._left_out["text or totals below the table"] = [number for number, _ in below]

    def notes(self) -> list[str]:
        """Complete once all rows have been read."""
        notes = [f"Left out as {why}: {rows_named(rows)}." for why, rows in self._left_out.items()]
        if self._with_hash:
            notes.append(f"Used as data in spite of a # in front: {rows_named(self._with_hash)}.")
        return notes

    def _reason_to_skip(self, number: int, cells: list[str], first: str) -> str | None:
        if cells in (self._layout.names, self._layout.units):
            return "a repeated header"
        if self._has_counts and _TOTAL.fullmatch(first):
            return "totals"
        if _RULE.fullmatch(first) and not any(map(str.isalnum, "".join(cells))):
            return "ruled lines"
        if not _COMMENT.match(first):
            return None
        if self._begins_with_a_reference(cells, first):
            self._with_hash.append(number)
            return None
        return "comments"

    def _begins_with_a_reference(self, cells: list[str], first: str) -> bool:
        if self._begins_with_numbers or not _REFERENCE.match(first):
            return False
        values = [cells[place] if place < len(cells) else "" for place in self._value_places]
        return first[1:].isdigit() or all(holds_values([value]) for value in values)

    def _is_remark(self, cells: list[str]) -> bool:
        """Whether the row holds nothing but one piece of text that is no value."""
        text, *others = filter(None, cells)
        could_be_a_value = self._width <= 1 and " " not in text
        return text[0].isalpha() and not (others or could_be_a_value or is_date(text))
