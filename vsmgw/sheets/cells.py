"""A cell's text, and what a workbook knows of its type."""

from enum import Enum
from typing import NamedTuple


class Kind(Enum):
    """Every cell of a CSV file is TEXT."""

    TEXT = "text"
    # Its text has a decimal point and no exponent, and any leading zeros that its format shows.
    NUMBER = "number"
    # Its text is in ISO 8601, without an offset.
    DATE = "date"
    BOOLEAN = "boolean"
    # Such as #N/A.
    ERROR = "error"
    # One that was never calculated. Its text is the formula.
    FORMULA = "formula"


class Cell(NamedTuple):
    """Its text has no space at either end."""

    text: str
    kind: Kind = Kind.TEXT


EMPTY = Cell("")

# A row's number in the file, and its cells.
CellRow = tuple[int, list[Cell]]
