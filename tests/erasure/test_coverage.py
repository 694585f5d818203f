"""Every table and kind of document is either erased from, or known to hold no household's past."""

import sqlite3
from contextlib import closing
from typing import get_args

import pytest

from tests.erasure.households import OWN, TIME_US
from tests.storage.test_bounds import postgres_tables, tables_in  # noqa: F401
from vsmgw.maintenance.erasure import erasing
from vsmgw.metering.logbook import Note
from vsmgw.site import CONCENTRATOR
from vsmgw.storage.records import Change, Kind
from vsmgw.storage.sqlite import erasure, schema
from vsmgw.storage.sqlite.database import connect

# Why a table needs no erasing. Add a new one here only if that is true of it.
SPARED_IN_A_JOURNAL = {
    "meta": "the journal's own state",
    "cursors": "positions",
    "segments": "positions",
    "documents": "see SPARED_DOCUMENTS",
    "schema_steps": "the schema",
}
SPARED_AT_THE_CONCENTRATOR = {
    "meters": "names",
    "layouts": "lists of codes, shared by all",
    "keys": "public keys",
    "positions": "positions",
    "alarms": "about hosts",
    "tariffs": "the profiles in force",
    "erasures": "the records themselves",
    "retention": "its progress",
    "hours": "ids by the hour, of all households together",
    "schema_steps": "the schema",
}
# PostgreSQL's own tables, with the table of SQLite that each stands for.
ON_POSTGRESQL = {
    "issued": "results",
    "meter_states": "meters",
    "shards": "meta",
    "marks_floor": "meta",
    "outbox": "positions",
    "head_end": "positions",
    "version": "schema_steps",
}
ABOUT_SERVICES = {"writers", "site", "files", "replicas", "leases", "failure_log"}
SPARED_DOCUMENTS = {
    "setup",
    "samples",
    "pointer",
    "forgotten",
    "command",
    "device",
    "wake",
    "logins",
    "clock",
    "identity",
    "certificate",
    "refusal",
    "awaited",
    "prices",
    "entered",
    "erasure",
}


def uncovered(homes, monkeypatch):
    """The tables that an erasure neither changes nor spares, as SQLite sees its statements."""
    changed = {homes.site.data_file(service): set() for service in ("h1", CONCENTRATOR)}

    def watched(path):
        def note(action, table, *_):
            if action in (sqlite3.SQLITE_DELETE, sqlite3.SQLITE_UPDATE):
                changed[path].add(table)
            return sqlite3.SQLITE_OK

        db = connect(path)
        db.set_authorizer(note)
        return db

    monkeypatch.setattr(erasure, "connect", watched)
    erasing.erase(homes.site, [erasing.plan(homes.site, OWN, TIME_US)], print)
    found = set()
    for path, spared in zip(
        changed, (SPARED_IN_A_JOURNAL, SPARED_AT_THE_CONCENTRATOR), strict=True
    ):
        with closing(connect(path)) as db:
            found |= set(schema.tables_of(db)) - changed[path] - spared.keys()
    return found


@pytest.mark.parametrize("planted", [set(), {"planted"}])
def test_every_table_is_erased_from_or_spared_for_a_reason(on_sqlite, monkeypatch, planted):
    note = Note(OWN, "consumer", "data requested", "")
    on_sqlite.with_journal(lambda journal: journal.records.apply(Change(notes=[note])))
    with closing(connect(on_sqlite.site.data_file("h1"))) as db:
        db.execute("UPDATE lines SET time = '2025-01-01T00:00:00Z' WHERE book = 'consumer'")
    for name in planted:
        on_sqlite.sql(f"CREATE TABLE {name} (gateway TEXT)")
    assert uncovered(on_sqlite, monkeypatch) == planted


async def test_postgresql_has_no_other_tables(postgres_tables):  # noqa: F811
    of_sqlite = tables_in(schema.JOURNAL) | tables_in(schema.READINGS)
    assert postgres_tables - of_sqlite == ON_POSTGRESQL.keys() | ABOUT_SERVICES


def test_no_kind_of_document_holds_measured_values():
    assert set(get_args(Kind)) == SPARED_DOCUMENTS
