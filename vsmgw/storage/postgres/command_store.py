"""The concentrator's commands and results in PostgreSQL.

Text from outside may hold a NUL, so it is stored as bytes.
"""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

import asyncpg
import msgspec

from vsmgw.metering.times import now_us
from vsmgw.protocol.wire import JournalRange
from vsmgw.storage import packing
from vsmgw.storage.command_store import (
    COMMAND_COLUMNS,
    COMMAND_COLUMNS_WITHOUT_DATA,
    EXPIRY_GRACE_US,
    FETCHED_KEPT_US,
    IS_OPEN_SQL,
    MAX_DETAIL_CHARS,
    MAX_OPEN_PER_GATEWAY,
    RESULT_COLUMNS,
    ConflictError,
    Filed,
    Report,
    SignedResult,
    SweepClock,
)
from vsmgw.storage.hours import ALL_IDS
from vsmgw.storage.postgres import result_texts
from vsmgw.storage.postgres.database import Database, storable
from vsmgw.storage.postgres.reading_tables import range_row

_OPEN_AT_ONCE = 5000


def command_row(command: Filed) -> tuple[object, ...]:
    """As the SQL type `new_command`: without its number."""
    return (
        command.id,
        command.gateway,
        command.issuer,
        command.kind,
        command.revision,
        command.expires_us,
        command.text.encode(),
        command.signature,
        command.state,
        command.detail.encode(),
        command.updated_us,
        command.data,
    )


def result_row(result: SignedResult) -> tuple[object, ...]:
    """As the SQL type `signed_result`."""
    return (
        result.id.encode(),
        result.revision,
        result.gateway,
        result.point,
        result.signature,
        result.text.encode(),
    )


def _filed(row: Any) -> Filed:
    command = Filed(*row)
    command.text = row["text"].decode()
    command.detail = row["detail"].decode()
    return command


class PostgresCommandStore:
    """The `CommandStore` that all replicas of the concentrator share."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._sweep_clock = SweepClock()

    async def _commands(self, sql: str, *values: object) -> list[Filed]:
        return [_filed(row) for row in await self._database.rows(sql, *values)]

    async def file_commands(self, commands: Sequence[Filed]) -> list[Filed]:
        rows = [command_row(command) for command in commands]
        try:
            sql = "SELECT file_commands($1, $2, $3)"
            await self._database.rows(sql, rows, now_us(), MAX_OPEN_PER_GATEWAY)
        except asyncpg.CheckViolationError as error:
            raise ConflictError(error.args[0]) from None
        sql = f"""SELECT {COMMAND_COLUMNS}
            FROM unnest($1::text[]) WITH ORDINALITY AS new (id, place) JOIN commands USING (id)
            ORDER BY place"""
        return await self._commands(sql, [command.id for command in commands])

    async def commands(
        self, after: int, limit: int, issuer: str | None, gateway: str | None
    ) -> list[Filed]:
        sql = f"""SELECT {COMMAND_COLUMNS_WITHOUT_DATA} FROM commands
            WHERE number > $1 AND issuer = coalesce($2, issuer) AND gateway = coalesce($3, gateway)
            ORDER BY number LIMIT $4"""
        return await self._commands(sql, after, issuer, gateway, limit)

    async def command(self, id: str) -> Filed | None:
        found = await self._commands(f"SELECT {COMMAND_COLUMNS} FROM commands WHERE id = $1", id)
        return found[0] if found else None

    async def revisions(self) -> dict[str, int]:
        sql = """SELECT gateway, max(revision) FROM commands WHERE revision IS NOT NULL
            GROUP BY gateway ORDER BY gateway"""
        return dict(await self._database.rows(sql))

    async def exchange(
        self, owns: Callable[[str], bool], reports: Sequence[Report], after: int, limit: int
    ) -> list[Filed]:
        if reports:
            await self._take_reports(owns, reports)
        is_first_page = not after
        if is_first_page:
            await self._sweep()
        return await self._open_commands(owns, after, limit)

    async def _take_reports(self, owns: Callable[[str], bool], reports: Sequence[Report]) -> None:
        sql = "SELECT id, gateway FROM commands WHERE id = ANY ($1)"
        known = await self._database.rows(sql, [storable(id) for id, *_ in reports])
        own_ids = {id for id, gateway in known if owns(gateway)}
        rows = []
        for id, state, detail, data in reports:
            if id in own_ids:
                fetched = None if data is None else msgspec.json.encode(data)
                rows.append((id, state, detail[:MAX_DETAIL_CHARS].encode(), fetched))
        await self._database.rows("SELECT take_reports($1, $2)", rows, now_us())

    async def _sweep(self) -> None:
        clock = self._sweep_clock
        sql = "SELECT number, text FROM commands WHERE number > $1 ORDER BY number DESC LIMIT 1"
        for newest in await self._database.rows(sql, clock.number):
            clock.see(*newest)
        sure_us = clock.now_us()
        sql = "SELECT sweep_commands($1, $2)"
        await self._database.rows(sql, sure_us - EXPIRY_GRACE_US, sure_us - FETCHED_KEPT_US)

    async def _open_commands(
        self, owns: Callable[[str], bool], after: int, limit: int
    ) -> list[Filed]:
        # Only the caller knows whose a gateway is, so first find the numbers, which are small.
        numbers: list[int] = []
        sql = f"""SELECT number, gateway FROM commands WHERE {IS_OPEN_SQL} AND number > $1
            ORDER BY number LIMIT {_OPEN_AT_ONCE}"""
        while len(numbers) < limit:
            page = await self._database.rows(sql, after)
            if not page:
                break
            numbers += [number for number, gateway in page if owns(gateway)]
            after = page[-1]["number"]
        if not numbers:
            return []
        sql = f"SELECT {COMMAND_COLUMNS} FROM commands WHERE number = ANY ($1) ORDER BY number"
        return await self._commands(sql, numbers[:limit])

    async def add_results(
        self, covered: JournalRange, results: Sequence[SignedResult]
    ) -> int | None:
        packed = await asyncio.to_thread(packing.packed_results, results)
        rows = [result_row(result) for result in packed]
        sql = "SELECT add_results(never_back($1), $2)"
        position = int(await self._database.value(sql, range_row(covered), rows))
        await result_texts.pack_replaced(self._database, results)
        return position

    async def results(
        self,
        gateway: str | None,
        after: int,
        limit: int,
        *,
        every_revision: bool = True,
        upto: int = ALL_IDS.last,
    ) -> list[tuple[int, SignedResult]]:
        sql = f"""SELECT number, {RESULT_COLUMNS} FROM results AS one
            WHERE number > $1 AND number <= $5 AND gateway = coalesce($2, gateway)
            AND ($3 OR revision = (SELECT max(revision) FROM results WHERE id = one.id))
            ORDER BY number LIMIT $4"""
        rows = await self._database.rows(sql, after, gateway, every_revision, limit, upto)
        numbered = [
            (number, SignedResult(id.decode(), revision, owner, point, signature, text.decode()))
            for number, id, revision, owner, point, signature, text in rows
        ]
        await result_texts.unpack_page(self._database, [result for _, result in numbered])
        return numbered
