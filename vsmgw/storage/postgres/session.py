"""Opens one connection to one server, and gives its session the settings that vsmgw relies on.

The settings are made by statements, because a pooler refuses or drops those of the start-up
packet. They last only if the pooler keeps a client on one server process, which is tested first.
"""

import asyncio
import socket
from contextlib import suppress
from typing import TYPE_CHECKING

import asyncpg
from asyncpg.connect_utils import SessionAttribute

from vsmgw.errors import InputError
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.postgres import parameters
from vsmgw.storage.postgres.access import Access
from vsmgw.storage.postgres.parameters import Parameters, Server

if TYPE_CHECKING:
    Connection = asyncpg.Connection[asyncpg.Record]
else:
    Connection = asyncpg.Connection

NEEDS_SESSION_MODE = (
    "a pooler shares its sessions between clients, as in transaction or statement mode: "
    "set pool_mode = session, or connect to PostgreSQL itself"
)

_CONNECT_TIMEOUT_S = 3
# A longer wait for a silent server would hold up the change to another beyond 15 s.
_LONGEST_CONNECT_TIMEOUT_S = 10
_POOLER_TEST_S = 1.0
_POOLER_TEST_ROUNDS = 3
_SETTINGS = {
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
_DESCRIBE = """SELECT pg_backend_pid(), pg_is_in_recovery(),
    current_setting('transaction_read_only') = 'on'"""
# A parameter, its socket option, and its default. With 0, the system's own value stays.
_TCP_OPTIONS = (
    ("keepalives_idle", "TCP_KEEPIDLE", 10),
    ("keepalives_interval", "TCP_KEEPINTVL", 5),
    ("keepalives_count", "TCP_KEEPCNT", 3),
    ("tcp_user_timeout", "TCP_USER_TIMEOUT", 0),
)


def connect_timeout_s(given: Parameters) -> int:
    """For one server. In libpq, 0 means no limit."""
    wanted_s = int(given.get("connect_timeout", _CONNECT_TIMEOUT_S))
    return min(wanted_s or _LONGEST_CONNECT_TIMEOUT_S, _LONGEST_CONNECT_TIMEOUT_S)


def password_of(access: Access, given: Parameters) -> str | None:
    """None leaves it to the `passfile`."""
    password = access.password or given.get("password")
    if password or "passfile" in given:
        return password
    return ""


async def _log_in(access: Access, given: Parameters, server: Server) -> Connection:
    for_driver = {name: given[name] for name in parameters.FOR_DRIVER if name in given}
    name = given.get("application_name") or given.get("fallback_application_name") or "vsmgw"
    db: Connection = await asyncpg.connect(
        parameters.with_parameters("postgresql://", for_driver),
        host=server.host,
        port=server.port,
        password=password_of(access, given),
        # The driver's own test would leave a prepared statement behind in a pooler.
        target_session_attrs=SessionAttribute.any,
        server_settings={**parameters.server_settings(given), "application_name": name},
        max_cached_statement_lifetime=0,
    )
    return db


def _set_keepalives(db: Connection, given: Parameters) -> None:
    # asyncpg has no public way to its socket.
    raw = db._transport.get_extra_info("socket")  # type: ignore[attr-defined]
    if raw is None or raw.family == socket.AF_UNIX:
        return
    is_wanted = int(given.get("keepalives", 1)) != 0
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, is_wanted)
    for name, option, default in _TCP_OPTIONS:
        value = int(given.get(name, default))
        # libpq too passes over an option that the system lacks.
        if value and hasattr(socket, option):
            try:
                raw.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
            except OSError as error:
                raise InputError(f"{name}={value}: {error.strerror}") from None


async def _describe(db: Connection) -> tuple[int, bool, bool]:
    """The server process, whether it is a standby's, and whether the session may only read."""
    # A statement without a name works in every mode of a pooler.
    statement = await db.prepare(_DESCRIBE, name="")
    ((process, is_standby, is_read_only),) = await statement.fetch()
    return process, is_standby, is_read_only


async def _process_of(db: Connection) -> int:
    process, _, _ = await _describe(db)
    return process


async def _refuse_shared_session(
    db: Connection, process: int, access: Access, given: Parameters, server: Server
) -> None:
    """A pooler does not tell its mode, so a second client looks at who gets which process.

    Outside session mode, a pooler hands out either the process that was freed last, which the
    second client then gets, or each in turn, so that a client's process changes. The two take
    turns, because other clients may happen to hide this once.
    """
    # Twice in a row, or two processes that are handed out in turn would each stay with one client.
    own = {process, await _process_of(db)}
    others = set()
    second = None
    try:
        # In session mode, a full pool makes the second client wait, or turns it away.
        with suppress(TimeoutError, asyncpg.PostgresConnectionError):
            async with asyncio.timeout(_POOLER_TEST_S):
                second = await _log_in(access, given, server)
                others.add(await _process_of(second))
        for _ in range(_POOLER_TEST_ROUNDS):
            own.add(await _process_of(db))
            if second and others:
                others.add(await _process_of(second))
    finally:
        if second:
            second.terminate()
    if len(own) > 1 or len(others) > 1 or own & others:
        raise InputError(NEEDS_SESSION_MODE)


async def _set_up(db: Connection, access: Access, given: Parameters, server: Server) -> None:
    _set_keepalives(db, given)
    process, is_standby, is_read_only = await _describe(db)
    if is_standby:
        raise UnavailableError("it is a standby")
    if is_read_only and given.get("target_session_attrs") == "read-write":
        raise UnavailableError("it is read-only")
    # A pooler greets its clients with a process id that it has made up.
    if process != db.get_server_pid():
        await _refuse_shared_session(db, process, access, given, server)
    settings = {**_SETTINGS, "search_path": access.schema}
    statements = [f"SET {name} = '{value}'" for name, value in settings.items()]
    # A pooler may have kept its last client's prepared statements, whose names would be ours.
    await db.execute("; ".join([*statements, "DEALLOCATE ALL", _MAKE_DURABLE]))


async def open_session(access: Access, given: Parameters, server: Server) -> Connection:
    """Raises UnavailableError if the server takes no writes, or else the driver's errors."""
    async with asyncio.timeout(connect_timeout_s(given)):
        db = await _log_in(access, given, server)
        try:
            await _set_up(db, access, given, server)
        except BaseException:
            db.terminate()
            raise
    return db
