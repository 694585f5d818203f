"""Deletes gateways without a trace, as those of a load test.

Unlike an erasure, it keeps no opening value, no log and no record. A batch belongs to one gateway,
so whole batches go, and nothing has to be signed anew. Rows are found by reading, and deleted by
their keys, so that no scan holds up a service's commits.
"""

from collections.abc import Iterable, Iterator, Set
from typing import NamedTuple

from vsmgw.metering.load_tests import COMMON_PREFIX, is_load_test
from vsmgw.metering.times import MAX_US, MIN_US
from vsmgw.storage.erasure import tables
from vsmgw.storage.erasure.archive import READINGS
from vsmgw.storage.erasure.tables import (
    ArchiveTables,
    Counts,
    JournalTables,
    Progress,
    Removal,
    Sql,
)
from vsmgw.storage.log_rows import Row

_DELIVERIES_AT_ONCE = 5
_READINGS_AT_ONCE = 2000
# On PostgreSQL, a delivery may name a reading that one with a higher id has stored first.
_OVERTAKING_DELIVERIES = 1000
_NEXT_READINGS = """SELECT count(*), max(time_us) FROM (
    SELECT time_us FROM readings WHERE meter = $1 AND time_us > $2 AND time_us <= $3
    ORDER BY time_us LIMIT $4) AS page"""


class Unwanted(NamedTuple):
    """Every gateway and meter with a load test's id, and those with these ids."""

    others: Set[str] = frozenset()

    def has(self, name: str) -> bool:
        return is_load_test(name) or name in self.others


def candidate_rows(journal: JournalTables) -> Iterator[Row]:
    """The rows of the log that may hold a load test's readings."""
    prefix = COMMON_PREFIX.encode()
    return (row for row in journal.log_rows() if isinstance(row.blob, bytes) and prefix in row.blob)


def stored_meters(sql: Sql) -> list[tuple[int, str, str]]:
    """The id, name and gateway of each meter at the concentrator that may be a load test's."""
    return sql.rows("SELECT id, name, gateway FROM meters WHERE name LIKE $1", f"{COMMON_PREFIX}%")


def _rows_of(sql: Sql, unwanted: Unwanted, table: str, *key: str) -> Iterator[Removal]:
    """The last column of `key` names the gateway or meter."""
    select = f"SELECT DISTINCT {', '.join(key)} FROM {table} WHERE {key[-1]} LIKE $1"
    conditions = [f"{column} = ${number}" for number, column in enumerate(key, 1)]
    delete = f"DELETE FROM {table} WHERE {' AND '.join(conditions)}"
    for values in sql.rows(select, f"{COMMON_PREFIX}%"):
        if unwanted.has(values[-1]):
            yield Removal(table, delete, tuple(values))


def _remove(sql: Sql, removals: Iterable[Removal], progress: Progress) -> Counts:
    removed = Counts()
    for step in tables.steps(removals):
        with sql.transaction():
            tables.execute(sql, step)
        removed += tables.counted(step)
        progress(f"Removed {removed.total():,} entries")
    return removed


def _journal_readings(journal: JournalTables, unwanted: Unwanted) -> Iterator[Removal]:
    # The host moves parked readings to the log, so they come first.
    parked = "SELECT id, gateway FROM parked WHERE gateway LIKE $1"
    for id, gateway in journal.sql.rows(parked, f"{COMMON_PREFIX}%"):
        if unwanted.has(gateway):
            yield journal.delete_parked(id)
    for row in candidate_rows(journal):
        entries = row.entries()
        kept = [entry for entry in entries if not unwanted.has(entry[0])]
        if len(kept) < len(entries):
            yield journal.rewrite_row(row, kept)._replace(amount=len(entries) - len(kept))


def remove_journal_readings(
    journal: JournalTables, unwanted: Unwanted, progress: Progress
) -> Counts:
    return _remove(journal.sql, _journal_readings(journal, unwanted), progress)


def remove_journal_records(journal: JournalTables, unwanted: Unwanted, progress: Progress) -> None:
    """All that a journal has of them beside their readings."""
    keys_by_table = {
        journal.states_table: ("meter",),
        journal.results_table: ("gateway",),
        "marks": ("quarter", "meter"),
        "spans": ("segment", "gateway"),
        "touches": ("id", "gateway"),
        "receipts": ("day", "gateway"),
        "documents": ("kind", "gateway"),
        "lines": ("gateway",),
        "quarantine": ("id", "gateway"),
    }
    for table, key in keys_by_table.items():
        _remove(journal.sql, _rows_of(journal.sql, unwanted, table, *key), progress)


def _cut_batches(archive: ArchiveTables, meter_ids: Set[int], progress: Progress) -> None:
    first = "SELECT min(delivery) FROM readings WHERE meter = $1"
    firsts = [found for id in meter_ids for (found,) in archive.sql.rows(first, id) if found]
    if not firsts:
        return
    delivery_ids = archive.deliveries_of(meter_ids, after=min(firsts) - _OVERTAKING_DELIVERIES)
    for ids in tables.pages(delivery_ids, _DELIVERIES_AT_ONCE):
        progress(f"Removing the batches of delivery {ids[0]:,}")
        with archive.sql.transaction():
            kept = {
                delivery.id: [
                    proof
                    for proof in delivery.proofs
                    if not any(member[0] in meter_ids for member in proof.members)
                ]
                for delivery in archive.deliveries(ids)
            }
            archive.put_proofs(kept)
            for id, proofs in kept.items():
                if not proofs:
                    archive.drop_delivery(id)


def _stored_readings(sql: Sql, meter_ids: Set[int]) -> Iterator[Removal]:
    delete = "DELETE FROM readings WHERE meter = $1 AND time_us > $2 AND time_us <= $3"
    for id in meter_ids:
        after_us = MIN_US - 1
        while True:
            ((count, last_us),) = sql.rows(_NEXT_READINGS, id, after_us, MAX_US, _READINGS_AT_ONCE)
            if not count:
                break
            yield Removal(READINGS, delete, (id, after_us, last_us), count)
            after_us = last_us


def _meter_rows(meter_ids: Set[int]) -> Iterator[Removal]:
    for id in meter_ids:
        yield Removal("variants", "DELETE FROM variants WHERE meter = $1", (id,))
        yield Removal("repeats", "DELETE FROM repeats WHERE meter = $1", (id,))
        yield Removal("meters", "DELETE FROM meters WHERE id = $1", (id,))


def remove_from_archive(archive: ArchiveTables, unwanted: Unwanted, progress: Progress) -> int:
    """Call it once the concentrator refuses these gateways. Returns how many readings went."""
    sql = archive.sql
    meter_ids = {id for id, _, gateway in stored_meters(sql) if unwanted.has(gateway)}
    # Each step finds its work by what the later ones delete, so it can be repeated.
    _cut_batches(archive, meter_ids, progress)
    with sql.transaction():
        archive.keep_result_numbers()
    for table in ("results", "commands", "tariffs", "erasures", "keys"):
        _remove(sql, _rows_of(sql, unwanted, table, "gateway"), progress)
    removed = _remove(sql, _stored_readings(sql, meter_ids), progress)
    _remove(sql, _meter_rows(meter_ids), progress)
    return removed[READINGS]
