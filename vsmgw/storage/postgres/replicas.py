"""Each running replica reports here, so that `vsmgw status` need not reach its node."""

import asyncio
import secrets
import socket
import time

import msgspec

from vsmgw.storage.postgres.database import Database
from vsmgw.storage.postgres.site_files import ALIVE_S


class Replica(msgspec.Struct):
    """`name` is its machine's or container's, and `status` what its /status answers."""

    service_name: str
    name: str
    status: bytes


def new_id() -> int:
    return secrets.randbits(62) + 1


async def report(
    database: Database, id: int, service_name: str, revision: int, status: bytes
) -> None:
    await database.rows(
        """WITH old AS (DELETE FROM replicas WHERE seen < now() - interval '1 hour' AND id <> $1)
        INSERT INTO replicas VALUES ($1, $2, $3, $4, $5, now())
        ON CONFLICT (id) DO UPDATE SET revision = $4, status = $5, seen = now()""",
        *(id, service_name, socket.gethostname(), revision, status),
        timeout_s=ALIVE_S,
    )


async def leave(database: Database, id: int) -> None:
    await database.rows("DELETE FROM replicas WHERE id = $1", id, timeout_s=0.5)


async def alive(database: Database) -> list[Replica]:
    sql = """SELECT seat, name, status FROM replicas
        WHERE seen > now() - make_interval(secs => $1) ORDER BY seat, name"""
    return [Replica(*row) for row in await database.rows(sql, ALIVE_S, timeout_s=ALIVE_S)]


async def remaining_gateways(database: Database, but: str) -> list[Replica]:
    """Those of any other seat that still report, once killed ones have had time to lapse."""
    deadline = time.monotonic() + ALIVE_S + 0.5
    while found := [each for each in await alive(database) if each.service_name != but]:
        if time.monotonic() > deadline:
            break
        await asyncio.sleep(0.2)
    return found
