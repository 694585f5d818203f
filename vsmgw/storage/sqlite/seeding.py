"""Fills a journal with made-up quarter-hour values and meter states, for load tests."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import msgspec

from vsmgw.metering.periods import DAY_US, QUARTER_US
from vsmgw.storage.journal import MeterState
from vsmgw.storage.sqlite.database import connect, translated_errors
from vsmgw.storage.sqlite.transfer import offline

# A town has millions of them, so SQLite makes them itself.
_FILL = """INSERT INTO marks (quarter, meter, layout, offset_us, rest, received_day)
    SELECT ?1, name, CAST('1-0:1.8.0=Wh,1-0:2.8.0=Wh' AS BLOB), 0,
    CAST(printf('%d.5,%d.0', 100 * ?1 + number, 10 * ?1) AS BLOB), ?2 FROM temp.names"""


def _fill(db: sqlite3.Connection, meters: Sequence[str], quarters: range) -> None:
    db.execute("CREATE TEMP TABLE IF NOT EXISTS names (number INTEGER PRIMARY KEY, name TEXT)")
    db.executemany("REPLACE INTO temp.names VALUES (?, ?)", enumerate(sorted(meters)))
    db.executemany(_FILL, ((quarter, quarter * QUARTER_US // DAY_US) for quarter in quarters))


@contextmanager
def _opened(journal_file: Path) -> Iterator[sqlite3.Connection]:
    """A journal that exists keeps its tables as they are, since another release may serve it."""
    if not journal_file.exists():
        with offline(journal_file.parent) as journal:
            journal.database.write_now(lambda _: None)
    with translated_errors(journal_file), closing(connect(journal_file)) as db:
        yield db


def seed_series(journal_file: Path, meters: Sequence[str], days: Iterable[range]) -> None:
    with _opened(journal_file) as db:
        for quarters in days:
            with db:
                db.execute("BEGIN")
                _fill(db, meters, quarters)


def seed_states(journal_file: Path, states: Mapping[str, MeterState]) -> None:
    """Each is stored whole, as every release reads it."""
    rows = [(meter, msgspec.msgpack.encode(state)) for meter, state in states.items()]
    with _opened(journal_file) as db, db:
        db.execute("BEGIN")
        db.executemany("REPLACE INTO meters (meter, state) VALUES (?, ?)", rows)


def remove_series(journal_file: Path, first_quarter: int) -> int:
    with _opened(journal_file) as db:
        return db.execute("DELETE FROM marks WHERE quarter >= ?", [first_quarter]).rowcount
