"""PostgreSQL's part in erasure and retention, on a connection of its own."""

from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from itertools import islice
from typing import Any

import msgspec

from vsmgw.storage.erasure.tables import Delivery, Removal
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.journal import Entry, Rejected
from vsmgw.storage.log_rows import Row, pack
from vsmgw.storage.postgres import record_tables
from vsmgw.storage.postgres.database import Blocking, Connection
from vsmgw.storage.postgres.failures import translated_errors
from vsmgw.storage.postgres.journal import create_shard
from vsmgw.storage.postgres.journal_tables import PARKED_ROW_BYTES, next_rows
from vsmgw.storage.postgres.reading_tables import proof_arrays
from vsmgw.storage.proofs import Proof
from vsmgw.storage.records import Change

_TIMEOUT_S = 300
_IDS_AT_ONCE = 1000
_REWRITE_ROW = """WITH changed AS (
        UPDATE log SET crc = $3, entries = $4 WHERE shard = $1 AND seq = $2 RETURNING seq)
    UPDATE shards SET used_bytes = used_bytes - $5 FROM changed WHERE shard = $1"""
_DELETE_PARKED = f"""WITH gone AS (DELETE FROM parked WHERE id = $1 RETURNING shard, body)
    UPDATE shards SET used_bytes = used_bytes - length(body) - {PARKED_ROW_BYTES}
    FROM gone WHERE shards.shard = gone.shard"""


class PostgresSql:
    """The `Sql` of a site's schema. Each transaction begins with `lock`, which takes `values`."""

    def __init__(self, session: Blocking, lock: str, *values: object) -> None:
        self.session = session
        self._lock = lock
        self._lock_values = values
        self._db: Connection | None = None

    def rows(self, sql: str, *values: object) -> list[Any]:
        if self._db is None:
            found = self.session.run(self.session.database.rows(sql, *values, timeout_s=_TIMEOUT_S))
        else:
            found = self.session.run(self._db.fetch(sql, *values, timeout=_TIMEOUT_S))
        return list(map(tuple, found))

    def execute(self, sql: str, *values: object) -> None:
        self.rows(sql, *values)

    def execute_many(self, sql: str, rows: Sequence[Sequence[object]]) -> None:
        assert self._db is not None
        if rows:
            self.session.run(self._db.executemany(sql, rows, timeout=_TIMEOUT_S))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """If this process is paused in one, the server ends it after a few seconds."""
        database = self.session.database
        with (
            translated_errors(database.access.shown_url),
            self.session.entered(database.transaction(None)) as db,
        ):
            self._db = db
            try:
                self.execute(self._lock, *self._lock_values)
                yield
            finally:
                self._db = None

    def scrub(self) -> str | None:
        return (
            "PostgreSQL keeps deleted rows in its files until it reuses their space, and in its "
            "write-ahead log and any archive of that"
        )


class PostgresJournalTables:
    """The `JournalTables` of one shard."""

    results_table = "issued"
    states_table = "meter_states"

    def __init__(self, session: Blocking, shard: str, recipients: Sequence[str]) -> None:
        self.sql = PostgresSql(session, "SELECT lock_shard($1, NULL)", shard)
        self._session = session
        self._shard = shard
        self._recipients = recipients

    def used_bytes(self) -> int:
        rows = self.sql.rows("SELECT used_bytes FROM shards WHERE shard = $1", self._shard)
        return sum(size_bytes for (size_bytes,) in rows)

    def log_rows(self) -> Iterator[Row]:
        if not self.sql.rows("SELECT true FROM shards WHERE shard = $1", self._shard):
            return
        after = 0
        while page := self._session.run(next_rows(self._session.database, self._shard, after)):
            yield from page
            after = page[-1].seq

    def rewrite_row(self, row: Row, entries: Sequence[Entry]) -> Removal:
        crc, blob = pack(entries)
        freed_bytes = len(row.blob) - len(blob)
        return Removal("readings", _REWRITE_ROW, (self._shard, row.seq, crc, blob, freed_bytes))

    def delete_parked(self, id: int) -> Removal:
        return Removal("parked readings", _DELETE_PARKED, (id,))

    def quarantined(self, gateway: str) -> list[tuple[int, int]]:
        rows = self.sql.rows("SELECT id, entry FROM quarantine WHERE gateway = $1", gateway)
        try:
            return [
                (id, msgspec.msgpack.decode(each, type=Rejected).received_us) for id, each in rows
            ]
        except (msgspec.DecodeError, UnicodeError) as error:
            raise DamagedError(f"the quarantine of {gateway}", error) from None

    def apply(self, change: Change) -> None:
        database = self._session.database
        # Its host may never have run.
        self._session.run(create_shard(database, self._shard, self._recipients))
        self._session.run(record_tables.apply(database, self._shard, change))


def _proofs(
    keys: list[int],
    signatures: list[bytes],
    sizes: list[int],
    meters: list[int],
    times: list[int],
    variants: list[int | None] | None,
) -> list[Proof]:
    """The opposite of `proof_arrays`. Raises ValueError if the arrays do not fit together."""
    if sum(sizes) != len(meters):
        raise ValueError("its sizes do not add up")
    columns = zip(meters, times, variants or [None] * len(meters), strict=True)
    members = (
        (meter, time_us) if variant is None else (meter, time_us, variant)
        for meter, time_us, variant in columns
    )
    return [
        Proof(key, signature, list(islice(members, size)))
        for key, signature, size in zip(keys, signatures, sizes, strict=True)
    ]


class PostgresArchiveTables:
    """The `ArchiveTables` of a site's schema."""

    def __init__(self, session: Blocking) -> None:
        self.sql = PostgresSql(session, "SELECT take_turn('erasures')")

    def deliveries(self, ids: Sequence[int]) -> list[Delivery]:
        sql = """SELECT id, stored_us, keys, signatures, sizes, meters, times, variants
            FROM deliveries WHERE id = ANY ($1) ORDER BY id"""
        found = []
        for id, stored_us, *arrays in self.sql.rows(sql, ids):
            try:
                found.append(Delivery(id, stored_us, _proofs(*arrays)))
            except (ValueError, TypeError) as error:
                raise DamagedError(f"delivery {id}", error) from None
        return found

    def deliveries_of(self, meter_ids: Set[int], after: int = 0) -> Iterator[int]:
        sql = "SELECT id FROM deliveries WHERE id > $1 AND meters && $2 ORDER BY id LIMIT $3"
        while rows := self.sql.rows(sql, after, list(meter_ids), _IDS_AT_ONCE):
            yield from (id for (id,) in rows)
            (after,) = rows[-1]

    def put_proofs(self, proofs_by_delivery: Mapping[int, Sequence[Proof]]) -> None:
        sql = """UPDATE deliveries SET keys = $2, signatures = $3, sizes = $4,
            meters = $5, times = $6, variants = $7 WHERE id = $1"""
        rows = [(id, *proof_arrays(proofs)) for id, proofs in proofs_by_delivery.items()]
        self.sql.execute_many(sql, rows)

    def drop_delivery(self, id: int) -> None:
        self.sql.execute("DELETE FROM outbox WHERE delivery = $1", id)
        self.sql.execute("DELETE FROM deliveries WHERE id = $1", id)

    def unsent(self, ids: Sequence[int]) -> Set[int]:
        rows = self.sql.rows("SELECT delivery FROM outbox WHERE delivery = ANY ($1)", ids)
        return {id for (id,) in rows}

    def hold_back_deliveries(self) -> None:
        # Every request inserts through the parent. Readers and the months' vacuuming go on.
        self.sql.execute("SET LOCAL lock_timeout = '1s'")
        self.sql.execute("LOCK TABLE ONLY readings IN SHARE ROW EXCLUSIVE MODE")

    def keep_result_numbers(self) -> None:
        """They come from a sequence."""
