"""The log rows that a replica has just appended, so that it can forward them without a query."""

from collections import deque

from vsmgw.storage.log_rows import MAX_PAGE_BYTES, Row

# A forwarder that is further behind than this reads large pages, for which a query is cheap.
_MAX_ROWS = 64


class RecentRows:
    """Consecutive rows at the log's end. Each is handed out once, so a retry asks the database."""

    def __init__(self) -> None:
        self._rows: deque[Row] = deque()
        self._size_bytes = 0

    def add(self, row: Row) -> None:
        """Call it once the row is committed."""
        if self._rows and self._rows[-1].seq != row.after:
            # Another replica has appended in between, or the database has lost rows.
            self.clear()
        self._rows.append(row)
        self._size_bytes += len(row.blob)
        while len(self._rows) > _MAX_ROWS or self._size_bytes > MAX_PAGE_BYTES:
            self._take_oldest()

    def take(self, after: int, tail: int, limit: int) -> list[Row]:
        """Whole rows until they have `limit` readings, if all from `after` to `tail` are here."""
        rows = self._rows
        while rows and rows[0].seq <= after:
            self._take_oldest()
        if not rows or rows[0].after != after or rows[-1].seq != tail:
            return []
        taken = []
        while rows and rows[0].after < after + limit:
            taken.append(self._take_oldest())
        return taken

    def clear(self) -> None:
        self._rows.clear()
        self._size_bytes = 0

    def _take_oldest(self) -> Row:
        row = self._rows.popleft()
        self._size_bytes -= len(row.blob)
        return row
