"""Opens the same journal on either store."""

import asyncio
import secrets
import sqlite3
from contextlib import closing

import msgspec

from vsmgw.storage.journal import Rejected
from vsmgw.storage.postgres.access import Access, split_password
from vsmgw.storage.postgres.database import Database
from vsmgw.storage.postgres.journal import PostgresJournal
from vsmgw.storage.postgres.membership import new_id
from vsmgw.storage.sqlite import journal_tables
from vsmgw.storage.sqlite.journal import SqliteJournal


class SqliteJournals:
    def __init__(self, folder):
        self._folder = folder

    async def open(self, recipients=("a", "b"), shard="h1", **options):
        return SqliteJournal(self._folder / shard, recipients, **options)

    async def rejected(self, journal):
        return await journal.database.read(journal_tables.rejected)

    async def tamper(self, sql):
        with closing(sqlite3.connect(self._folder / "h1" / "journal.db")) as db, db:
            db.execute(sql)

    async def close(self):
        pass


class PostgresJournals:
    def __init__(self, server):
        url, password = split_password(server.url)
        self.database = Database(Access(url, f"vsmgw_{secrets.token_hex(6)}", password, bytes(32)))

    async def open(self, recipients=("a", "b"), shard="h1", **options):
        """It leads, unless another does."""
        await self.database.migrate(create=True)
        journal = PostgresJournal(self.database, shard, new_id(), recipients, **options)
        await journal.open()
        await journal.coordinator.watch()
        return journal

    async def rejected(self, _journal):
        rows = await self.database.rows("SELECT entry FROM quarantine ORDER BY id")
        return [msgspec.msgpack.decode(entry, type=Rejected) for (entry,) in rows]

    async def tamper(self, sql):
        await self.database.rows(sql)

    async def depose(self, journal):
        """As if its leader had been paused for longer than the lease."""
        await self.tamper("UPDATE leases SET until = '-infinity'")
        while (await journal.coordinator.watch()).epoch is None:
            await asyncio.sleep(0.05)

    async def close(self):
        await self.database.close()
