"""What erasure and retention need of a store. Everything here blocks."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from contextlib import AbstractContextManager
from itertools import islice
from typing import Any, NamedTuple, Protocol, TypeVar

from vsmgw.storage import records
from vsmgw.storage.journal import Entry
from vsmgw.storage.log_rows import Row
from vsmgw.storage.proofs import Proof

T = TypeVar("T")
# How much there is of each kind of data, under its name for users.
Counts = Counter[str]
Progress = Callable[[str], None]

# Each transaction is short, so that the services' commits slip in between.
STEP_ROWS = 500
# Rows of the log may be large, and are rewritten whole.
_STEP_STATEMENTS = 100
_STEP_READINGS = 2000


class Sql(Protocol):
    """One connection. A statement names its values $1, $2 and so on."""

    def rows(self, sql: str, *values: object) -> list[Any]: ...

    def execute(self, sql: str, *values: object) -> None: ...

    def execute_many(self, sql: str, rows: Sequence[Sequence[object]]) -> None: ...

    def transaction(self) -> AbstractContextManager[None]:
        """Only one erasure or retention step at a time is inside one."""

    def scrub(self) -> str | None:
        """Makes deleted bytes leave the files. Returns a notice if some may be left."""


class Removal(NamedTuple):
    """One statement that takes some data away."""

    kind: str
    sql: str
    values: tuple[object, ...]
    amount: int = 1


class JournalTables(Protocol):
    """One host's journal."""

    @property
    def sql(self) -> Sql: ...

    @property
    def results_table(self) -> str: ...

    @property
    def states_table(self) -> str: ...

    def used_bytes(self) -> int:
        """What counts against its quota."""

    def log_rows(self) -> Iterator[Row]: ...

    def rewrite_row(self, row: Row, entries: Sequence[Entry]) -> Removal:
        """It keeps its count, so that the log has no gap."""

    def delete_parked(self, id: int) -> Removal: ...

    def quarantined(self, gateway: str) -> list[tuple[int, int]]:
        """Each entry's id, and when it was received."""

    def apply(self, change: records.Change) -> None:
        """As `Records.apply`. Call it outside a transaction."""


class Delivery(NamedTuple):
    """One request that the concentrator has stored, with its batches."""

    id: int
    stored_us: int
    proofs: list[Proof]


class ArchiveTables(Protocol):
    """The concentrator's store."""

    @property
    def sql(self) -> Sql: ...

    def deliveries(self, ids: Sequence[int]) -> list[Delivery]:
        """Those that exist, in the order of their ids."""

    def deliveries_of(self, meter_ids: Set[int], after: int = 0) -> Iterator[int]:
        """The ids of those beyond `after` that name any of these meters."""

    def put_proofs(self, proofs_by_delivery: Mapping[int, Sequence[Proof]]) -> None: ...

    def drop_delivery(self, id: int) -> None:
        """For one that has no batches left."""

    def unsent(self, ids: Sequence[int]) -> Set[int]:
        """Those of these deliveries that the head end has not confirmed."""

    def hold_back_deliveries(self) -> None:
        """Until the transaction ends, no request is stored."""

    def keep_result_numbers(self) -> None:
        """Call it before results are deleted. Head ends page by numbers, so none is used twice."""


def pages(items: Iterable[T], size: int = STEP_ROWS) -> Iterator[list[T]]:
    remaining = iter(items)
    while page := list(islice(remaining, size)):
        yield page


def steps(removals: Iterable[Removal]) -> Iterator[list[Removal]]:
    """Each is little enough for one transaction."""
    step: list[Removal] = []
    amount = 0
    for removal in removals:
        step.append(removal)
        amount += removal.amount
        if len(step) >= _STEP_STATEMENTS or amount >= _STEP_READINGS:
            yield step
            step = []
            amount = 0
    if step:
        yield step


def listed(numbers: Iterable[int]) -> str:
    """For `IN`. Both stores read this alike, as they do no parameter that holds a list."""
    return f"({', '.join(f'{number:d}' for number in numbers) or 'NULL'})"


def counted(removals: Iterable[Removal]) -> Counts:
    counts = Counts()
    for removal in removals:
        counts[removal.kind] += removal.amount
    return +counts


def execute(sql: Sql, removals: Sequence[Removal]) -> None:
    """Inside the caller's transaction."""
    values_by_statement: dict[str, list[tuple[object, ...]]] = {}
    for removal in removals:
        values_by_statement.setdefault(removal.sql, []).append(removal.values)
    for statement, rows in values_by_statement.items():
        sql.execute_many(statement, rows)
