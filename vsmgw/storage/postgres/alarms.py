"""The concentrator's alarms in PostgreSQL."""

from msgspec.structs import astuple

from vsmgw.storage.alarms import ALARM_COLUMNS, Alarm
from vsmgw.storage.postgres.database import Database


class PostgresAlarmStore:
    """The `AlarmStore` that a site's replicas share."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def add(self, alarm: Alarm) -> None:
        sql = f"""INSERT INTO alarms ({ALARM_COLUMNS}) VALUES ($1, $2, $3, $4, $5)
            ON CONFLICT DO NOTHING"""
        await self._database.rows(sql, *astuple(alarm))

    async def all(self) -> list[Alarm]:
        sql = f"SELECT {ALARM_COLUMNS} FROM alarms ORDER BY host, cause"
        return [Alarm(*row) for row in await self._database.rows(sql)]

    async def take_all(self) -> list[Alarm]:
        sql = f"""WITH taken AS (DELETE FROM alarms RETURNING *)
            SELECT {ALARM_COLUMNS} FROM taken ORDER BY host, cause"""
        return [Alarm(*row) for row in await self._database.rows(sql)]
