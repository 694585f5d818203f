"""Fills a journal with made-up quarter-hour values and meter states, for load tests."""

import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path

import msgspec

from vsmgw.metering.periods import DAY_US, QUARTER_US
from vsmgw.storage.journal import MeterState
from vsmgw.storage.sqlite.database import connect, insert, translated_errors
from vsmgw.storage.sqlite.transfer import offline

# A town has millions of them, so SQLite makes them itself.
_FILL = """INSERT INTO marks (quarter, meter, layout, offset_us, rest, received_day)
    SELECT ?1, name, CAST('1-0:1.8.0=Wh,1-0:2.8.0=Wh' AS BLOB), 0,
    CAST(printf('%d.5,%d.0', 100 * ?1 + number, 10 * ?1) AS BLOB), ?2 FROM temp.names"""


def _fill(db: sqlite3.Connection, meters: Sequence[str], quarters: range) -> None:
    db.execute("CREATE TEMP TABLE IF NOT EXISTS names (number INTEGER PRIMARY KEY, name TEXT)")
    db.executemany("REPLACE INTO temp.names VALUES (?, ?)", enumerate(sorted(meters)))
    db.executemany(_FILL, ((quarter, quarter * QUARTER_US // DAY_US) for quarter in quarters))


def seed_series(folder: Path, meters: Sequence[str], days: Iterable[range]) -> None:
    with offline(folder) as journal:
        for quarters in days:
            journal.database.write_now(_fill, meters, quarters)


def seed_states(folder: Path, states: Mapping[str, MeterState]) -> None:
    """Each is stored whole, as every release reads it."""
    rows = [(meter, msgspec.msgpack.encode(state)) for meter, state in states.items()]
    with offline(folder) as journal:
        journal.database.write_now(insert, "REPLACE INTO meters (meter, state)", rows)


def remove_quarter_hours(journal_file: Path, from_us: int) -> int:
    """Removes the values from this quarter-hour on, and counts them. The host may be running."""
    with translated_errors(journal_file), closing(connect(journal_file)) as db:
        return db.execute("DELETE FROM marks WHERE quarter >= ?", [from_us // QUARTER_US]).rowcount
