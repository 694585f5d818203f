"""Says what is intact in a site's schema. Each check reads one snapshot, beside the services."""

from collections.abc import Callable, Sequence
from itertools import groupby
from operator import itemgetter

from vsmgw.metering import logbook
from vsmgw.storage.checks import Finding
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.log_rows import Row
from vsmgw.storage.postgres import reader as archive
from vsmgw.storage.postgres.database import Connection, Database
from vsmgw.storage.postgres.journal_rows import state_of
from vsmgw.storage.reading_store import Query

_GATEWAYS_AT_ONCE = 200


async def _log(db: Connection, shard: str, finding: Finding) -> None:
    seq, tail = await db.fetchrow("SELECT floor, tail FROM shards WHERE shard = $1", shard) or (
        0,
        0,
    )
    sql = "SELECT seq, count, received_us, crc, entries FROM log WHERE shard = $1 ORDER BY seq"
    async for values in db.cursor(sql, shard):
        finding.check_row(Row(*values), seq)
        seq = values[0]
    if seq < tail:
        finding.note(f"{tail - seq} readings after {seq} are missing")


async def _states(db: Connection, shard: str, finding: Finding) -> None:
    sql = "SELECT meter, state FROM meter_states WHERE shard = $1 AND state IS NOT NULL"
    async for meter, state in db.cursor(sql, shard, prefetch=1000):
        try:
            state_of(meter, state, 0)
        except DamagedError:
            finding.note(f"the state of meter {meter} is unreadable")


async def _calibration_logs(db: Connection, gateways: Sequence[str], finding: Finding) -> None:
    sql = """SELECT gateway, number, time, event, detail, hash FROM lines
        WHERE gateway = ANY ($1) AND book = 'calibration' ORDER BY gateway, number"""
    for at in range(0, len(gateways), _GATEWAYS_AT_ONCE):
        rows = await db.fetch(sql, gateways[at : at + _GATEWAYS_AT_ONCE])
        for gateway, own in groupby(rows, itemgetter(0)):
            lines = [
                logbook.Line(number, time, event, detail.decode(errors="replace"), seal)
                for _, number, time, event, detail, seal in own
            ]
            if broken := logbook.first_break(gateway, lines):
                finding.note(f"the calibration log of {gateway} is broken at line {broken}")


async def check_journal(database: Database, shard: str, gateways: Sequence[str]) -> Finding:
    finding = Finding()
    try:
        async with archive.snapshot(database) as db:
            await _log(db, shard, finding)
            await _states(db, shard, finding)
            await _calibration_logs(db, gateways, finding)
    except DamagedError as error:
        finding.note(error)
    return finding


async def check_readings(database: Database, advance: Callable[[int], None]) -> Finding:
    finding = Finding()
    try:
        async with archive.snapshot(database) as db:
            for each in await archive.prove(db, Query(), lambda *_: True, advance):
                finding.intact += each.proven
                if each.unproven:
                    finding.note(f"{each.unproven} readings of {each.meter} match no signature")
    except DamagedError as error:
        finding.note(error)
    return finding
