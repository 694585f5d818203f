"""The concentrator's copy of the gateways' tariffs in PostgreSQL."""

from collections.abc import Sequence

from msgspec.structs import astuple

from vsmgw.protocol.tariffs import GatewayTariffs
from vsmgw.storage.postgres.database import Database, columns
from vsmgw.storage.tariff_store import TARIFF_COLUMNS


class PostgresTariffStore:
    """The `TariffStore` that a site's replicas share."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def put(self, tariffs: Sequence[GatewayTariffs]) -> None:
        rows = {each.gateway: astuple(each) for each in tariffs}
        sql = f"""INSERT INTO tariffs ({TARIFF_COLUMNS})
            SELECT * FROM unnest($1::text[], $2::bigint[], $3::bytea[])
            ON CONFLICT (gateway) DO UPDATE
            SET revision = excluded.revision, data = excluded.data"""
        await self._database.rows(sql, *columns(sorted(rows.values()), 3))

    async def revisions(self, gateways: Sequence[str]) -> dict[str, int]:
        sql = "SELECT gateway, revision FROM tariffs WHERE gateway = ANY ($1)"
        rows = await self._database.rows(sql, list(gateways))
        return {row["gateway"]: row["revision"] for row in rows}

    async def of(self, gateways: Sequence[str]) -> list[GatewayTariffs]:
        sql = f"SELECT {TARIFF_COLUMNS} FROM tariffs WHERE gateway = ANY ($1)"
        return [GatewayTariffs(*row) for row in await self._database.rows(sql, list(gateways))]
