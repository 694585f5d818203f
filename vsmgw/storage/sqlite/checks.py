"""Says what is intact in a site's files. Each check reads one snapshot, beside the services."""

import sqlite3
from collections.abc import Callable
from itertools import groupby
from operator import itemgetter
from pathlib import Path

from vsmgw.metering.logbook import Line
from vsmgw.storage.checks import Finding
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.proofs import trust_any_key
from vsmgw.storage.reading_store import Query
from vsmgw.storage.sqlite import journal_tables, reader, salvage, schema
from vsmgw.storage.sqlite.database import read_only
from vsmgw.storage.sqlite.journal import marker_of, refuse_emptied


def _check_structure(db: sqlite3.Connection, finding: Finding) -> None:
    for (line,) in db.execute("PRAGMA integrity_check(1)"):
        if line != "ok":
            finding.note(line.removeprefix("*** in database main ***"))


def _check_calibration_logs(db: sqlite3.Connection, finding: Finding) -> None:
    rows = db.execute(
        """SELECT gateway, number, time, event, detail, hash FROM lines
        WHERE book = 'calibration' ORDER BY gateway, number"""
    )
    for gateway, own_rows in groupby(rows, itemgetter(0)):
        finding.check_calibration_log(gateway, [Line(*fields) for _, *fields in own_rows])


def _check_journal(path: Path, finding: Finding) -> None:
    refuse_emptied(path)
    with read_only(path, schema.JOURNAL) as db:
        if db is None:
            if marker_of(path).exists():
                raise DamagedError(path, "it is missing or empty")
            return
        db.execute("BEGIN")
        _check_structure(db, finding)
        # It raises if a state is unreadable.
        journal_tables.states(db)
        _check_calibration_logs(db, finding)
        seq = journal_tables.floor(db)
        for row in journal_tables.rows_after(db, 0):
            finding.check_row(row, seq)
            seq = row.seq


def check_journal(path: Path, in_use: bool) -> Finding:
    """Of a damaged journal that is not in use, it counts the readings that a salvage would save."""
    finding = Finding()
    try:
        _check_journal(path, finding)
    except (*salvage.UNREADABLE, TypeError) as error:
        finding.note(error)
    if finding.problems and not in_use:
        finding.intact = salvage.count_readings(path)
    return finding


def check_readings(path: Path, advance: Callable[[int], None]) -> Finding:
    finding = Finding()
    try:
        with read_only(path, schema.READINGS) as db:
            if db is not None:
                db.execute("BEGIN")
                _check_structure(db, finding)
                finding.count_proven(reader.prove(db, Query(), trust_any_key, advance))
    except (*salvage.UNREADABLE, TypeError, LookupError, ValueError) as error:
        finding.note(error)
    return finding
