"""Finds a table's header, and gives the rows below it by the names of their columns."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from vsmgw.errors import InputError
from vsmgw.sheets import text, workbook
from vsmgw.sheets.cells import EMPTY, Cell, CellRow

MAX_BYTES = 32 << 20
MAX_ROWS = 200_000
# The header is looked for in so many rows.
_HEAD = 100
_SPELLED_OUT = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue"})
_REMARK = re.compile(r"\(.*\)|\[.*\]")


def fold(words: str) -> str:
    """Without case, spaces and punctuation: "Zähler-Nr." is "zaehlernr"."""
    lower = unicodedata.normalize("NFKC", words).casefold().translate(_SPELLED_OUT)
    return "".join(filter(str.isalnum, lower))


@dataclass(frozen=True, slots=True)
class Record:
    """A row below the header. A column that the file or the row lacks gives an empty cell."""

    number: int
    cells: dict[str, Cell]
    # It has cells to the right of the header's last, as when a separator in a cell was not quoted.
    is_too_wide: bool

    def __getitem__(self, column: str) -> Cell:
        return self.cells.get(column, EMPTY)


@dataclass(frozen=True)
class Sheet:
    """A table without its titles, blank rows and repeats of the header."""

    # For each column that was found, its heading as the file has it.
    headings: dict[str, str]
    unknown_headings: list[str]
    records: list[Record]
    # Empty for a workbook.
    delimiter: str


class _Columns:
    """Knows the wanted columns by any of their headings."""

    def __init__(self, columns: Mapping[str, Iterable[str]], required: Sequence[str]) -> None:
        self.required = required
        self._by_heading = {
            fold(heading): name for name, others in columns.items() for heading in (name, *others)
        }

    def named_by(self, heading: str) -> str | None:
        """A remark in brackets, such as a unit, is passed over unless it is part of a name."""
        exact = self._by_heading.get(fold(heading))
        return exact or self._by_heading.get(fold(_REMARK.sub("", heading)))

    def merit(self, headings: Iterable[str]) -> tuple[int, int]:
        """How much a row looks like the header."""
        found = set(map(self.named_by, headings)) - {None}
        return len(found.intersection(self.required)), len(found)

    def best_merit(self, rows: Iterable[Iterable[str]]) -> tuple[int, int]:
        return max(map(self.merit, rows), default=(0, 0))

    def places(self, header: CellRow) -> dict[str, int]:
        number, cells = header
        found: dict[str, list[int]] = {}
        for place, cell in enumerate(cells):
            if name := self.named_by(cell.text):
                found.setdefault(name, []).append(place)
        places = {}
        for name, candidates in found.items():
            # A column's own name goes before its other headings.
            own = [place for place in candidates if fold(cells[place].text) == fold(name)]
            first, *others = own or candidates
            if others:
                both = f"{cells[first].text!r} and {cells[others[0]].text!r}"
                raise InputError(f"row {number}: {both} both name the column {name}: rename one")
            places[name] = first
        missing = [name for name in self.required if name not in places]
        if not places:
            wanted = ", ".join(self.required)
            raise InputError(f"no row is a header: one must name the columns {wanted}")
        if missing:
            raise InputError(f"row {number}: the header has no column {' and no '.join(missing)}")
        return places


def read_sheet(
    path: Path,
    columns: Mapping[str, Iterable[str]],
    required: Sequence[str],
    *,
    sheet: str | None = None,
    max_rows: int = MAX_ROWS,
) -> Sheet:
    """`columns` has, for each column's name, its other headings. `sheet` is a workbook's title."""
    wanted = _Columns(columns, required)
    try:
        content = _read_bytes(path)
        if workbook.is_workbook(content):
            with workbook.damage_reported():
                return _table(_workbook_rows(content, wanted, sheet), wanted, "", max_rows)
        decoded = text.decode(content)
        delimiter = _delimiter(decoded[: text.SAMPLE_CHARACTERS], wanted)
        return _table(_text_rows(decoded, delimiter), wanted, delimiter, max_rows)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(error.strerror) from None
    if len(content) > MAX_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_BYTES >> 20} MiB")
    return content


def _texts(row: CellRow) -> list[str]:
    return [cell.text for cell in row[1]]


def _filled(rows: Iterable[CellRow]) -> Iterator[CellRow]:
    return (row for row in rows if any(_texts(row)))


def _delimiter(sample: str, wanted: _Columns) -> str:
    def merit(delimiter: str) -> tuple[int, int]:
        return wanted.best_merit(text.first_rows(sample, delimiter, _HEAD))

    return text.stated_delimiter(sample) or max(text.DELIMITERS, key=merit)


def _text_rows(decoded: str, delimiter: str) -> Iterator[CellRow]:
    rows = text.split(decoded, delimiter)
    return _filled((number, [Cell(each) for each in cells]) for number, cells in rows)


def _workbook_rows(content: bytes, wanted: _Columns, title: str | None) -> Iterator[CellRow]:
    """Of the sheet with that title, or else of the one that has the required columns."""
    sheets = {name: _filled(rows) for name, rows in workbook.typed_sheets(content).items()}
    heads = {name: list(islice(rows, _HEAD)) for name, rows in sheets.items()}
    if title is None:
        required_found = {
            name: wanted.best_merit(map(_texts, head))[0] for name, head in heads.items()
        }
        most = max(required_found.values())
        found = [name for name in sheets if required_found[name] == most]
        if most < len(wanted.required):
            found = found[:1]  # Its header is then told what it lacks.
    else:
        found = [name for name in sheets if name.casefold() == title.casefold()]
    if len(found) != 1:
        raise InputError(f"choose one of its sheets: {', '.join(found or sheets)}")
    return chain(heads[found[0]], sheets[found[0]])


def _is_second_header_row(
    named: Mapping[str, Cell], header: CellRow, places: Mapping[str, int], required: Sequence[str]
) -> bool:
    """Headings that are merged down over two rows stand in both, as the very same cells."""
    _, headings = header
    return any(named.get(name) is headings[places[name]] for name in required)


def _table(rows: Iterator[CellRow], wanted: _Columns, delimiter: str, max_rows: int) -> Sheet:
    head = list(islice(rows, _HEAD))
    if not head:
        raise InputError("the file is empty")
    header = max(head, key=lambda row: wanted.merit(_texts(row)))
    places = wanted.places(header)
    headings = _texts(header)
    records: list[Record] = []
    for row in chain(head[head.index(header) + 1 :], rows):
        if _texts(row) == headings:
            continue
        if len(records) == max_rows:
            raise InputError(f"the table has more than the limit of {max_rows:,} rows")
        number, cells = row
        named = {name: cells[place] for name, place in places.items() if place < len(cells)}
        if _is_second_header_row(named, header, places, wanted.required):
            continue
        # A workbook's cells cannot slip, so a note beside its table is harmless.
        is_too_wide = bool(delimiter) and any(cell.text for cell in cells[len(headings) :])
        records.append(Record(number, named, is_too_wide))
    known = {name: headings[place] for name, place in places.items()}
    unknown = [heading for heading in headings if heading and heading not in known.values()]
    return Sheet(known, unknown, records, delimiter)
