"""Each running replica reports here, so that `vsmgw status` need not reach its node."""

import asyncio
import secrets
import socket
import time
import zlib
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from vsmgw.failurelog import Record
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.membership import ReplicaReport
from vsmgw.storage.postgres import failure_log, site_files
from vsmgw.storage.postgres.database import Database

# A replica that has not reported for this long is taken for gone.
ALIVE_S = 3.0


def new_id() -> int:
    """For a replica or a claim. It is never 0, which stands for none."""
    return secrets.randbits(62) + 1


def _heir_id(service_name: str) -> int:
    """Holds a lease for a service's next replica. It is negative, so no replica has it."""
    return -1 - zlib.crc32(service_name.encode())


class PostgresMembership:
    """The `Membership` of one replica."""

    def __init__(self, database: Database, replica_id: int) -> None:
        self._replica_id = replica_id
        self._shared_database = database
        # A connection of its own, so that a busy replica is not taken for gone.
        self._database = database.with_own_connection()

    async def changed_files(self, service: str, after: int) -> tuple[int, dict[str, bytes | None]]:
        return await site_files.fetch(self._database, service, after)

    async def report(self, service_name: str, revision: int, status: bytes) -> None:
        await self._database.rows(
            """WITH old AS (
                DELETE FROM replicas WHERE seen < now() - interval '1 hour' AND id <> $1)
            INSERT INTO replicas (id, seat, name, revision, status, seen)
            VALUES ($1, $2, $3, $4, $5, now())
            ON CONFLICT (id) DO UPDATE SET revision = $4, status = $5, seen = now()""",
            self._replica_id,
            service_name,
            socket.gethostname(),
            revision,
            status,
            timeout_s=ALIVE_S,
        )

    async def write_failure_log(self, records: Sequence[Record]) -> None:
        await failure_log.write(self._shared_database, records)

    async def others(self, service_name: str, within_s: float) -> list[bytes]:
        sql = """SELECT status FROM replicas
            WHERE seat = $1 AND id <> $2 AND seen > now() - make_interval(secs => $3)"""
        rows = await self._rows(sql, service_name, self._replica_id, within_s)
        return [row["status"] for row in rows]

    async def take_lease(self, name: str, seconds: float) -> bool:
        sql = "SELECT lease($1, $2, $3) AS epoch"
        [row] = await self._rows(sql, name, self._replica_id, seconds)
        return row["epoch"] is not None

    async def end_lease(self, name: str) -> None:
        sql = "UPDATE leases SET until = now() WHERE name = $1 AND holder = $2"
        await self._rows(sql, name, self._replica_id)

    async def bequeath_lease(self, name: str, service_name: str, seconds: float) -> None:
        sql = """UPDATE leases SET holder = $3, until = now() + make_interval(secs => $4)
            WHERE name = $1 AND holder = $2"""
        await self._rows(sql, name, self._replica_id, _heir_id(service_name), seconds)

    async def inherit_lease(self, name: str, service_name: str) -> bool:
        sql = """UPDATE leases SET holder = $2
            WHERE name = $1 AND holder = $3 AND until > now() RETURNING name"""
        return bool(await self._rows(sql, name, self._replica_id, _heir_id(service_name)))

    async def _rows(self, sql: str, *values: object) -> list[Any]:
        return await self._database.rows(sql, *values, timeout_s=ALIVE_S)

    async def leave(self) -> None:
        with suppress(UnavailableError):
            sql = "DELETE FROM replicas WHERE id = $1"
            await self._database.rows(sql, self._replica_id, timeout_s=0.5)
        await self._database.close()


async def alive(database: Database) -> list[ReplicaReport]:
    # The column `seat` holds the service name.
    sql = """SELECT seat, name, status FROM replicas
        WHERE seen > now() - make_interval(secs => $1) ORDER BY seat, name"""
    return [ReplicaReport(*row) for row in await database.rows(sql, ALIVE_S)]


async def still_running(database: Database, but: str | None) -> list[ReplicaReport]:
    """The replicas, but for those of the service `but`, once killed ones have had time to lapse."""
    deadline = time.monotonic() + ALIVE_S + 0.5
    while True:
        running = [each for each in await alive(database) if each.service_name != but]
        if not running or time.monotonic() > deadline:
            return running
        await asyncio.sleep(0.2)


async def wait_until_followed(database: Database, revision: int) -> None:
    """Waits until every running replica has this revision of the site's files.

    So a new or revoked identity counts on every replica when its command returns.
    """
    sql = """SELECT count(*) FROM replicas
        WHERE revision < $1 AND seen > now() - make_interval(secs => $2)"""
    deadline = time.monotonic() + ALIVE_S
    while await database.value(sql, revision, ALIVE_S) and time.monotonic() < deadline:
        await asyncio.sleep(0.02)
