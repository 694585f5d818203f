"""Finds the server that takes writes among those of the URL, and leaves one that falls silent.

A silent server refuses nothing, so only time tells it from a slow one. Two rules bound that time:

- To connect, the server that worked last is asked first. Each further one is asked when those
  before it have failed, or a second later. The first that takes writes wins.
- When a connection has been in use for 2 s, a new one tests its server. If that fails and another
  server takes writes, the old connection is ended. Otherwise its statement may just be a long one.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import asyncpg

from vsmgw.errors import InputError
from vsmgw.storage.errors import StoreRefusedError, UnavailableError
from vsmgw.storage.postgres import failures, parameters
from vsmgw.storage.postgres.access import Access
from vsmgw.storage.postgres.parameters import Parameters, Server
from vsmgw.storage.postgres.session import Connection, open_session

_HEAD_START_S = 1.0
_SUSPECT_AFTER_S = 2.0


class Link(NamedTuple):
    """A connection, and the server that it leads to."""

    db: Connection
    server: Server


_Attempt = asyncio.Task[Link]


def _first_success(attempts: list[_Attempt]) -> _Attempt | None:
    return next((each for each in attempts if each.done() and not each.exception()), None)


def _discard(attempt: _Attempt) -> None:
    if not attempt.cancelled() and not attempt.exception():
        attempt.result().db.terminate()


async def _wait_for_success(attempts: list[_Attempt], timeout_s: float | None) -> _Attempt | None:
    """None once all have failed, or the time is over."""
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            while not _first_success(attempts):
                pending = [each for each in attempts if not each.done()]
                if not pending:
                    break
                await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
    return _first_success(attempts)


class Servers:
    """The servers of one URL. A process's pools share it, so that all leave a server together."""

    def __init__(self, access: Access) -> None:
        self._access = access
        # The one that took writes when it was last asked.
        self.current: Server | None = None
        self._all: list[Server] = []
        self._slow: set[Link] = set()
        self._testing: asyncio.Task[None] | None = None

    async def connect(self) -> Link:
        given = self._read_parameters()
        in_order = sorted(self._all, key=lambda server: server != self.current)
        return await self._connect_to_first(given, in_order)

    def _read_parameters(self) -> Parameters:
        """Each time, since a file that they name may have been mended."""
        try:
            given = parameters.effective(self._access.url)
            self._all = parameters.servers(given)
        except InputError as error:
            raise StoreRefusedError(f"{self._access.shown_url}: {error}") from None
        return given

    async def _attempt(self, given: Parameters, server: Server) -> Link:
        """Raises UnavailableError with the bare cause."""
        try:
            return Link(await open_session(self._access, given, server), server)
        except asyncpg.PostgresError as error:
            cause, _, _ = str(error).partition("\n")
            if failures.is_transient(error):
                raise UnavailableError(cause) from None
            is_about_login = (error.sqlstate or "").startswith("28")
            if is_about_login and not self._access.password:
                cause += "; no password was given (VSMGW_STORE_PASSWORD)"
            raise StoreRefusedError(cause) from None
        except (InputError, ValueError) as error:
            cause, _, _ = str(error).partition("\n")
            raise StoreRefusedError(cause) from None
        except TimeoutError:
            raise UnavailableError("it does not answer") from None
        except (OSError, asyncpg.InterfaceError, asyncpg.InternalClientError) as error:
            raise UnavailableError(f"it cannot be reached: {error}") from None

    async def _connect_to_first(self, given: Parameters, servers: list[Server]) -> Link:
        attempts: list[_Attempt] = []
        winner = None
        try:
            for server in servers:
                attempts.append(asyncio.create_task(self._attempt(given, server)))
                is_last = len(attempts) == len(servers)
                winner = await _wait_for_success(attempts, None if is_last else _HEAD_START_S)
                if winner:
                    self.current = winner.result().server
                    return winner.result()
        finally:
            for attempt in attempts:
                if attempt is not winner:
                    attempt.cancel()
                    attempt.add_done_callback(_discard)
        raise self._failure_of_all(servers, attempts)

    def _failure_of_all(self, servers: list[Server], attempts: list[_Attempt]) -> BaseException:
        errors = [attempt.exception() for attempt in attempts]
        for error in errors:
            if error and not isinstance(error, UnavailableError):
                return error
        causes = [f"{server}: {error}" for server, error in zip(servers, errors, strict=True)]
        cause = "; ".join(causes) if len(servers) > 1 else errors[0]
        is_refused = any(isinstance(error, StoreRefusedError) for error in errors)
        error_type = StoreRefusedError if is_refused else UnavailableError
        return error_type(f"{self._access.shown_url}: {cause}")

    @contextmanager
    def watching(self, link: Link) -> Iterator[None]:
        """Ends the connection if another server replaces its own meanwhile."""
        if len(self._all) == 1:
            yield
            return
        timer = asyncio.get_running_loop().call_later(_SUSPECT_AFTER_S, self._suspect, link)
        try:
            yield
        finally:
            timer.cancel()
            self._slow.discard(link)
            if self._testing and not self._slow:
                self._testing.cancel()
                self._testing = None

    def _suspect(self, link: Link) -> None:
        self._slow.add(link)
        if self._testing is None:
            self._testing = asyncio.create_task(self._test_servers(), name="testing the database")

    async def _test_servers(self) -> None:
        """Runs while any connection is slow."""
        while True:
            for server in {link.server for link in self._slow}:
                if await self._is_replaced(server):
                    for link in self._slow:
                        if link.server == server:
                            link.db.terminate()
            await asyncio.sleep(_SUSPECT_AFTER_S)

    async def _is_replaced(self, suspect: Server) -> bool:
        others = [server for server in self._all if server != suspect]
        if await self._one_takes_writes([suspect]):
            return False
        return bool(others) and await self._one_takes_writes(others)

    async def _one_takes_writes(self, servers: list[Server]) -> bool:
        try:
            link = await self._connect_to_first(self._read_parameters(), servers)
        except UnavailableError:
            return False
        link.db.terminate()
        return True
