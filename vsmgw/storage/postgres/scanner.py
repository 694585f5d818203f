"""Reads one meter's readings in columns, from PostgreSQL."""

from collections.abc import Callable, Sequence
from typing import Any

from vsmgw.storage.scanner import Columns, Configured, Layouts

_METER = "(SELECT id FROM meters WHERE name = $1)"
_IN_RANGE = f"meter = {_METER} AND time_us >= $2 AND time_us < $3"
_PAGE = f"""SELECT time_us, layout, numbers FROM readings
    WHERE {_IN_RANGE} AND layout <> ALL ($4) ORDER BY time_us LIMIT $5"""
_PROBE = f"""SELECT DISTINCT ON (time_us) * FROM (
        SELECT found.* FROM unnest($4::bigint[]) AS mark, LATERAL (
            SELECT time_us, layout, numbers FROM readings
            WHERE {_IN_RANGE} AND time_us >= mark ORDER BY time_us LIMIT 1) AS found
        UNION ALL
        SELECT found.* FROM unnest($5::bigint[]) AS mark, LATERAL (
            SELECT time_us, layout, numbers FROM readings
            WHERE {_IN_RANGE} AND time_us < mark ORDER BY time_us DESC LIMIT 1) AS found
    ) AS probed ORDER BY time_us"""
_LAYOUTS = "SELECT id, layout FROM layouts WHERE id = ANY ($1)"
_CONFIGURATIONS = """SELECT text, updated_us FROM commands
    WHERE gateway = $1 AND kind = 'configure' AND state = 'done' ORDER BY revision"""


class PostgresScanner:
    """The `Scanner` on a site's schema. `rows` runs one statement."""

    def __init__(self, rows: Callable[..., list[Any]], is_wanted: Callable[[bytes], bool]) -> None:
        self._rows = rows
        self._layouts = Layouts(self._fetch_layouts, is_wanted)

    def _fetch_layouts(self, ids: list[int]) -> dict[int, bytes]:
        return dict(self._rows(_LAYOUTS, ids))

    def page(self, meter: str, from_us: int, to_us: int, limit: int) -> Columns:
        rows = self._rows(_PAGE, meter, from_us, to_us, self._layouts.unwanted, limit)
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
        rows = self._rows(_PROBE, meter, from_us, to_us, next_from_us, last_before_us)
        return self._layouts.columns(rows)

    def configurations(self, gateway: str) -> list[Configured]:
        return [Configured(*row) for row in self._rows(_CONFIGURATIONS, gateway)]
