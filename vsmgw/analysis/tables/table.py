"""The columns that matter, as text, with what it takes to point at a cell in an error."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from vsmgw.analysis.tables.names import Meaning
from vsmgw.errors import InputError
from vsmgw.reliability.data import Floats
from vsmgw.report.wording import count, listed

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

# So many rows make a pattern in them more than chance.
ROWS_FOR_A_PATTERN = 5
_MISSING = {"", "-", "–", "—", "n/a", "na", "#n/a", "nan", "nat", "<na>", "null", "none"}
_LISTED = 5


@dataclass(eq=False)
class Column:
    """One column's cells."""

    name: str
    meaning: Meaning
    # Whether the caller chose it, which settles every doubt about its meaning.
    chosen: bool
    # Each cell's row in the file.
    rows: list[int]
    cells: list[str]

    def error(self, index: int, problem: str) -> InputError:
        cell = self.cells[index]
        shown = repr(cell[:40]) if cell else "empty"
        return InputError(f"row {self.rows[index]}: {self.name} is {shown}, {problem}")

    def require(self, fine: Mask, problem: str, due: Floats | None = None) -> None:
        """Raises for the first row that is not fine. `due` is what each row should have said."""
        if fine.all():
            return
        index = int(np.argmin(fine))
        if due is not None:
            problem += f" {due[index]:.10g}"
        raise self.error(index, problem)

    def only(self, kept: Mask) -> "Column":
        flags = kept.tolist()
        rows = list(compress(self.rows, flags))
        return replace(self, rows=rows, cells=list(compress(self.cells, flags)))

    def groups(self) -> dict[str, Indices]:
        """The indices of the cells with each value, in the order in which values first appear."""
        found = defaultdict(list)
        for index, cell in enumerate(self.cells):
            found[cell].append(index)
        return {cell: np.array(indices) for cell, indices in found.items()}


@dataclass
class Table:
    """The columns that have a role, by that role. `notes` tells the user how they were read."""

    columns: dict[str, Column]
    # The decimal mark.
    mark: str
    # The columns that may say what kind of row each is, such as Up or Down.
    kinds: list[Column] = field(default_factory=list)
    # Beside `kinds`: the columns without a role that may yet say what failed.
    possible_hosts: list[Column] = field(default_factory=list)
    # Whether the first of `kinds` is the finding of an event log's reader about the others.
    is_event_log: bool = False
    notes: list[str] = field(default_factory=list)
    # Those without which the result would be misread.
    first_notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())).cells)

    @property
    def has_counts(self) -> bool:
        return "counts" in self.columns or "cumulative" in self.columns

    @property
    def repair_columns(self) -> list[Column]:
        """Those that give a row its own repair time or end."""
        roles = ("recovered", "repairs", "downtime")
        return [self.columns[role] for role in roles if role in self.columns]

    def keep(self, kept: Mask) -> None:
        """Drops the other rows."""
        if not kept.all():
            self.columns = {role: column.only(kept) for role, column in self.columns.items()}
            self.kinds = [column.only(kept) for column in self.kinds]
            self.possible_hosts = [column.only(kept) for column in self.possible_hosts]

    def rows_by_host(self) -> list[Indices]:
        hosts = self.columns.get("hosts")
        return list(hosts.groups().values()) if hosts else [np.arange(len(self))]


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def tally(cells: Iterable[str]) -> str:
    """As in "'Up' (8), 'Paused' (1)"."""
    return listed([f"{cell[:50]!r} ({n:,})" for cell, n in Counter(cells).most_common()], _LISTED)


def rows_named(numbers: list[int]) -> str:
    """As in "2 rows (7, 9)"."""
    return f"{count(len(numbers), 'row')} ({listed(list(map(str, numbers)), _LISTED)})"
