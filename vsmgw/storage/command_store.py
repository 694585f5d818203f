"""What the concentrator keeps besides readings: commands, and the results of profiles."""

import sqlite3
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import msgspec

from vsmgw.metering.periods import DAY_US
from vsmgw.metering.times import now_us

SCHEMA = """
    CREATE TABLE commands (
        number INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, gateway TEXT NOT NULL,
        issuer TEXT NOT NULL, kind TEXT NOT NULL, revision INTEGER, expires_us INTEGER NOT NULL,
        text TEXT NOT NULL, signature BLOB NOT NULL, state TEXT NOT NULL, detail TEXT NOT NULL,
        updated_us INTEGER NOT NULL, data BLOB);
    CREATE INDEX open_commands ON commands (number) WHERE state IN ('queued', 'waiting');
    CREATE INDEX fetched ON commands (updated_us) WHERE data IS NOT NULL;
    CREATE INDEX commands_by_gateway ON commands (gateway, revision);
    CREATE TABLE results (
        number INTEGER PRIMARY KEY, id TEXT NOT NULL, revision INTEGER NOT NULL,
        gateway TEXT NOT NULL, point BLOB NOT NULL, signature BLOB NOT NULL, text TEXT NOT NULL,
        UNIQUE (id, revision))
"""
MAX_OPEN_EACH = 100
FETCHED_KEPT_US = 7 * DAY_US
OPEN = "state IN ('queued', 'waiting')"


class Filed(msgspec.Struct, gc=False):
    number: int | None
    id: str
    gateway: str
    issuer: str
    kind: str
    revision: int | None
    expires_us: int
    text: str
    signature: bytes
    state: str
    detail: str
    updated_us: int
    data: bytes | None


class SignedResult(msgspec.Struct, gc=False):
    id: str
    revision: int
    gateway: str
    point: bytes
    signature: bytes
    text: str


class ConflictError(Exception):
    pass


def file_commands(db: sqlite3.Connection, commands: Sequence[Filed]) -> list[Filed]:
    """One that is filed again stays as it is. Returns each as it is stored."""
    found = []
    for each in commands:
        sql = f"SELECT count(*) FROM commands WHERE gateway = ? AND {OPEN} AND expires_us > ?"
        if db.execute(sql, (each.gateway, now_us())).fetchone()[0] >= MAX_OPEN_EACH:
            raise ConflictError(f"{each.gateway} has {MAX_OPEN_EACH} open commands")
        sql = "INSERT OR IGNORE INTO commands VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
        db.execute(sql, msgspec.structs.astuple(each))
        found.append(
            Filed(*db.execute("SELECT * FROM commands WHERE id = ?", (each.id,)).fetchone())
        )
        if found[-1].text != each.text:
            raise ConflictError(f"another command has the id {each.id}")
    return found


def commands(
    db: sqlite3.Connection, after: int, limit: int, issuer: str | None, gateway: str | None
) -> list[Filed]:
    """Without what they fetched, which can be large."""
    sql = f"""SELECT {", ".join(Filed.__struct_fields__[:-1])}, NULL FROM commands WHERE number > ?
        AND issuer = coalesce(?, issuer) AND gateway = coalesce(?, gateway)
        ORDER BY number LIMIT ?"""
    return [Filed(*row) for row in db.execute(sql, (after, issuer, gateway, limit))]


def command(db: sqlite3.Connection, id: str) -> Filed | None:
    row = db.execute("SELECT * FROM commands WHERE id = ?", (id,)).fetchone()
    return row and Filed(*row)


def revisions(db: sqlite3.Connection) -> dict[str, int]:
    sql = "SELECT gateway, max(revision) FROM commands WHERE revision NOT NULL GROUP BY gateway"
    return dict(db.execute(sql))


def exchange(
    db: sqlite3.Connection,
    owns: Callable[[str], bool],
    reports: Sequence[tuple[Any, ...]],
    after: int,
    limit: int,
) -> list[Filed]:
    """Takes a host's reports, and returns its open commands. A final state stays."""
    for id, state, detail, data in reports:
        if (known := command(db, id)) and owns(known.gateway) and known.state != state:
            blob = None if data is None else msgspec.json.encode(data)
            sql = "UPDATE commands SET state = ?, detail = ?, updated_us = ?, data = ? WHERE id = ?"
            db.execute(f"{sql} AND {OPEN}", (state, detail[:500], now_us(), blob, id))
    # A host that was away for a day past the expiry can still say what became of it.
    if not after:
        sql = f"UPDATE commands SET state = 'expired' WHERE {OPEN} AND expires_us < ?"
        db.execute(sql, (now_us() - DAY_US,))
        sql = "UPDATE commands SET data = NULL WHERE data IS NOT NULL AND updated_us < ?"
        db.execute(sql, (now_us() - FETCHED_KEPT_US,))
    found = []
    rows = db.execute(f"SELECT * FROM commands WHERE {OPEN} AND number > ? ORDER BY 1", (after,))
    for row in rows:
        if owns(row[2]):
            found.append(Filed(*row))
            if len(found) == limit:
                break
    rows.close()
    return found


def add_results(db: sqlite3.Connection, results: Sequence[SignedResult]) -> None:
    sql = "INSERT OR IGNORE INTO results VALUES (NULL, ?, ?, ?, ?, ?, ?)"
    db.executemany(sql, map(msgspec.structs.astuple, results))


def results_page(
    db: sqlite3.Connection, gateway: str | None, after: int, limit: int, *, every_revision: bool
) -> list[tuple[int, SignedResult]]:
    rows = db.execute(
        """SELECT * FROM results AS one WHERE number > ? AND gateway = coalesce(?, gateway) AND (?
        OR NOT EXISTS (SELECT 1 FROM results WHERE id = one.id AND revision > one.revision))
        ORDER BY number LIMIT ?""",
        (after, gateway, every_revision, limit),
    )
    return [(row[0], SignedResult(*row[1:])) for row in rows]


def scan_results(
    db: sqlite3.Connection, gateway: str | None, *, every_revision: bool
) -> Iterator[SignedResult]:
    after = 0
    while page := results_page(db, gateway, after, 200, every_revision=every_revision):
        yield from (result for _, result in page)
        after = page[-1][0]
