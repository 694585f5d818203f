"""The concentrator's copy of the gateways' tariffs in SQLite."""

import sqlite3
from collections.abc import Sequence

from msgspec.structs import astuple

from vsmgw.protocol.tariffs import GatewayTariffs
from vsmgw.storage.sqlite.database import Database
from vsmgw.storage.sqlite.record_tables import as_json
from vsmgw.storage.tariff_store import TARIFF_COLUMNS

_CHOSEN = "FROM tariffs WHERE gateway IN (SELECT value FROM json_each(?))"


def tariffs_of(db: sqlite3.Connection, gateways: Sequence[str]) -> list[GatewayTariffs]:
    rows = db.execute(f"SELECT {TARIFF_COLUMNS} {_CHOSEN}", (as_json(gateways),))
    return [GatewayTariffs(*row) for row in rows]


class SqliteTariffStore:
    """The `TariffStore` in the concentrator's file."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def put(self, tariffs: Sequence[GatewayTariffs]) -> None:
        sql = f"REPLACE INTO tariffs ({TARIFF_COLUMNS}) VALUES (?, ?, ?)"
        await self._database.write(lambda db: db.executemany(sql, map(astuple, tariffs)).close())

    async def revisions(self, gateways: Sequence[str]) -> dict[str, int]:
        sql = f"SELECT gateway, revision {_CHOSEN}"
        return dict(await self._database.rows(sql, as_json(gateways)))

    async def of(self, gateways: Sequence[str]) -> list[GatewayTariffs]:
        return await self._database.read(tariffs_of, gateways)
