"""The tables of the journal's file and of the concentrator's, and how a file gets them.

`vsmgw.storage.schema` says which steps are allowed. The format version is `PRAGMA user_version`.
"""

import sqlite3
from contextlib import closing

from vsmgw.storage.schema import STEPS_TABLE, Schema, SchemaState, Step

# `marks` and `receipts` are keyed by time first, so that a whole town's are appended and deleted
# in runs. One meter's series then costs a look-up for each quarter-hour.
_JOURNAL_BASE = """
    CREATE TABLE meta (key TEXT PRIMARY KEY, value) WITHOUT ROWID;
    CREATE TABLE log (
        seq INTEGER PRIMARY KEY, count INTEGER NOT NULL, received_us INTEGER NOT NULL,
        crc INTEGER NOT NULL, entries BLOB NOT NULL);
    CREATE TABLE cursors (recipient TEXT PRIMARY KEY, seq INTEGER NOT NULL) WITHOUT ROWID;
    CREATE TABLE segments (seq INTEGER PRIMARY KEY);
    CREATE TABLE spans (
        segment INTEGER, gateway TEXT, first_us INTEGER NOT NULL, last_us INTEGER NOT NULL,
        seqs BLOB NOT NULL, PRIMARY KEY (segment, gateway)) WITHOUT ROWID;
    CREATE TABLE parked (
        id INTEGER PRIMARY KEY AUTOINCREMENT, recipient TEXT NOT NULL, gateway TEXT NOT NULL,
        meter TEXT NOT NULL, time_us INTEGER NOT NULL, body BLOB NOT NULL, cause TEXT NOT NULL,
        UNIQUE (recipient, meter, time_us, body));
    CREATE TABLE quarantine (
        id INTEGER PRIMARY KEY, received_us INTEGER NOT NULL, gateway TEXT NOT NULL,
        meter TEXT NOT NULL, topic TEXT NOT NULL, cause TEXT NOT NULL, detail TEXT NOT NULL,
        payload BLOB NOT NULL);
    CREATE INDEX quarantine_by_meter ON quarantine (meter);
    CREATE TABLE meters (meter TEXT PRIMARY KEY, state BLOB NOT NULL);

    CREATE TABLE marks (
        quarter INTEGER, meter TEXT, layout BLOB, offset_us INTEGER NOT NULL, rest BLOB NOT NULL,
        received_day INTEGER NOT NULL, PRIMARY KEY (quarter, meter, layout)) WITHOUT ROWID;
    CREATE TABLE touches (
        id INTEGER PRIMARY KEY AUTOINCREMENT, gateway TEXT NOT NULL, time_us INTEGER NOT NULL);
    CREATE TABLE documents (
        kind TEXT, gateway TEXT, key TEXT, data BLOB NOT NULL,
        PRIMARY KEY (kind, gateway, key)) WITHOUT ROWID;
    CREATE TABLE results (
        id INTEGER PRIMARY KEY AUTOINCREMENT, gateway TEXT NOT NULL, profile TEXT NOT NULL,
        start_us INTEGER NOT NULL, revision INTEGER NOT NULL, digest BLOB NOT NULL,
        weight INTEGER NOT NULL, billing INTEGER NOT NULL, recipient TEXT NOT NULL,
        pseudonym INTEGER NOT NULL, text TEXT, made_us INTEGER NOT NULL,
        UNIQUE (gateway, profile, start_us, revision));
    CREATE INDEX unsent ON results (recipient, pseudonym, id, billing, made_us)
        WHERE text IS NOT NULL;
    CREATE TABLE receipts (
        day INTEGER, gateway TEXT, recipient TEXT, what TEXT, first_us INTEGER NOT NULL,
        last_us INTEGER NOT NULL, count INTEGER NOT NULL,
        PRIMARY KEY (day, gateway, recipient, what)) WITHOUT ROWID;
    CREATE TABLE lines (
        gateway TEXT, book TEXT, number INTEGER, time TEXT NOT NULL, event TEXT NOT NULL,
        detail TEXT NOT NULL, hash TEXT, PRIMARY KEY (gateway, book, number)) WITHOUT ROWID
"""

_READINGS_BASE = """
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
"""

_SENT_SAMPLES = Step(
    "sent samples",
    "CREATE INDEX sent_samples ON results (made_us) WHERE text IS NULL AND NOT billing",
)
_DIGESTS = Step(
    "digests",
    """CREATE TABLE digests (
        id INTEGER PRIMARY KEY, received_us INTEGER NOT NULL, count INTEGER NOT NULL,
        entries BLOB NOT NULL)""",
)
_ALARMS = Step(
    "alarms",
    """CREATE TABLE alarms (
        host TEXT, cause TEXT, raised_us INTEGER NOT NULL, readings INTEGER NOT NULL,
        newest_us INTEGER, PRIMARY KEY (host, cause)) WITHOUT ROWID""",
)
_TARIFFS = Step(
    "tariffs",
    """CREATE TABLE tariffs (
        gateway TEXT PRIMARY KEY, revision INTEGER NOT NULL, data BLOB NOT NULL)""",
)
_ERASURES = Step(
    "erasures",
    """CREATE TABLE erasures (
        gateway TEXT, before_us INTEGER, text BLOB NOT NULL, signer BLOB NOT NULL,
        signature BLOB NOT NULL, PRIMARY KEY (gateway, before_us)) WITHOUT ROWID;
    CREATE TABLE repeats (
        meter INTEGER, time_us INTEGER, variant INTEGER, delivery INTEGER,
        PRIMARY KEY (meter, time_us, variant, delivery)) WITHOUT ROWID;
    CREATE TABLE retention (searched INTEGER NOT NULL, believed_us INTEGER NOT NULL);
    INSERT INTO retention VALUES (0, 0)""",
)
_HOURS = Step(
    "hours",
    """CREATE TABLE hours (
        source TEXT, hour INTEGER, part INTEGER, first_id INTEGER NOT NULL,
        last_id INTEGER NOT NULL, PRIMARY KEY (source, hour, part)) WITHOUT ROWID""",
)

JOURNAL = Schema(
    _JOURNAL_BASE,
    steps=(
        _SENT_SAMPLES,
        _DIGESTS,
    ),
)
READINGS = Schema(
    _READINGS_BASE,
    steps=(
        _ALARMS,
        _TARIFFS,
        _ERASURES,
        _HOURS,
    ),
)


def tables_of(db: sqlite3.Connection) -> list[str]:
    sql = "SELECT name FROM main.sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite_%'"
    return [name for (name,) in db.execute(sql)]


def columns_of(db: sqlite3.Connection, table: str) -> dict[str, str]:
    """Each column with the SQL of its default. It is empty if there is no such table."""
    sql = "SELECT name, coalesce(dflt_value, 'NULL') FROM pragma_table_info(?, 'main')"
    return dict(db.execute(sql, (table,)))


def state_of(db: sqlite3.Connection) -> SchemaState:
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if STEPS_TABLE not in tables_of(db):
        return SchemaState(version)
    return SchemaState(version, {name for (name,) in db.execute(f"SELECT name FROM {STEPS_TABLE}")})


def apply(db: sqlite3.Connection, schema: Schema, state: SchemaState) -> None:
    """Applies all that the file lacks, in one transaction. If it raises, close the connection."""
    if not schema.is_applied(state):
        script = schema.script(state)
        db.executescript(f"BEGIN IMMEDIATE; {script}; PRAGMA user_version={schema.version}; COMMIT")


def pretend_applied(db: sqlite3.Connection, schema: Schema) -> None:
    """Lets a read-only connection query a file that lacks additive steps, such as a backup.

    Temporary views show a missing table as empty, and a missing column with its default.
    """
    with closing(sqlite3.connect(":memory:")) as model:
        apply(model, schema, SchemaState(0))
        expected = {table: columns_of(model, table) for table in tables_of(model)}
    db.execute("PRAGMA temp_store=MEMORY")
    for table, defaults in expected.items():
        present = columns_of(db, table)
        if defaults.keys() <= present.keys():
            continue
        columns = [
            f'"{name}"' if name in present else f'{default} AS "{name}"'
            for name, default in defaults.items()
        ]
        source = f"FROM main.{table}" if present else "WHERE 0"
        db.execute(f"CREATE TEMP VIEW {table} AS SELECT {', '.join(columns)} {source}")
