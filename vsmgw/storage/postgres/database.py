"""A few connections to one schema. They are made again as needed, so service resumes by itself."""

import asyncio
import threading
from collections.abc import AsyncIterator, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from importlib.resources import files
from typing import TYPE_CHECKING, Any, TypeVar

import asyncpg
from asyncpg.connect_utils import SessionAttribute

from vsmgw.errors import InputError, check_version
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.postgres.access import Access

T = TypeVar("T")
if TYPE_CHECKING:
    Connection = asyncpg.Connection[asyncpg.Record]
else:
    Connection = asyncpg.Connection

# Each is the scripts in sql/ that take the schema from one version to the next.
MIGRATIONS = (("site", "journal", "records", "readings"),)
VERSION = len(MIGRATIONS)
TIMEOUT_S, _CONNECT_S = 15.0, 3.0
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
_DURABLE = """SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') <> 'remote_apply'"""
# By SQLSTATE: connection, transaction state, conflict, resources, lock, operator, system.
_PASSING = ("08", "25", "40", "53", "55", "57", "58", "P0001")
_DAMAGE = ("XX001", "XX002")
# No such schema or table, and missing rights.
_REFUSALS = ("3F", "42P01", "42501")


class RefusedError(UnavailableError):
    """The settings are wrong, or the server's were changed. A running service keeps trying."""

    exit_code = 2


def storable(text: str) -> str:
    """PostgreSQL's text holds no NUL. What must stay exact is stored as bytes."""
    return text.replace("\0", "\ufffd").encode(errors="replace").decode()


@contextmanager
def _translated_errors(access: Access) -> Iterator[None]:
    try:
        yield
    except asyncpg.PostgresError as error:
        code, words = error.sqlstate or "", str(error).partition("\n")[0]
        if code.startswith(_DAMAGE):
            raise DamagedError(access.url, words) from None
        if code.startswith(_REFUSALS):
            hint = "; the role needs CREATE on it" * ("denied for database" in words)
            raise RefusedError(f"{access.url}: {words}{hint}") from None
        if code.startswith(_PASSING):
            raise UnavailableError(words if code == "P0001" else f"{access.url}: {words}") from None
        raise
    except TimeoutError:
        raise UnavailableError(f"{access.url} does not answer") from None
    except (OSError, asyncpg.InterfaceError, asyncpg.InternalClientError) as error:
        if isinstance(error, ValueError):
            raise
        raise UnavailableError(f"{access.url} cannot be reached: {error}") from None


class Database:
    """After an UnavailableError it is unknown whether a write was committed."""

    def __init__(self, access: Access, connections: int = 4) -> None:
        self.access = access
        self._turns = asyncio.Semaphore(connections)
        self._idle: list[Connection] = []

    async def _connect(self) -> Connection:
        access = self.access
        try:
            db: Connection = await asyncpg.connect(
                access.url,
                password=access.password or "",
                timeout=_CONNECT_S,
                # Of several hosts in the URL, the one that takes writes.
                target_session_attrs=SessionAttribute.primary,
                server_settings={**_SETTINGS, "search_path": access.schema},
                max_cached_statement_lifetime=0,
            )
        except asyncpg.PostgresError as error:
            if (error.sqlstate or "").startswith(_PASSING):
                raise
            hint = "" if access.password else "; no password was given (VSMGW_STORE_PASSWORD)"
            raise RefusedError(f"{access.url}: {error.args[0]}{hint}") from None
        except (ValueError, OverflowError) as error:
            raise RefusedError(f"{access.url}: {error}") from None
        try:
            await db.execute(_DURABLE)
        except BaseException:
            db.terminate()
            raise
        return db

    @asynccontextmanager
    async def connection(self, timeout_s: float | None = TIMEOUT_S) -> AsyncIterator[Connection]:
        """Each statement commits by itself. A failure or a cancellation ends the connection."""
        with _translated_errors(self.access):
            async with asyncio.timeout(timeout_s), self._turns:
                self._idle = [each for each in self._idle if not each.is_closed()]
                db = self._idle.pop() if self._idle else await self._connect()
                try:
                    yield db
                except BaseException:
                    db.terminate()
                    raise
                self._idle.append(db)

    @asynccontextmanager
    async def transaction(self, timeout_s: float | None = TIMEOUT_S) -> AsyncIterator[Connection]:
        """A paused process keeps its locks for 5 s, so this is not for the ack's path.

        Without a timeout it is a command's long work, and may pause as long as it likes.
        """
        patient = "; SET LOCAL idle_in_transaction_session_timeout = 0" * (timeout_s is None)
        async with self.connection(timeout_s) as db:
            await db.execute(f"BEGIN{patient}")
            yield db
            await db.execute("COMMIT")

    async def rows(self, sql: str, *values: object, timeout_s: float = TIMEOUT_S) -> list[Any]:
        """One statement. Text values are made storable, but not those inside lists."""
        safe = [storable(each) if isinstance(each, str) else each for each in values]
        async with self.connection(timeout_s) as db:
            return await db.fetch(sql, *safe)

    async def value(self, sql: str, *values: object) -> Any:
        return found[0][0] if (found := await self.rows(sql, *values)) else None

    async def _version(self, db: Connection) -> int:
        if not await db.fetchval("SELECT to_regclass($1)::text", f"{self.access.schema}.version"):
            return 0
        found: int = await db.fetchval("SELECT version FROM version")
        check_version(f"schema {self.access.schema} in {self.access.url}", found, VERSION)
        return found

    async def migrate(self, *, create: bool = False) -> None:
        """Bring the schema up to date, in one transaction. Replicas may try at the same time."""
        schema = self.access.schema
        async with self.connection() as db:
            found = await self._version(db)
        if not found and not create:
            raise InputError(f"{self.access.url} has no schema {schema}: is it the right database?")
        if found == VERSION:
            return
        async with self.transaction(None) as db:
            await db.execute("SELECT pg_advisory_xact_lock(hashtext($1))", schema)
            if not (found := await self._version(db)):
                await db.execute(
                    f"CREATE SCHEMA {schema}; CREATE TABLE version AS SELECT 0 version"
                )
            for version, scripts in enumerate(MIGRATIONS[found:], found + 1):
                for name in scripts:
                    await db.execute((files(__package__) / f"sql/{version}-{name}.sql").read_text())
                await db.execute("UPDATE version SET version = $1", version)

    async def drop(self) -> None:
        async with self.connection(None) as db:
            await db.execute(f"DROP SCHEMA IF EXISTS {self.access.schema} CASCADE")

    async def close(self) -> None:
        while self._idle:
            db = self._idle.pop()
            with suppress(UnavailableError), _translated_errors(self.access):
                await db.close(timeout=0.5)


class Blocking:
    """For commands. It has a thread of its own, so its caller may be inside an event loop."""

    def __init__(self, access: Access, loop: asyncio.AbstractEventLoop) -> None:
        self.database, self._loop = Database(access), loop

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()


@contextmanager
def blocking(access: Access, *, migrate: bool = True) -> Iterator[Blocking]:
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, name="postgres", daemon=True)
    thread.start()
    session = Blocking(access, loop)
    try:
        if migrate:
            session.run(session.database.migrate())
        yield session
    finally:
        session.run(session.database.close())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
