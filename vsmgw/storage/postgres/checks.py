"""Says what is intact in a site's schema. Each check reads one snapshot, beside the services."""

from collections.abc import Callable, Sequence
from itertools import groupby
from operator import itemgetter

from vsmgw.metering.logbook import Line
from vsmgw.storage.checks import Finding
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.postgres import journal_tables, reader
from vsmgw.storage.postgres.database import Connection, Database
from vsmgw.storage.proofs import trust_any_key
from vsmgw.storage.reading_store import Query

_GATEWAYS_AT_ONCE = 200


async def _check_log(db: Connection, shard: str, finding: Finding) -> None:
    ends = await db.fetchrow("SELECT floor, tail FROM shards WHERE shard = $1", shard)
    seq, tail = ends or (0, 0)
    sql = f"SELECT {journal_tables.LOG_COLUMNS} FROM log WHERE shard = $1 ORDER BY seq"
    async for values in db.cursor(sql, shard):
        row = journal_tables.row_of(shard, values)
        finding.check_row(row, seq)
        seq = row.seq
    if seq < tail:
        finding.note(f"{tail - seq} readings after {seq} are missing")


async def _check_states(db: Connection, shard: str, finding: Finding) -> None:
    async for meter, state in db.cursor(journal_tables.SELECT_STATES, shard, prefetch=1000):
        try:
            journal_tables.state_of(meter, state)
        except DamagedError:
            finding.note(f"the state of meter {meter} is unreadable")


async def _check_calibration_logs(
    db: Connection, gateways: Sequence[str], finding: Finding
) -> None:
    sql = """SELECT gateway, number, time, event, detail, hash FROM lines
        WHERE gateway = ANY ($1) AND book = 'calibration' ORDER BY gateway, number"""
    for start in range(0, len(gateways), _GATEWAYS_AT_ONCE):
        rows = await db.fetch(sql, gateways[start : start + _GATEWAYS_AT_ONCE])
        for gateway, own_rows in groupby(rows, itemgetter("gateway")):
            lines = [
                Line(number, time, event, detail.decode(errors="replace"), seal)
                for _, number, time, event, detail, seal in own_rows
            ]
            finding.check_calibration_log(gateway, lines)


async def check_journal(database: Database, shard: str, gateways: Sequence[str]) -> Finding:
    finding = Finding()
    try:
        async with database.snapshot() as db:
            await _check_log(db, shard, finding)
            await _check_states(db, shard, finding)
            await _check_calibration_logs(db, gateways, finding)
    except DamagedError as error:
        finding.note(error)
    return finding


async def check_readings(database: Database, advance: Callable[[int], None]) -> Finding:
    finding = Finding()
    try:
        async with database.snapshot() as db:
            finding.count_proven(await reader.prove(db, Query(), trust_any_key, advance))
    except DamagedError as error:
        finding.note(error)
    return finding
