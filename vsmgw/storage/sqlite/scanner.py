"""Reads one meter's readings in columns, from SQLite."""

import sqlite3
from collections.abc import Callable, Sequence
from typing import Any

import msgspec

from vsmgw.storage.scanner import Columns, Configured, Layouts

_METER = "(SELECT id FROM meters WHERE name = :meter)"
_PAGE = f"""SELECT time_us, layout, numbers FROM readings
    WHERE meter = {_METER} AND time_us >= :from_us AND time_us < :to_us {{}}
    ORDER BY time_us LIMIT :limit"""
_WANTED = "AND layout NOT IN (SELECT value FROM json_each(:unwanted))"
_PROBE = f"""SELECT time_us, layout, numbers FROM readings WHERE meter = {_METER}
    AND time_us IN (
        SELECT (SELECT max(time_us) FROM readings
            WHERE meter = {_METER} AND time_us >= :from_us AND time_us < value)
        FROM json_each(:last_before)
        UNION ALL
        SELECT (SELECT min(time_us) FROM readings
            WHERE meter = {_METER} AND time_us >= value AND time_us < :to_us)
        FROM json_each(:next_from))
    ORDER BY time_us"""
_LAYOUTS = "SELECT id, layout FROM layouts WHERE id IN (SELECT value FROM json_each(:ids))"
_CONFIGURATIONS = """SELECT text, updated_us FROM commands
    WHERE gateway = :gateway AND kind = 'configure' AND state = 'done' ORDER BY revision"""


def _array(numbers: Sequence[int]) -> str:
    return msgspec.json.encode(numbers).decode()


class SqliteScanner:
    """The `Scanner` on the concentrator's file. Without a connection, nothing was ever stored."""

    def __init__(self, db: sqlite3.Connection | None, is_wanted: Callable[[bytes], bool]) -> None:
        self._db = db
        self._layouts = Layouts(self._fetch_layouts, is_wanted)

    def _rows(self, sql: str, **values: object) -> list[Any]:
        return self._db.execute(sql, values).fetchall() if self._db else []

    def _fetch_layouts(self, ids: list[int]) -> dict[int, bytes]:
        return dict(self._rows(_LAYOUTS, ids=_array(ids)))

    def page(self, meter: str, from_us: int, to_us: int, limit: int) -> Columns:
        unwanted = self._layouts.unwanted
        sql = _PAGE.format(_WANTED if unwanted else "")
        rows = self._rows(
            sql, meter=meter, from_us=from_us, to_us=to_us, limit=limit, unwanted=_array(unwanted)
        )
        return self._layouts.columns(rows)

    def probe(
        self,
        meter: str,
        from_us: int,
        to_us: int,
        *,
        next_from_us: Sequence[int],
        last_before_us: Sequence[int],
    ) -> Columns:
        times = {"next_from": _array(next_from_us), "last_before": _array(last_before_us)}
        rows = self._rows(_PROBE, meter=meter, from_us=from_us, to_us=to_us, **times)
        return self._layouts.columns(rows)

    def configurations(self, gateway: str) -> list[Configured]:
        rows = self._rows(_CONFIGURATIONS, gateway=gateway)
        return [Configured(text.encode(), done_us) for text, done_us in rows]
