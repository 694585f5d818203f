"""A few connections to one schema. They are made again as needed, so service resumes by itself."""

import asyncio
import threading
from collections.abc import AsyncIterator, Coroutine, Iterable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager, suppress
from typing import Any, TypeVar

from vsmgw.errors import InputError
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.postgres import schema
from vsmgw.storage.postgres.access import Access
from vsmgw.storage.postgres.failures import translated_errors
from vsmgw.storage.postgres.servers import Link, Servers
from vsmgw.storage.postgres.session import Connection as Connection
from vsmgw.storage.schema import SchemaState

T = TypeVar("T")

TIMEOUT_S = 15.0


def storable(text: str) -> str:
    """PostgreSQL's text holds no NUL. What must stay exact is stored as bytes."""
    return text.replace("\0", "\ufffd").encode(errors="replace").decode()


def columns(rows: Iterable[Sequence[Any]], count: int) -> list[Sequence[Any]]:
    """Turns rows into one array for each of their `count` columns, for `unnest`."""
    return list(zip(*rows, strict=True)) or [()] * count


def _forget_failure(task: asyncio.Task[None]) -> None:
    """Whoever waited for it may have given up."""
    if not task.cancelled():
        task.exception()


class Database:
    """Runs statements in a site's schema, on a small pool of connections.

    After an UnavailableError it is unknown whether a write was committed.
    """

    def __init__(
        self, access: Access, connections: int = 4, servers: Servers | None = None
    ) -> None:
        self.access = access
        self._shown_url = access.shown_url
        self._servers = servers or Servers(access)
        self._turns = asyncio.Semaphore(connections)
        self._idle: list[Link] = []
        self._connecting: asyncio.Task[None] | None = None

    def with_own_connection(self) -> "Database":
        """For work that must not wait for a turn here. The two change servers together."""
        return Database(self.access, connections=1, servers=self._servers)

    async def _add_link(self) -> None:
        link = await self._servers.connect()
        self._idle.append(link)

    async def _take_link(self) -> Link:
        while True:
            while self._idle:
                link = self._idle.pop()
                if link.server == self._servers.current and not link.db.is_closed():
                    return link
                link.db.terminate()
            if self._connecting is None or self._connecting.done():
                self._connecting = asyncio.create_task(self._add_link(), name="connecting")
                self._connecting.add_done_callback(_forget_failure)
            # It outlasts a statement with a short limit, so that the next one finds it made.
            await asyncio.shield(self._connecting)

    def _end_idle_links(self) -> None:
        while self._idle:
            self._idle.pop().db.terminate()

    @asynccontextmanager
    async def connection(self, timeout_s: float | None = TIMEOUT_S) -> AsyncIterator[Connection]:
        """Each statement commits by itself. A failure or a cancellation ends the connection."""
        with translated_errors(self._shown_url):
            async with asyncio.timeout(timeout_s) as deadline, self._turns:
                link = await self._take_link()
                try:
                    with self._servers.watching(link):
                        yield link.db
                except BaseException:
                    link.db.terminate()
                    if deadline.expired():
                        # Each of them might take as long to prove dead.
                        self._end_idle_links()
                    raise
                self._idle.append(link)

    @asynccontextmanager
    async def transaction(self, timeout_s: float | None = TIMEOUT_S) -> AsyncIterator[Connection]:
        """A paused process keeps its locks for 5 s, so this is not for the ack's path."""
        async with self.connection(timeout_s) as db:
            # Tables are made in transactions, and must not land elsewhere whatever a pooler does.
            await db.execute(f"BEGIN; SET LOCAL search_path = {self.access.schema}")
            yield db
            await db.execute("COMMIT")

    @asynccontextmanager
    async def long_transaction(self) -> AsyncIterator[Connection]:
        """For a command's work on a stopped site. It may take and pause as long as it likes."""
        async with self.transaction(None) as db:
            await db.execute("SET LOCAL idle_in_transaction_session_timeout = 0")
            yield db

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Connection]:
        """For long reading. It blocks no writer."""
        async with (
            self.connection(None) as db,
            db.transaction(isolation="repeatable_read", readonly=True),
        ):
            await db.execute("SET LOCAL idle_in_transaction_session_timeout = 0")
            yield db

    async def rows(self, sql: str, *values: object, timeout_s: float = TIMEOUT_S) -> list[Any]:
        """One statement. Text values are made storable, but not those inside lists."""
        safe = [storable(each) if isinstance(each, str) else each for each in values]
        async with self.connection(timeout_s) as db:
            return await db.fetch(sql, *safe)

    async def value(self, sql: str, *values: object, timeout_s: float = TIMEOUT_S) -> Any:
        """The first column of the first row, or None if there is no row."""
        rows = await self.rows(sql, *values, timeout_s=timeout_s)
        return rows[0][0] if rows else None

    async def _schema_state(self) -> SchemaState:
        access = self.access
        async with self.connection() as db:
            state = await schema.state_of(db, access.schema)
        if not state.version:
            raise InputError(
                f"{access.shown_url} has no schema {access.schema}: is it the right database?"
            )
        return state

    async def create_schema(self) -> None:
        """One that exists is opened."""
        await self._apply_additive_steps()

    async def open_schema(self) -> None:
        """Refuses a schema that this release cannot use, and applies additive steps."""
        state = await self._schema_state()
        schema.SCHEMA.check_usable(self.access.description, state)
        if schema.SCHEMA.pending(state):
            await self._apply_additive_steps()

    async def _apply_additive_steps(self) -> None:
        # Replicas may try at the same time. The first one does it, and the others find it done.
        async with self.transaction(None) as db:
            state = await schema.lock(db, self.access.schema)
            schema.SCHEMA.check_usable(self.access.description, state)
            # Running replicas queue up behind a step that waits for a table, so it soon gives up.
            await db.execute("SET LOCAL lock_timeout = '1s'")
            await schema.apply(db, self.access.schema, state)

    async def breaking_steps_due(self) -> list[str]:
        return schema.SCHEMA.breaking_steps_due(self.access.description, await self._schema_state())

    async def upgrade_schema(self) -> None:
        """Applies every step that the schema lacks, breaking ones too. No replica may run."""
        async with self.transaction(None) as db:
            state = await schema.lock(db, self.access.schema)
            if schema.SCHEMA.breaking_steps_due(self.access.description, state):
                # A replica that starts meanwhile waits here, and then sees the new version.
                await db.execute("LOCK TABLE version")
                await schema.apply(db, self.access.schema, state)

    async def drop_schema(self) -> None:
        async with self.connection(None) as db:
            await db.execute(f"DROP SCHEMA IF EXISTS {self.access.schema} CASCADE")

    async def close(self) -> None:
        if self._connecting:
            self._connecting.cancel()
            await asyncio.wait([self._connecting])
        while self._idle:
            link = self._idle.pop()
            with suppress(UnavailableError), translated_errors(self._shown_url):
                await link.db.close(timeout=0.5)


class Blocking:
    """Lets a command use a `Database` without `await`.

    Its event loop has a thread of its own, so the caller may be inside another.
    """

    def __init__(self, access: Access, loop: asyncio.AbstractEventLoop) -> None:
        self.database = Database(access)
        self._loop = loop

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            # Ctrl-C interrupts only the wait.
            future.cancel()

    @contextmanager
    def entered(self, manager: AbstractAsyncContextManager[T]) -> Iterator[T]:
        """As `async with`."""
        value = self.run(manager.__aenter__())
        try:
            yield value
        except BaseException as error:
            self.run(manager.__aexit__(type(error), error, error.__traceback__))
            raise
        self.run(manager.__aexit__(None, None, None))


@contextmanager
def blocking(access: Access) -> Iterator[Blocking]:
    """It does not look at the schema."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, name="postgres", daemon=True)
    thread.start()
    session = Blocking(access, loop)
    try:
        yield session
    finally:
        session.run(session.database.close())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@contextmanager
def opened(access: Access) -> Iterator[Blocking]:
    """As `blocking`, on a schema that this release can use."""
    with blocking(access) as session:
        session.run(session.database.open_schema())
        yield session
