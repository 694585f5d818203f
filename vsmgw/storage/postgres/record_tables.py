"""The writes to a gateway's records. Each is one statement, and locks its shard first."""

from collections.abc import Iterable, Mapping

from vsmgw.metering import logbook
from vsmgw.metering.logbook import Note
from vsmgw.metering.times import format_time, now_us
from vsmgw.storage import quota, record_rows
from vsmgw.storage.postgres.database import Database, storable
from vsmgw.storage.postgres.journal_tables import EPOCH
from vsmgw.storage.records import Change, Key


def new_notes(notes: Iterable[Note]) -> list[tuple[object, ...]]:
    """As the SQL type `new_note`. The database numbers and seals each line."""
    rows: list[tuple[object, ...]] = []
    for note in notes:
        time = format_time(now_us())
        detail = note.detail[: record_rows.MAX_NOTE_CHARS]
        head, rest = logbook.around_seal(note.gateway, time, note.event, detail)
        rows.append((note.gateway, note.book, time, note.event, detail.encode(), head, rest))
    return rows


def _new_documents(documents: Mapping[Key, bytes | None]) -> list[tuple[object, ...]]:
    return [
        (kind, gateway, storable(key), data) for (kind, gateway, key), data in documents.items()
    ]


async def apply(database: Database, shard: str, change: Change) -> None:
    await database.rows(
        "SELECT apply_change($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
        shard,
        EPOCH.get(),
        now_us(),
        _new_documents(change.expected),
        _new_documents(change.documents),
        new_notes(change.notes),
        logbook.KEPT_LINES,
        [record_rows.result_row(result) for result in change.results],
        [record_rows.receipt_row(receipt) for receipt in change.receipts],
        change.sent,
        change.handled,
    )


async def shed_samples(database: Database, shard: str) -> bool:
    """Gives up some unsent results that are not for billing. Returns whether there were any."""
    sql = """UPDATE issued SET text = NULL FROM lock_shard($1, NULL)
        WHERE shard = $1 AND id = ANY (ARRAY(
            SELECT id FROM issued WHERE shard = $1 AND text IS NOT NULL AND NOT billing
            ORDER BY recipient, pseudonym, id LIMIT $2))
        RETURNING id"""
    return bool(await database.rows(sql, shard, quota.SHED_STEP_ROWS))
