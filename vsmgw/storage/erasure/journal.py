"""Erases households' data from one host's journal.

Its *marker* is a document that says up to when a gateway's data has been erased from this journal.
It is written last, and it is moved and backed up with the data. So a journal without it may have
data that should be gone.
"""

from collections.abc import Iterator, Mapping, Sequence

import msgspec

from vsmgw.metering.erasure import Erasure
from vsmgw.metering.logbook import Note
from vsmgw.metering.periods import DAY_US, QUARTER_US
from vsmgw.metering.times import format_time, parse_time
from vsmgw.storage.erasure import tables
from vsmgw.storage.erasure.meter_states import forget_erased
from vsmgw.storage.erasure.tables import Counts, JournalTables, Progress, Removal
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.journal import Entry, MeterState
from vsmgw.storage.journal_index.catalogue import SUMMARY, strays_in
from vsmgw.storage.log_rows import Row
from vsmgw.storage.records import Change

_EVENT = "data erased"
# `marks` is keyed by time first, so this hops from one quarter-hour to the next.
_SERIES = """WITH RECURSIVE quarters (start) AS (
        SELECT min(quarter) FROM marks UNION ALL
        SELECT (SELECT min(quarter) FROM marks WHERE quarter > start)
        FROM quarters WHERE start < $2)
    SELECT quarter, layout, offset_us, received_day FROM quarters CROSS JOIN marks
    WHERE quarter = start AND meter = $1"""


class JournalEraser:
    """Finds and removes what a journal has of some erasures. `meters` has each gateway's."""

    def __init__(
        self,
        journal: JournalTables,
        erasures: Sequence[Erasure],
        meters: Mapping[str, Sequence[str]],
    ) -> None:
        self._journal = journal
        self._sql = journal.sql
        self._erasures = {erasure.gateway: erasure for erasure in erasures}
        self._meters = meters

    def count(self) -> Counts:
        return tables.counted(self._removals())

    def erase(self, progress: Progress) -> Counts:
        """Returns what it has removed. A running host may have added more meanwhile."""
        removed = Counts()
        for step in tables.steps(self._removals()):
            with self._sql.transaction():
                tables.execute(self._sql, step)
            removed += tables.counted(step)
            progress(f"Erased {removed.total():,} entries")
        with self._sql.transaction():
            for erasure in self._erasures.values():
                self._trim_index(erasure)
        return removed

    def is_marked(self, erasure: Erasure) -> bool:
        sql = "SELECT data FROM documents WHERE kind = 'erasure' AND gateway = $1 AND key = ''"
        markers = self._sql.rows(sql, erasure.gateway)
        return any(int(marker) >= erasure.before_us for (marker,) in markers)

    def announce(self, erasure: Erasure) -> None:
        """Call it first. The consumer log's next number follows from its last line."""
        if not self.is_marked(erasure):
            detail = f"all before {format_time(erasure.before_us)}"
            consumer = Note(erasure.gateway, "consumer", _EVENT, detail)
            calibration = Note(erasure.gateway, "calibration", _EVENT, detail)
            self._journal.apply(Change(notes=[consumer, calibration]))

    def mark(self, erasure: Erasure) -> None:
        self._journal.apply(Change({("erasure", erasure.gateway, ""): b"%d" % erasure.before_us}))
        # Until it sees the marker, a running host may store spans that it has had in memory.
        with self._sql.transaction():
            self._trim_index(erasure)

    def readings_between(self, gateway: str, from_us: int, to_us: int) -> Iterator[Entry]:
        """Both ends count."""
        for row in self._rows_naming([gateway]):
            for entry in row.entries():
                its_gateway, _, time_us, _ = entry
                if its_gateway == gateway and from_us <= time_us <= to_us:
                    yield entry

    def _rows_naming(self, gateways: Sequence[str]) -> Iterator[Row]:
        # Looking for a name is much quicker than decoding the row.
        names = [gateway.encode() for gateway in gateways]
        for row in self._journal.log_rows():
            if not isinstance(row.blob, bytes) or any(name in row.blob for name in names):
                yield row

    def _removals(self) -> Iterator[Removal]:
        # The host moves parked readings to the log, so they come first.
        for erasure in self._erasures.values():
            yield from self._parked(erasure)
        yield from self._log()
        for erasure in self._erasures.values():
            for meter in self._meters[erasure.gateway]:
                yield from self._series(erasure, meter)
                yield from self._state(erasure, meter)
            yield from self._results(erasure)
            yield from self._receipts(erasure)
            yield from self._consumer_log(erasure)
            yield from self._quarantine(erasure)

    def _is_taken(self, entry: Entry, received_us: int) -> bool:
        gateway, meter, time_us, _ = entry
        erasure = self._erasures.get(gateway)
        return erasure is not None and erasure.takes(meter, time_us, received_us)

    def _log(self) -> Iterator[Removal]:
        for row in self._rows_naming(list(self._erasures)):
            entries = row.entries()
            kept = [entry for entry in entries if not self._is_taken(entry, row.received_us)]
            if len(kept) < len(entries):
                removal = self._journal.rewrite_row(row, kept)
                yield removal._replace(amount=len(entries) - len(kept))

    def _parked(self, erasure: Erasure) -> Iterator[Removal]:
        sql = "SELECT id, meter, time_us FROM parked WHERE gateway = $1 AND time_us < $2"
        for id, meter, time_us in self._sql.rows(sql, erasure.gateway, erasure.before_us):
            if erasure.covers(meter, time_us):
                yield self._journal.delete_parked(id)

    def _series(self, erasure: Erasure, meter: str) -> Iterator[Removal]:
        # A reading may stand for the quarter-hour after it, and lead in to the one after that.
        last_quarter = erasure.before_us // QUARTER_US + 2
        sql = """DELETE FROM marks
            WHERE quarter = $1 AND meter = $2 AND layout = $3 AND offset_us = $4"""
        for quarter, layout, offset_us, day in self._sql.rows(_SERIES, meter, last_quarter):
            if erasure.takes(meter, quarter * QUARTER_US + offset_us, day * DAY_US):
                yield Removal("quarter-hour values", sql, (quarter, meter, layout, offset_us))

    def _state(self, erasure: Erasure, meter: str) -> Iterator[Removal]:
        table = self._journal.states_table
        sql = f"SELECT state FROM {table} WHERE meter = $1 AND state IS NOT NULL"
        for (stored,) in self._sql.rows(sql, meter):
            try:
                state = msgspec.msgpack.decode(stored, type=MeterState)
            except (msgspec.DecodeError, UnicodeError, TypeError) as error:
                raise DamagedError(f"the state of meter {meter}", error) from None
            before = msgspec.msgpack.encode(state)
            forget_erased(meter, state, erasure)
            after = msgspec.msgpack.encode(state)
            if after != before:
                # The host may have saved a newer one since.
                update = f"UPDATE {table} SET state = $1 WHERE meter = $2 AND state = $3"
                yield Removal("meters' states", update, (after, meter, stored))

    def _results(self, erasure: Erasure) -> Iterator[Removal]:
        table = self._journal.results_table
        sql = (
            f"SELECT profile, start_us, revision FROM {table} WHERE gateway = $1 AND start_us < $2"
        )
        delete = f"""DELETE FROM {table}
            WHERE gateway = $1 AND profile = $2 AND start_us = $3 AND revision = $4"""
        for key in self._sql.rows(sql, erasure.gateway, erasure.before_us):
            yield Removal("results", delete, (erasure.gateway, *key))

    def _receipts(self, erasure: Erasure) -> Iterator[Removal]:
        """One that goes on past the time stays. It only counts one day's deliveries."""
        sql = "SELECT day, recipient, what FROM receipts WHERE gateway = $1 AND last_us < $2"
        delete = """DELETE FROM receipts
            WHERE gateway = $1 AND last_us < $2 AND day = $3 AND recipient = $4 AND what = $5"""
        for key in self._sql.rows(sql, erasure.gateway, erasure.before_us):
            yield Removal("receipts", delete, (erasure.gateway, erasure.before_us, *key))

    def _consumer_log(self, erasure: Erasure) -> Iterator[Removal]:
        own_lines = "FROM lines WHERE gateway = $1 AND book = 'consumer'"
        for number, time in self._sql.rows(f"SELECT number, time {own_lines}", erasure.gateway):
            if parse_time(time) < erasure.before_us:
                sql = f"DELETE {own_lines} AND number = $2"
                yield Removal("lines of the consumer log", sql, (erasure.gateway, number))

    def _quarantine(self, erasure: Erasure) -> Iterator[Removal]:
        for id, received_us in self._journal.quarantined(erasure.gateway):
            if received_us < erasure.before_us:
                sql = "DELETE FROM quarantine WHERE id = $1 AND gateway = $2"
                yield Removal("quarantine entries", sql, (id, erasure.gateway))

    def _trim_summaries(self, erasure: Erasure) -> None:
        """A segment's summary does not name a gateway whose span is about to go.

        On PostgreSQL, a gateway that has moved may have spans in two shards' segments of the same
        number. If one of them stays, so does the name, or its readings would not be found.
        """
        sql = """SELECT segment, seqs FROM spans WHERE gateway = $3 AND segment IN (
            SELECT segment FROM spans WHERE gateway = $1
            GROUP BY segment HAVING max(last_us) < $2)"""
        found = self._sql.rows(sql, erasure.gateway, erasure.first_kept_us, SUMMARY)
        sql = "UPDATE spans SET seqs = $1 WHERE gateway = $2 AND segment = $3 AND seqs = $4"
        for segment, listing in found:
            strays = strays_in(listing)
            if erasure.gateway in strays:
                strays.remove(erasure.gateway)
                self._sql.execute(sql, msgspec.msgpack.encode(strays), SUMMARY, segment, listing)

    def _trim_index(self, erasure: Erasure) -> None:
        """The index and the dirty periods hold no values, but tell when a meter has sent."""
        values = (erasure.gateway, erasure.first_kept_us)
        self._trim_summaries(erasure)
        self._sql.execute("DELETE FROM spans WHERE gateway = $1 AND last_us < $2", *values)
        sql = "UPDATE spans SET first_us = $2 WHERE gateway = $1 AND first_us < $2"
        self._sql.execute(sql, *values)
        sql = "DELETE FROM touches WHERE gateway = $1 AND time_us < $2"
        self._sql.execute(sql, erasure.gateway, erasure.first_kept_us - QUARTER_US)
