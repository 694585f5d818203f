"""The concentrator's alarms in SQLite."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from msgspec.structs import astuple

from vsmgw.errors import InputError
from vsmgw.metering.times import now_us
from vsmgw.storage.alarms import ALARM_COLUMNS, MISSED, Alarm
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.sqlite import schema
from vsmgw.storage.sqlite.database import Database, connect, read_only, translated_errors, upgrade


def add(db: sqlite3.Connection, alarm: Alarm) -> None:
    sql = f"INSERT OR IGNORE INTO alarms ({ALARM_COLUMNS}) VALUES (?, ?, ?, ?, ?)"
    db.execute(sql, astuple(alarm))


def add_missed(db: sqlite3.Connection, readings: int) -> None:
    add(db, Alarm("", MISSED, now_us()))
    db.execute("UPDATE alarms SET readings = readings + ? WHERE cause = ?", (readings, MISSED))


def _all(db: sqlite3.Connection) -> list[Alarm]:
    sql = f"SELECT {ALARM_COLUMNS} FROM alarms ORDER BY host, cause"
    return [Alarm(*row) for row in db.execute(sql)]


def _take_all(db: sqlite3.Connection) -> list[Alarm]:
    alarms = _all(db)
    db.execute("DELETE FROM alarms")
    return alarms


@contextmanager
def kept_across_restore(path: Path) -> Iterator[None]:
    """Gives the file that the block restores the alarms that are open now, if it can read them.

    The alarm for missed readings goes with the positions, from which it is raised again.
    """
    kept = None
    with (
        suppress(DamagedError, UnavailableError, InputError),
        read_only(path, schema.READINGS) as db,
    ):
        if db:
            kept = [alarm for alarm in _all(db) if alarm.cause != MISSED]
    yield
    if kept is None:
        return
    upgrade(path, schema.READINGS)
    with translated_errors(path), closing(connect(path)) as db:
        db.execute("BEGIN IMMEDIATE")
        db.execute("DELETE FROM alarms WHERE cause <> ?", (MISSED,))
        for alarm in kept:
            add(db, alarm)
        db.execute("COMMIT")


class SqliteAlarmStore:
    """The `AlarmStore` in the concentrator's file."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def add(self, alarm: Alarm) -> None:
        await self._database.write(add, alarm)

    async def all(self) -> list[Alarm]:
        return await self._database.read(_all)

    async def take_all(self) -> list[Alarm]:
        return await self._database.write(_take_all)
