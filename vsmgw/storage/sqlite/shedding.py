"""What a journal at its quota deletes besides readings, and the alarms that it raises for it.

`vsmgw.storage.quota` has the rules. Each function runs inside the caller's transaction. One that
deletes does one short step, and returns whether there was anything to delete.
"""

import sqlite3
from collections.abc import Callable

from vsmgw.metering.times import MAX_US, now_us
from vsmgw.storage import quota
from vsmgw.storage.sqlite import journal_tables, record_tables
from vsmgw.storage.sqlite.database import scalar

# In `meta`, with what was lost after it. The value is JSON: [the quota in bytes, when].
_LOSS_PREFIX = "quota took "
_LOSS_KEYS = f"key GLOB '{_LOSS_PREFIX}*'"


def unsent_bytes(db: sqlite3.Connection) -> int:
    sql = "SELECT total(length(text)) FROM results INDEXED BY unsent WHERE text IS NOT NULL"
    return int(scalar(db, sql))


def forget_sent_samples(db: sqlite3.Connection, made_before_us: int = MAX_US) -> bool:
    """Notes how far each profile has lost its records, so that no period is issued twice."""
    rows = db.execute(
        """SELECT id, gateway, profile, start_us FROM results INDEXED BY sent_samples
        WHERE text IS NULL AND NOT billing AND made_us < ? ORDER BY made_us LIMIT ?""",
        (made_before_us, quota.SHED_STEP_ROWS),
    ).fetchall()
    db.executemany("DELETE FROM results WHERE id = ?", [(id,) for id, *_ in rows])
    # A profile without a pointer is no longer in force.
    db.executemany(
        """INSERT INTO documents (kind, gateway, key, data)
        SELECT 'forgotten', gateway, key, ?3 FROM documents
        WHERE kind = 'pointer' AND gateway = ?1 AND key = ?2
        ON CONFLICT (kind, gateway, key) DO UPDATE SET data = excluded.data
        WHERE CAST(excluded.data AS INTEGER) > CAST(data AS INTEGER)""",
        [(gateway, profile, b"%d" % start_us) for _, gateway, profile, start_us in rows],
    )
    return bool(rows)


def forget_samples_without_readings(db: sqlite3.Connection) -> bool:
    """A result whose readings are gone can be neither revised nor made again."""
    oldest_us = scalar(db, "SELECT received_us FROM log ORDER BY seq LIMIT 1")
    return forget_sent_samples(db, MAX_US if oldest_us is None else oldest_us)


def give_up_samples(db: sqlite3.Connection) -> bool:
    sql = "SELECT id FROM results INDEXED BY unsent WHERE text IS NOT NULL AND NOT billing LIMIT ?"
    ids = [id for (id,) in db.execute(sql, (quota.SHED_STEP_ROWS,))]
    record_tables.drop_texts(db, ids)
    return bool(ids)


def _drop_quarantine(db: sqlite3.Connection) -> bool:
    sql = "DELETE FROM quarantine WHERE id IN (SELECT id FROM quarantine ORDER BY id LIMIT ?)"
    return db.execute(sql, (quota.SHED_STEP_ROWS,)).rowcount > 0


def _drop_receipts(db: sqlite3.Connection) -> bool:
    sql = "DELETE FROM receipts WHERE day = (SELECT min(day) FROM receipts)"
    return db.execute(sql).rowcount > 0


def _drop_lines(db: sqlite3.Connection) -> bool:
    """The older half of the longest log. Its last line stays, which the next is numbered by."""
    longest = db.execute(
        """SELECT gateway, book, (min(number) + max(number) + 1) / 2 FROM lines
        WHERE book <> 'calibration' GROUP BY gateway, book HAVING count(*) > 1
        ORDER BY count(*) DESC LIMIT 1"""
    ).fetchone()
    if longest is None:
        return False
    db.execute("DELETE FROM lines WHERE gateway = ? AND book = ? AND number < ?", longest)
    return True


def _forget_sent_bills(db: sqlite3.Connection) -> bool:
    sql = """DELETE FROM results WHERE id IN
        (SELECT id FROM results WHERE text IS NULL AND billing ORDER BY id LIMIT ?)"""
    return db.execute(sql, (quota.SHED_STEP_ROWS,)).rowcount > 0


def _drop_quarter_hour(db: sqlite3.Connection) -> bool:
    oldest = scalar(db, "SELECT min(quarter) FROM marks")
    return oldest is not None and record_tables.drop_quarter_hour_values(db, oldest, MAX_US)


# In the order in which they go, each under the words of its alarm.
_LAST_RESORTS: dict[str, Callable[[sqlite3.Connection], bool]] = {
    "quarantine entries": _drop_quarantine,
    "receipts": _drop_receipts,
    "lines of the system and consumer logs": _drop_lines,
    "the records by which late readings revise bills": _forget_sent_bills,
    "the oldest values of the billing series": _drop_quarter_hour,
}


def take_last_resort(db: sqlite3.Connection, quota_bytes: int) -> bool:
    """Deletes some of what should have been kept, and notes the loss."""
    for what, drop in _LAST_RESORTS.items():
        if drop(db):
            loss = record_tables.as_json([quota_bytes, now_us()])
            journal_tables.put_meta(db, _LOSS_PREFIX + what, loss)
            return True
    return False


def losses(db: sqlite3.Connection, quota_bytes: int) -> list[str]:
    """What a quota of this size, or a larger one, has taken as a last resort."""
    sql = f"SELECT key FROM meta WHERE {_LOSS_KEYS} AND json_extract(value, '$[0]') >= ?"
    return [key.removeprefix(_LOSS_PREFIX) for (key,) in db.execute(sql, (quota_bytes,))]


def forget_losses(db: sqlite3.Connection, before_us: int) -> None:
    sql = f"DELETE FROM meta WHERE {_LOSS_KEYS} AND json_extract(value, '$[1]') < ?"
    db.execute(sql, (before_us,))
