"""The rows of a CSV or TSV file, whose delimiter is found from its first lines."""

import re
from collections import Counter

from vsmgw.analysis.tables.dates import is_date
from vsmgw.analysis.tables.grid import HEAD, Grid, filled
from vsmgw.analysis.tables.names import known_names
from vsmgw.sheets.text import DELIMITERS, SAMPLE_CHARACTERS, first_rows, split, stated_delimiter

_NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d\s.,:'/+\-eETZ]*")


def text_grid(text: str, decimal: str | None, asked: frozenset[str]) -> Grid:
    """`asked` holds the names of the columns that the caller chose, in lower case."""
    delimiter = _delimiter(text[:SAMPLE_CHARACTERS], asked)
    if delimiter == "," and decimal == "comma" and not re.search('["a-zA-Z]', text):
        delimiter = ";"  # A bare column of numbers with decimal commas.
    return Grid(filled(split(text, delimiter)), delimiter)


def holds_values(cells: list[str]) -> bool:
    """Whether a number or a date is among the cells, so that they are no header."""
    return any(_NUMERIC.fullmatch(cell) or is_date(cell) for cell in cells)


class _Trial:
    """What the first lines look like when they are split at one delimiter."""

    def __init__(self, head: str, delimiter: str, asked: frozenset[str]) -> None:
        self.delimiter = delimiter
        rows = first_rows(head, delimiter, HEAD)
        known = [known_names(cells, asked) for cells in rows]
        self.known = max(known, default=0)
        headers = [cells for cells, n in zip(rows, known, strict=True) if n == self.known]
        self.splits_header = any(len(cells) > 1 for cells in headers)

        widths = [len(cells) for cells in rows if re.search(r"\d", "".join(cells))]
        self.splits_most_rows = 2 * sum(1 for width in widths if width > 1) > len(widths)
        self.is_table = False
        if self.splits_most_rows:
            [(usual_width, _)] = Counter(widths).most_common(1)
            first = next(cells for cells in rows if len(cells) >= usual_width)
            # A comma that parts no row of names may be a decimal mark.
            self.is_table = delimiter != "," or not holds_values(first)

    def merit(self) -> tuple[int, bool]:
        return self.known, self.splits_most_rows and self.splits_header


def _delimiter(head: str, asked: frozenset[str]) -> str:
    """The one that reveals the most known names, or else the first that most rows have."""
    if stated := stated_delimiter(head):
        return stated
    trials = [_Trial(head, delimiter, asked) for delimiter in DELIMITERS]
    best = max(trials, key=_Trial.merit)
    # Spaces also lie inside names, dates and prose, so they are the last resort.
    if not any(trial.is_table for trial in trials):
        spaces = _Trial(head, " ", asked)
        if spaces.splits_most_rows and spaces.known > best.known + 1:
            return " "
    return best.delimiter
