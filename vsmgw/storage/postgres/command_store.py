"""The concentrator's commands and results in PostgreSQL."""

from collections.abc import Callable, Sequence
from typing import Any

import asyncpg
import msgspec
from msgspec.structs import astuple

from vsmgw.metering.periods import DAY_US
from vsmgw.metering.times import now_us
from vsmgw.protocol.wire import JournalRange
from vsmgw.storage import command_store as office
from vsmgw.storage.command_store import Filed, SignedResult
from vsmgw.storage.postgres.database import Database, storable

_OPEN_AT_ONCE = 5000


def stretch_row(stretch: JournalRange) -> tuple[object, ...]:
    return (stretch.journal.encode(), stretch.after, stretch.upto, stretch.first)


def command_row(each: Filed) -> tuple[object, ...]:
    """Without its number."""
    text, detail = each.text.encode(), each.detail.encode()
    return (
        *astuple(each)[1:7],
        text,
        each.signature,
        each.state,
        detail,
        each.updated_us,
        each.data,
    )


def result_row(each: SignedResult) -> tuple[object, ...]:
    return (each.id.encode(), *astuple(each)[1:-1], each.text.encode())


def _filed(row: Sequence[Any]) -> Filed:
    filed = Filed(*row)
    filed.text, filed.detail = row[7].decode(), row[10].decode()
    return filed


class PostgresCommandStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def file_commands(self, commands: Sequence[Filed]) -> list[Filed]:
        sql, filing = "SELECT file_commands($1, $2, $3)", list(map(command_row, commands))
        try:
            await self._database.rows(sql, filing, now_us(), office.MAX_OPEN_PER_GATEWAY)
        except asyncpg.CheckViolationError as error:
            raise office.ConflictError(error.args[0]) from None
        sql = """SELECT commands.* FROM unnest($1::text[]) WITH ORDINALITY AS new (id, place)
            JOIN commands USING (id) ORDER BY place"""
        return list(map(_filed, await self._database.rows(sql, [each.id for each in commands])))

    async def commands(
        self, after: int, limit: int, issuer: str | None, gateway: str | None
    ) -> list[Filed]:
        sql = f"""SELECT {", ".join(Filed.__struct_fields__[:-1])}, NULL FROM commands
            WHERE number > $1 AND issuer = coalesce($2, issuer) AND gateway = coalesce($3, gateway)
            ORDER BY number LIMIT $4"""
        return list(map(_filed, await self._database.rows(sql, after, issuer, gateway, limit)))

    async def command(self, id: str) -> Filed | None:
        rows = await self._database.rows("SELECT * FROM commands WHERE id = $1", id)
        return _filed(rows[0]) if rows else None

    async def revisions(self) -> dict[str, int]:
        sql = """SELECT gateway, max(revision) FROM commands WHERE revision IS NOT NULL
            GROUP BY 1 ORDER BY 1"""
        return dict(await self._database.rows(sql))

    async def _take(self, owns: Callable[[str], bool], reports: Sequence[tuple[Any, ...]]) -> None:
        sql = "SELECT id, gateway FROM commands WHERE id = ANY ($1)"
        known = await self._database.rows(sql, [storable(each[0]) for each in reports])
        own = {id for id, gateway in known if owns(gateway)}
        rows = [
            (id, state, detail[:500].encode(), None if data is None else msgspec.json.encode(data))
            for id, state, detail, data in reports
            if id in own
        ]
        await self._database.rows("SELECT take_reports($1, $2)", rows, now_us())

    async def exchange(
        self,
        owns: Callable[[str], bool],
        reports: Sequence[tuple[Any, ...]],
        after: int,
        limit: int,
    ) -> list[Filed]:
        rows = self._database.rows
        if reports:
            await self._take(owns, reports)
        # A host that was away for a day past the expiry can still say what became of it.
        if not after:
            now = now_us()
            await rows("SELECT sweep_commands($1, $2)", now - DAY_US, now - office.FETCHED_KEPT_US)
        numbers: list[int] = []
        sql = f"""SELECT number, gateway FROM commands WHERE {office.IS_OPEN_SQL} AND number > $1
            ORDER BY number LIMIT {_OPEN_AT_ONCE}"""
        while len(numbers) < limit and (page := await rows(sql, after)):
            numbers += [number for number, gateway in page if owns(gateway)]
            after = page[-1][0]
        sql = "SELECT * FROM commands WHERE number = ANY ($1) ORDER BY number"
        return list(map(_filed, await rows(sql, numbers[:limit]))) if numbers else []

    async def add_results(
        self, stretch: JournalRange, results: Sequence[SignedResult]
    ) -> int | None:
        sql, rows = "SELECT add_results($1, $2)", list(map(result_row, results))
        return int(await self._database.value(sql, stretch_row(stretch), rows))

    async def results(
        self, gateway: str | None, after: int, limit: int, *, every_revision: bool = True
    ) -> list[tuple[int, SignedResult]]:
        rows = await self._database.rows(
            """SELECT * FROM results AS one WHERE number > $1 AND gateway = coalesce($2, gateway)
            AND ($3 OR revision = (SELECT max(revision) FROM results WHERE id = one.id))
            ORDER BY number LIMIT $4""",
            *(after, gateway, every_revision, limit),
        )
        return [
            (number, SignedResult(id.decode(), revision, owner, point, signature, text.decode()))
            for number, id, revision, owner, point, signature, text in rows
        ]
