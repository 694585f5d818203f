"""Keeps the texts in the concentrator's table of results packed. See `vsmgw.storage.packing`.

A rewrite needs no lock: it changes how a text is stored, and never what it unpacks to.
"""

import asyncio
from collections.abc import Callable, Mapping, Sequence

from vsmgw.storage import packing
from vsmgw.storage.command_store import SignedResult
from vsmgw.storage.postgres.database import Database, columns

_IDS_AT_ONCE = 20


async def _revisions(database: Database, lowest: Mapping[str, int]) -> dict[str, dict[int, str]]:
    if not lowest:
        return {}
    sql = """SELECT id, revision, text FROM unnest($1::bytea[], $2::bigint[]) AS asked (id, lowest)
        JOIN results USING (id) WHERE revision >= lowest"""
    rows = await database.rows(sql, [id.encode() for id in lowest], list(lowest.values()))
    found: dict[str, dict[int, str]] = {}
    for id, revision, text in rows:
        found.setdefault(id.decode(), {})[revision] = text.decode()
    return found


async def _repack(
    database: Database, lowest: Mapping[str, int], savings: packing.Savings, *, undo: bool
) -> None:
    rows = []
    for id, stored in (await _revisions(database, lowest)).items():
        rewrites = await asyncio.to_thread(packing.repacked, stored, undo=undo)
        savings.add(stored, rewrites)
        rows += [(id.encode(), each.revision, each.new.encode()) for each in rewrites]
    if rows:
        # A row that another is rewriting or deleting is left to them, so this waits for none.
        sql = """UPDATE results SET text = free.text FROM (
                SELECT number, new.text
                FROM unnest($1::bytea[], $2::bigint[], $3::bytea[]) AS new (id, revision, text)
                JOIN results USING (id, revision) FOR UPDATE OF results SKIP LOCKED
            ) AS free WHERE results.number = free.number"""
        await database.rows(sql, *columns(rows, 3))


async def pack_replaced(database: Database, added: Sequence[SignedResult]) -> None:
    await _repack(database, packing.replaced_by(added), packing.Savings(), undo=False)


async def unpack_page(database: Database, page: Sequence[SignedResult]) -> None:
    needed = await _revisions(database, packing.needed_for(page))
    await asyncio.to_thread(packing.unpack_page, page, needed)


async def repack_all(
    database: Database, progress: Callable[[int], None], *, undo: bool
) -> packing.Savings:
    savings = packing.Savings()
    sql = "SELECT DISTINCT id FROM results WHERE id > $1 ORDER BY id LIMIT $2"
    after = b""
    while ids := [id for (id,) in await database.rows(sql, after, _IDS_AT_ONCE)]:
        await _repack(database, {id.decode(): 0 for id in ids}, savings, undo=undo)
        progress(savings.rewritten)
        after = ids[-1]
    return savings
