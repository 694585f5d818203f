"""Opens the same journal on any store."""

import asyncio
import secrets
import sqlite3
from contextlib import closing, contextmanager

import pytest

from tests.memory import MemoryJournal
from vsmgw.storage.journal_index import index, segment
from vsmgw.storage.postgres.access import Access, split_password
from vsmgw.storage.postgres.database import Database, blocking
from vsmgw.storage.postgres.erasure import PostgresJournalTables
from vsmgw.storage.postgres.journal import PostgresJournal
from vsmgw.storage.postgres.membership import new_id
from vsmgw.storage.postgres.reader import PostgresStoreReader
from vsmgw.storage.sqlite.erasure import journal_tables_of
from vsmgw.storage.sqlite.journal import SqliteJournal
from vsmgw.storage.sqlite.reader import SqliteStoreReader

# For the tests that need no quota, no retention and no reopening.
also_in_memory = pytest.mark.parametrize(
    "new_journals", ["sqlite", "postgres", "memory"], indirect=True
)


def shorten_segments(monkeypatch, readings):
    """The index gets a segment for each so many readings."""
    monkeypatch.setattr(segment, "SEGMENT_READINGS", readings)
    monkeypatch.setattr(segment, "SPAN_READINGS", 0)
    monkeypatch.setattr(index, "STEP_READINGS", readings)


def new_database(server):
    """On a schema of its own, which is not made yet."""
    url, password = split_password(server.url)
    return Database(Access(url, f"vsmgw_{secrets.token_hex(8)}", password, bytes(32)))


class MemoryJournals:
    """Opens the stand-in that the tests of the gateway's state machines use."""

    is_durable = False

    async def open(self, recipients=("a", "b")):
        return MemoryJournal(recipients)

    async def close(self):
        pass


class SqliteJournals:
    """Opens journals in one folder, with a subfolder for each shard."""

    is_durable = True

    def __init__(self, folder):
        self._folder = folder
        self._file = folder / "h1" / "journal.db"

    async def open(self, recipients=("a", "b"), shard="h1", **options):
        return SqliteJournal(self._folder / shard, recipients, **options)

    @contextmanager
    def reader(self):
        yield SqliteStoreReader(self._folder / "readings.db", {"h1": self._file})

    def tables(self):
        """As an erasure sees them from outside."""
        return journal_tables_of(self._file, writable=True)

    async def tamper(self, sql):
        with closing(sqlite3.connect(self._file)) as db, db:
            db.execute(sql)

    async def close(self):
        pass


class PostgresJournals:
    """Opens journals in one new schema, each as a new replica."""

    is_durable = True

    def __init__(self, server):
        self.database = new_database(server)

    async def open(self, recipients=("a", "b"), shard="h1", **options):
        """It leads, unless another does."""
        await self.database.create_schema()
        journal = PostgresJournal(self.database, shard, new_id(), recipients, **options)
        await journal.open()
        await journal.coordinator.watch()
        return journal

    @contextmanager
    def reader(self):
        with blocking(self.database.access) as session:
            yield PostgresStoreReader(session)

    @contextmanager
    def tables(self):
        """As an erasure sees them from outside. Use it in a thread."""
        with blocking(self.database.access) as session:
            yield PostgresJournalTables(session, "h1", ["a"])

    async def tamper(self, sql):
        await self.database.rows(sql)

    async def depose(self, journal):
        """Makes this one the leader, as if the old one had been paused beyond its lease."""
        await self.tamper("UPDATE leases SET until = '-infinity'")
        while (await journal.coordinator.watch()).epoch is None:
            await asyncio.sleep(0.05)

    async def close(self):
        await self.database.close()
