"""The concentrator's tables, and the queries that read them.

Meters and layouts are stored once and named by number. A delivery is one request: its `proof`
lists each batch's signature and members, from which the signed bytes can be put together again.
"""

import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing

import msgspec

from vsmgw.protocol.wire import JournalRange
from vsmgw.storage.journal import Entry
from vsmgw.storage.reading_store import Added, Query, SignedBatch

FILE_NAME = "readings.db"
MIGRATIONS = (
    """
    CREATE TABLE meters (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, gateway TEXT NOT NULL);
    CREATE TABLE layouts (id INTEGER PRIMARY KEY, layout BLOB NOT NULL UNIQUE);
    CREATE TABLE keys (
        id INTEGER PRIMARY KEY, gateway TEXT NOT NULL, point BLOB NOT NULL,
        UNIQUE (gateway, point));
    CREATE TABLE readings (
        meter INTEGER, time_us INTEGER, delivery INTEGER NOT NULL, layout INTEGER NOT NULL,
        numbers BLOB NOT NULL, PRIMARY KEY (meter, time_us)) WITHOUT ROWID;
    CREATE TABLE variants (
        id INTEGER PRIMARY KEY, meter INTEGER NOT NULL, time_us INTEGER NOT NULL,
        body BLOB NOT NULL, conflict INTEGER NOT NULL, UNIQUE (meter, time_us, body));
    CREATE TABLE deliveries (
        id INTEGER PRIMARY KEY, stored_us INTEGER NOT NULL, proof BLOB NOT NULL);
    CREATE TABLE positions (journal TEXT PRIMARY KEY, position INTEGER NOT NULL) WITHOUT ROWID;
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
""",
)
VERSION = len(MIGRATIONS)


class Proof(msgspec.Struct, array_like=True, gc=False):
    """One batch. A member is (meter, time), with a variant's id if its bytes are not the first."""

    key: int
    signature: bytes
    members: list[tuple[int, ...]]


_READINGS = """SELECT time_us, layouts.layout, numbers FROM readings
    CROSS JOIN layouts ON layouts.id = readings.layout
    WHERE meter = ? AND time_us >= ? AND time_us < ? ORDER BY time_us LIMIT ?"""

_BROUGHT = """SELECT gateway, name, layouts.layout, numbers FROM readings
    CROSS JOIN layouts ON layouts.id = readings.layout CROSS JOIN meters ON meters.id = meter
    WHERE meter = ? AND time_us = ? AND delivery = ?"""


def page(db: sqlite3.Connection, query: Query, after: tuple[str, int], limit: int) -> list[Entry]:
    """The readings that follow a (meter, time), in that order."""
    found: list[Entry] = []
    sql = "SELECT id, name, gateway FROM meters WHERE name >= ? ORDER BY name"
    for number, name, gateway in db.execute(sql, after[:1]):
        if not query.wants(gateway, name):
            continue
        start = max(query.from_us, after[1] + 1) if name == after[0] else query.from_us
        if query.conflicts:
            # One time may have several, so a page ends only with a meter.
            rows = db.execute(
                """SELECT time_us, body FROM variants WHERE meter = ? AND time_us >= ?
                AND time_us < ? AND conflict ORDER BY time_us, id""",
                (number, start, query.to_us),
            )
            found += [(gateway, name, time_us, body) for time_us, body in rows]
        else:
            rows = db.execute(_READINGS, (number, start, query.to_us, limit - len(found)))
            found += [(gateway, name, at, layout + b"|" + rest) for at, layout, rest in rows]
        if len(found) >= limit:
            break
    return found


def stored_body(db: sqlite3.Connection, meter: int, time_us: int) -> bytes | None:
    row = db.execute(_READINGS, (meter, time_us, time_us + 1, 1)).fetchone()
    return None if row is None else bytes(row[1] + b"|" + row[2])


def brought(db: sqlite3.Connection, after: int, upto: int, limit: int) -> tuple[int, list[Entry]]:
    """What the next deliveries stored first, up to about `limit`, and the last one's id."""
    found: dict[tuple[int, int], Entry] = {}
    sql = "SELECT id, proof FROM deliveries WHERE id > ? AND id <= ? ORDER BY id"
    with closing(db.execute(sql, (after, upto))) as deliveries:
        for after, blob in deliveries:
            for proof in msgspec.msgpack.decode(blob, type=list[Proof]):
                for meter, time_us, *_ in proof.members:
                    if row := db.execute(_BROUGHT, (meter, time_us, after)).fetchone():
                        found[meter, time_us] = (row[0], row[1], time_us, row[2] + b"|" + row[3])
            if len(found) >= limit:
                break
    return after, list(found.values())


def signed_batches(
    db: sqlite3.Connection, gateways: Collection[str] | None = None
) -> Iterator[SignedBatch]:
    """Every batch that brought something new, as it was signed. Missing readings are empty."""
    names = dict(db.execute("SELECT id, name FROM meters"))
    for delivery, blob in db.execute("SELECT id, proof FROM deliveries ORDER BY id"):
        seen = set()
        for proof in msgspec.msgpack.decode(blob, type=list[Proof]):
            sql = "SELECT gateway, point FROM keys WHERE id = ?"
            gateway, point = db.execute(sql, (proof.key,)).fetchone()
            if gateways is not None and gateway not in gateways:
                continue
            batch = SignedBatch(gateway, point, proof.signature, [])
            for meter, time_us, *variant in proof.members:
                row = (
                    None if variant else db.execute(_BROUGHT, (meter, time_us, delivery)).fetchone()
                )
                batch.first.append(row is not None and (meter, time_us) not in seen)
                if row:
                    seen.add((meter, time_us))
                    body = row[2] + b"|" + row[3]
                elif variant:
                    row = db.execute("SELECT body FROM variants WHERE id = ?", variant).fetchone()
                    body = row and row[0]
                else:
                    body = stored_body(db, meter, time_us)
                batch.readings.append((names[meter], time_us, body or b""))
            yield batch


def move_position(db: sqlite3.Connection, stretch: JournalRange) -> Added:
    """A position never jumps a gap. After a restore it lags, and the host then rewinds to it."""
    sql = "SELECT position FROM positions WHERE journal = ?"
    (position,) = db.execute(sql, (stretch.journal,)).fetchone() or (0,)
    missed = max(stretch.after - position, 0) * stretch.first
    if position != stretch.upto and (position >= stretch.after or stretch.first):
        position = stretch.upto
        db.execute("REPLACE INTO positions VALUES (?, ?)", (stretch.journal, position))
    return Added(position, missed=missed)
