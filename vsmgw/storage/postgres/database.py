"""A few connections to one schema. They are made again as needed, so service resumes by itself."""

import asyncio
import threading
from collections.abc import AsyncIterator, Coroutine, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

import asyncpg
from asyncpg.connect_utils import SessionAttribute

from vsmgw.errors import InputError, VsmgwError
from vsmgw.storage.errors import DamagedError, StoreRefusedError, UnavailableError
from vsmgw.storage.postgres import schema
from vsmgw.storage.postgres.access import Access
from vsmgw.storage.schema import SchemaState

T = TypeVar("T")
if TYPE_CHECKING:
    Connection = asyncpg.Connection[asyncpg.Record]
else:
    Connection = asyncpg.Connection

TIMEOUT_S = 15.0
_CONNECT_TIMEOUT_S = 3.0
_SETTINGS = {
    "application_name": "vsmgw",
    # A replica that is paused or cut off loses its locks and its connections.
    "idle_in_transaction_session_timeout": "5s",
    "lock_timeout": "10s",
    "tcp_keepalives_idle": "10",
    "tcp_keepalives_interval": "5",
    "tcp_keepalives_count": "3",
    "tcp_user_timeout": "25000",
    "default_transaction_isolation": "read committed",
    "jit": "off",
}
# A server's default must not weaken what an ack means.
_MAKE_DURABLE = """SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') <> 'remote_apply'"""

# These are SQLSTATE codes, or the classes that they start with.
_RAISED_BY_OUR_FUNCTIONS = "P0001"
# Connection, transaction state, conflict, resources, lock, operator, system.
_TRANSIENT = ("08", "25", "40", "53", "55", "57", "58")
_DAMAGE = ("XX001", "XX002")
# No such schema, no such table, missing rights.
_REFUSALS = ("3F", "42P01", "42501")


def storable(text: str) -> str:
    """PostgreSQL's text holds no NUL. What must stay exact is stored as bytes."""
    return text.replace("\0", "\ufffd").encode(errors="replace").decode()


def columns(rows: Iterable[Sequence[Any]], count: int) -> list[Sequence[Any]]:
    """Turns rows into one array for each of their `count` columns, for `unnest`."""
    return list(zip(*rows, strict=True)) or [()] * count


def _translated(error: asyncpg.PostgresError, url: str) -> VsmgwError | None:
    code = error.sqlstate or ""
    message, _, _ = str(error).partition("\n")
    if code == _RAISED_BY_OUR_FUNCTIONS:
        return UnavailableError(message)
    if code.startswith(_TRANSIENT):
        return UnavailableError(f"{url}: {message}")
    if code.startswith(_DAMAGE):
        return DamagedError(url, message)
    if code.startswith(_REFUSALS):
        hint = "; the role needs CREATE on it" if "denied for database" in message else ""
        return StoreRefusedError(f"{url}: {message}{hint}")
    return None


@contextmanager
def _translated_errors(url: str) -> Iterator[None]:
    try:
        yield
    except asyncpg.PostgresError as error:
        if translated := _translated(error, url):
            raise translated from None
        raise
    except TimeoutError:
        raise UnavailableError(f"{url} does not answer") from None
    except (OSError, asyncpg.InterfaceError, asyncpg.InternalClientError) as error:
        # The driver could not encode a value, which trying again would not mend.
        if isinstance(error, ValueError):
            raise
        raise UnavailableError(f"{url} cannot be reached: {error}") from None


async def _connect(access: Access) -> Connection:
    try:
        db: Connection = await asyncpg.connect(
            access.url,
            password=access.password or "",
            timeout=_CONNECT_TIMEOUT_S,
            # Of several hosts in the URL, the one that takes writes.
            target_session_attrs=SessionAttribute.primary,
            server_settings={**_SETTINGS, "search_path": access.schema},
            max_cached_statement_lifetime=0,
        )
    except asyncpg.PostgresError as error:
        if (error.sqlstate or "").startswith((*_TRANSIENT, _RAISED_BY_OUR_FUNCTIONS)):
            raise
        hint = "" if access.password else "; no password was given (VSMGW_STORE_PASSWORD)"
        raise StoreRefusedError(f"{access.url}: {error.args[0]}{hint}") from None
    except (ValueError, OverflowError) as error:
        raise StoreRefusedError(f"{access.url}: {error}") from None
    try:
        await db.execute(_MAKE_DURABLE)
    except BaseException:
        db.terminate()
        raise
    return db


class Database:
    """Runs statements in a site's schema, on a small pool of connections.

    After an UnavailableError it is unknown whether a write was committed.
    """

    def __init__(self, access: Access, connections: int = 4) -> None:
        self.access = access
        self._turns = asyncio.Semaphore(connections)
        self._idle: list[Connection] = []

    @asynccontextmanager
    async def connection(self, timeout_s: float | None = TIMEOUT_S) -> AsyncIterator[Connection]:
        """Each statement commits by itself. A failure or a cancellation ends the connection."""
        with _translated_errors(self.access.url):
            async with asyncio.timeout(timeout_s), self._turns:
                self._idle = [each for each in self._idle if not each.is_closed()]
                db = self._idle.pop() if self._idle else await _connect(self.access)
                try:
                    yield db
                except BaseException:
                    db.terminate()
                    raise
                self._idle.append(db)

    @asynccontextmanager
    async def transaction(self, timeout_s: float | None = TIMEOUT_S) -> AsyncIterator[Connection]:
        """A paused process keeps its locks for 5 s, so this is not for the ack's path."""
        async with self.connection(timeout_s) as db:
            await db.execute("BEGIN")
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
        async with self.connection(None) as db:
            await db.execute("SET idle_in_transaction_session_timeout = 0")
            async with db.transaction(isolation="repeatable_read", readonly=True):
                yield db
            await db.execute("RESET idle_in_transaction_session_timeout")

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
                f"{access.url} has no schema {access.schema}: is it the right database?"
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
        while self._idle:
            db = self._idle.pop()
            with suppress(UnavailableError), _translated_errors(self.access.url):
                await db.close(timeout=0.5)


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
