"""Picks gateways' readings out of the log's rows."""

from collections.abc import Iterable

from vsmgw.storage.journal import Entry
from vsmgw.storage.log_rows import Row, only

# By (time, meter): the `seq` of its row, and its body.
_Found = dict[tuple[int, str], tuple[int, bytes]]


class Search:
    """Collects some gateways' readings of one time from rows that come in any order.

    As at the concentrator, the first reading of a (time, meter) stands.
    """

    def __init__(self, gateways: Iterable[str], after: tuple[int, str], before_us: int) -> None:
        self._after = after
        self._before_us = before_us
        self._found: dict[str, _Found] = {gateway: {} for gateway in gateways}

    def collect(self, rows: Iterable[Row]) -> None:
        for row in rows:
            for entry in only(self._found.keys(), row.entries()):
                self._add(row.seq, entry)

    def _add(self, seq: int, entry: Entry) -> None:
        gateway, meter, time_us, body = entry
        key = (time_us, meter)
        if key <= self._after or time_us >= self._before_us:
            return
        found = self._found[gateway]
        if key in found:
            known_seq, _ = found[key]
            if known_seq <= seq:
                return
        found[key] = (seq, body)

    def keep_first_readings(self, gateway: str, limit: int) -> int | None:
        """Returns the time of the last of them, if it has that many."""
        if len(self._found[gateway]) < limit:
            return None
        kept = dict(sorted(self._found[gateway].items())[:limit])
        self._found[gateway] = kept
        last_us, _ = max(kept)
        return last_us

    def keep_first_gateways(self, limit: int) -> None:
        """Gives up the last gateways, until the others have no more readings than this."""
        readings = sum(map(len, self._found.values()))
        while readings > limit:
            _, given_up = self._found.popitem()
            readings -= len(given_up)

    @property
    def gateways(self) -> list[str]:
        """Those that it has not given up."""
        return list(self._found)

    def take(self, gateway: str) -> list[Entry]:
        """In the order of (time, meter)."""
        found = sorted(self._found.pop(gateway).items())
        return [(gateway, meter, time_us, body) for (time_us, meter), (_, body) in found]
