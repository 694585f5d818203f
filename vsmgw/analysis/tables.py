"""Find a table's header, and collect the columns that matter."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice

from vsmgw.analysis.grids import HEAD, Row, known_names, read_rows
from vsmgw.analysis.headers import ROLES, recognise
from vsmgw.errors import InputError
from vsmgw.reliability.data import MAX_FAILURES

_NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d\s.,:'/+\-eETZ]*")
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
class Table:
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
) -> Table:
    rows, delimiter = read_rows(content, sheet, decimal)
    head = list(islice(rows, HEAD))
    if not head:
        raise InputError("the file is empty")
    names, body = _find_header(head, wanted)
    width = max(map(_width, [names] if names else [cells for _, cells in body]))
    places = _assign(names, width, wanted)
    numbers: list[int] = []
    table = Table({}, delimiter, bool(names), width, [])
    for role, place in places.items():
        name = (names[place][:40] if names else "") or f"column {place + 1}"
        table.columns[role] = Column(name, recognise(name)[1], role in wanted, numbers)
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
    numeric = [any(map(_NUMERIC.fullmatch, cells)) for _, cells in head]
    merits = [
        0 if has_numbers else known_names(cells) + sum(cell.casefold() in asked for cell in cells)
        for has_numbers, (_, cells) in zip(numeric, head, strict=True)
    ]
    # A title block may hold numbers too, but not for long.
    limit = next((i for i in range(len(head)) if numeric[i : i + 5] == [True] * 5), len(head))
    if best := max(merits[:limit], default=0):
        index = max(i for i in range(limit) if merits[i] == best)
        if merits[:index].count(best) and head[merits.index(best)][1] == head[index][1]:
            index = merits.index(best)
        return head[index][1], head[index + 1 :]
    if True not in numeric:
        raise InputError("found neither a known header nor numbers")
    first = numeric.index(True)
    above = head[first - 1][1] if first else []
    is_header = _width(above) >= _width(head[first][1]) and not above[0].startswith("#")
    return above if is_header else [], head[first:]


def _assign(names: list[str], width: int, wanted: Mapping[str, str | int]) -> dict[str, int]:
    places = {role: _place(role, column, names, width) for role, column in wanted.items()}
    if len(set(places.values())) < len(places):
        raise InputError("one column is given for two purposes")
    replaced = {role for given in wanted for role in _REPLACES[given]}
    found: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        role = recognise(name)[0]
        if role and role not in replaced and place not in places.values():
            found.setdefault(role, []).append(place)
    present = {*found, *places}
    grouped = bool(present & {"counts", "cumulative"})
    # Start and end bound an interval where there are counts, and an outage where there are none.
    if grouped and "to" in found and "times" not in present:
        found["times"] = found.pop("to")
    elif not grouped and "from" in found and "times" not in present:
        found["times"] = found.pop("from")
        if "to" in found and not present & {"recovered", "repairs"}:
            found["recovered"] = found.pop("to")
    period = found.pop("period", [])
    # Without counts, an `interval` or `hours` column could hold times or gaps.
    if period and grouped and not {*found, *places} & {"times", "gaps"}:
        found["times"] = period
    found.pop("to", None)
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


def _data_rows(rows: Iterator[Row], names: list[str], table: Table) -> Iterator[Row]:
    """Without comments, repeated headers, and the totals and remarks below the table."""
    below: list[Row] = []
    for row in rows:
        first = next(filter(None, row[1]))
        if not first[0].isdigit():
            if row[1] == names or re.match(r"#(?![A-Z/0]+[!?]|N/A|\d+$|##)", first):
                continue
            lone = sum(map(bool, row[1])) == 1 and (table.width > 1 or " " in first)
            if _TOTAL.fullmatch(first) or (lone and first[0].isalpha() and not _is_date(first)):
                below.append(row)
                continue
        # More data follow, so those rows were no footer.
        yield from below
        below.clear()
        yield row
    if below:
        table.notes.append(f"The text or totals from row {below[0][0]} on were left out.")


def _is_date(text: str) -> bool:
    return bool(re.match(r"[A-Za-z]{3,9}\.? \d\d?,? \d{4}", text))
