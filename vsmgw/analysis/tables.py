"""Finds a table's header, and collects the columns that matter.

People's tables have titles above them and totals below. The header is the row near the top with the
most known names. Each name gives its column a role, such as "times" or "counts"; `headers` lists
them. A column that the caller chose wins over those found by name.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice

from vsmgw.analysis.grids import HEAD, Row, known_names, read_rows
from vsmgw.analysis.headers import ROLES, recognise
from vsmgw.errors import InputError
from vsmgw.reliability.data import MAX_FAILURES

_NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d\s.,:'/+\-eETZ]*")
# A spreadsheet's errors, such as #N/A and #DIV/0!, start with the same mark but are no comments.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|\d+$|##)")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
# A column given by hand replaces those that could contradict it.
_REPLACES = {
    "times": ("times", "gaps", "number", "period", "from", "to"),
    "gaps": ("times", "gaps", "number", "period", "from", "to", "recovered"),
    "counts": ("counts", "cumulative"),
    "cumulative": ("counts", "cumulative"),
    "repairs": ("repairs", "downtime", "recovered"),
}


@dataclass
class Column:
    """One column's cells as text, with what it takes to point at one in an error."""

    name: str
    unit: str | None
    # Whether the caller chose it, which settles every doubt about its meaning.
    chosen: bool
    # Each cell's row in the file; all columns share the list.
    rows: list[int]
    cells: list[str] = field(default_factory=list)

    def error(self, index: int, problem: str) -> InputError:
        cell = self.cells[index]
        shown = repr(cell[:40]) if cell else "empty"
        return InputError(f"row {self.rows[index]}: {self.name} is {shown}, {problem}")


@dataclass
class FailureTable:
    """The columns that have a role, by that role. `notes` tells the user how they were read."""

    columns: dict[str, Column]
    delimiter: str
    has_header: bool
    width: int
    notes: list[str]


def read_table(
    content: bytes,
    wanted: Mapping[str, str | int],
    sheet: str | None,
    decimal: str | None,
    progress: Callable[[str], None],
) -> FailureTable:
    rows, delimiter = read_rows(content, sheet, decimal)
    head = list(islice(rows, HEAD))
    if not head:
        raise InputError("the file is empty")
    names, body = _find_header(head, wanted)
    width = _width(names) if names else max(_width(cells) for _, cells in body)
    places = _assign(names, width, wanted)
    numbers: list[int] = []
    table = FailureTable({}, delimiter, bool(names), width, [])
    for role, place in places.items():
        name = (names[place][:40] if names else "") or f"column {place + 1}"
        table.columns[role] = Column(name, recognise(name).unit, role in wanted, numbers)
    targets = [(place, table.columns[role].cells) for role, place in places.items()]
    for number, cells in _data_rows(chain(body, rows), names, table):
        # Cells beyond the header mean that a delimiter lies inside a number.
        if delimiter and len(cells) > max(width, len(names)) and any(cells[width:]):
            raise InputError(f"row {number} has {_width(cells)} cells, but {width} are expected")
        numbers.append(number)
        for place, target in targets:
            target.append(cells[place] if place < len(cells) else "")
        if len(numbers) % 100_000 == 0:
            progress(f"Read {len(numbers):,} rows")
        if len(numbers) > MAX_FAILURES:
            raise InputError(f"there are more rows than the limit of {MAX_FAILURES:,}")
    return table


def _width(cells: list[str]) -> int:
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=0)


def _find_header(head: list[Row], wanted: Mapping[str, str | int]) -> tuple[list[str], list[Row]]:
    """The names, which may be none, and the rows below them."""
    asked = {str(name).casefold() for name in wanted.values()}
    rows = [cells for _, cells in head]
    numeric = [any(map(_NUMERIC.fullmatch, cells)) for cells in rows]

    def merit(cells: list[str]) -> int:
        return known_names(cells) + sum(1 for cell in cells if cell.casefold() in asked)

    # A title block may hold numbers too, but not in five rows running.
    limit = next((i for i in range(len(rows)) if numeric[i : i + 5] == [True] * 5), len(rows))
    merits = [0 if numeric[i] else merit(rows[i]) for i in range(limit)]
    best = max(merits, default=0)
    if best:
        candidates = [i for i in range(limit) if merits[i] == best]
        # The last one wins, unless it only repeats the first.
        is_repeated = rows[candidates[0]] == rows[candidates[-1]]
        index = candidates[0] if is_repeated else candidates[-1]
        return rows[index], head[index + 1 :]
    if not any(numeric):
        raise InputError("found neither a known header nor numbers")
    first = numeric.index(True)
    above = rows[first - 1] if first else []
    is_header = _width(above) >= _width(rows[first]) and not above[0].startswith("#")
    names = above if is_header else []
    return names, head[first:]


def _assign(names: list[str], width: int, wanted: Mapping[str, str | int]) -> dict[str, int]:
    """The position of the column for each role."""
    places = {role: _place(role, column, names, width) for role, column in wanted.items()}
    if len(set(places.values())) < len(places):
        raise InputError("one column is given for two purposes")
    replaced = {role for given in wanted for role in _REPLACES[given]}
    found: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        role = recognise(name).role
        if role and role not in replaced and place not in places.values():
            found.setdefault(role, []).append(place)
    grouped = bool({*found, *places} & {"counts", "cumulative"})
    _settle_vague_roles(found, set(places), grouped)
    for role, candidates in found.items():
        if len(candidates) > 1:
            both = " and ".join(repr(names[place]) for place in candidates)
            hint = f"choose one with --{role}" if role in ROLES else "rename one"
            raise InputError(f"the columns {both} mean the same: {hint}")
        places[role] = candidates[0]
    if not {*places} & {"times", "gaps"} and not (grouped and width == len(places)):
        if width == 1:
            raise InputError(
                "the one column could hold failure times or the gaps between them: "
                "give --times 1 or --gaps 1"
            )
        raise InputError(
            f"found no time among the columns ({_listing(names, width)}): name it with --times or "
            "--gaps, and any counts with --counts or --cumulative"
        )
    return places


def _settle_vague_roles(found: dict[str, list[int]], chosen: set[str], grouped: bool) -> None:
    """Changes "from", "to" and "period" in `found` to what they mean beside the other columns."""
    present = {*found, *chosen}
    # Start and end bound an interval where there are counts, and an outage where there are none.
    if grouped and "to" in found and "times" not in present:
        found["times"] = found.pop("to")
    elif not grouped and "from" in found and "times" not in present:
        found["times"] = found.pop("from")
        if "to" in found and not present & {"recovered", "repairs"}:
            found["recovered"] = found.pop("to")
    period = found.pop("period", [])
    # Without counts, an `interval` or `hours` column could hold times or gaps.
    if period and grouped and not {*found, *chosen} & {"times", "gaps"}:
        found["times"] = period
    found.pop("to", None)


def _place(role: str, column: str | int, names: list[str], width: int) -> int:
    if role not in ROLES:
        raise InputError(f"a column cannot hold {role!r}: choose from {', '.join(ROLES)}")
    text = str(column).strip().casefold()
    folded = [name.casefold() for name in names]
    if folded.count(text) > 1:
        raise InputError(f"several columns are called {column!r}: give its number to --{role}")
    if text in folded:
        return folded.index(text)
    if text in map(str, range(1, width + 1)):
        return int(text) - 1
    raise InputError(f"--{role}: there is no column {column!r}, only {_listing(names, width)}")


def _listing(names: list[str], width: int) -> str:
    return ", ".join(name[:30] for name in names[:12] if name) or f"1 to {width}"


def _data_rows(rows: Iterator[Row], names: list[str], table: FailureTable) -> Iterator[Row]:
    """Without comments, repeated headers, and the totals and remarks below the table."""
    below: list[Row] = []
    for row in rows:
        _, cells = row
        first = next(filter(None, cells))
        if not first[0].isdigit():
            if cells == names or _COMMENT.match(first):
                continue
            if _TOTAL.fullmatch(first) or _is_remark(cells, table.width):
                below.append(row)
                continue
        # More data follow, so those rows were no footer.
        yield from below
        below.clear()
        yield row
    if below:
        number, _ = below[0]
        table.notes.append(f"The text or totals from row {number} on were left out.")


def _is_remark(cells: list[str], width: int) -> bool:
    """Whether the row holds nothing but one piece of text that is no value."""
    text, *others = filter(None, cells)
    could_be_a_value = width <= 1 and " " not in text
    is_date = re.match(r"[A-Za-z]{3,9}\.? \d\d?,? \d{4}", text)
    return text[0].isalpha() and not (others or could_be_a_value or is_date)
