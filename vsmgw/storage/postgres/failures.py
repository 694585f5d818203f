"""Says which of the driver's errors pass by themselves, and which need an operator."""

from collections.abc import Iterator
from contextlib import contextmanager

import asyncpg

from vsmgw.errors import VsmgwError
from vsmgw.storage.errors import DamagedError, StoreRefusedError, UnavailableError
from vsmgw.storage.postgres.session import NEEDS_SESSION_MODE

# These are SQLSTATE codes, or the classes that they start with.
_RAISED_BY_OUR_FUNCTIONS = "P0001"
# Connection, transaction state, conflict, resources, lock, operator, system.
_TRANSIENT = ("08", "25", "40", "53", "55", "57", "58")
_DAMAGE = ("XX001", "XX002")
# No such schema, no such table, missing rights.
_REFUSALS = ("3F", "42P01", "42501")
# A prepared statement is missing, or is there already: a pooler has changed its mode.
_ANOTHER_SESSION = ("26000", "42P05")


def is_transient(error: asyncpg.PostgresError) -> bool:
    return (error.sqlstate or "").startswith((*_TRANSIENT, _RAISED_BY_OUR_FUNCTIONS))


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
    if code in _ANOTHER_SESSION:
        return StoreRefusedError(f"{url}: {NEEDS_SESSION_MODE}")
    return None


@contextmanager
def translated_errors(url: str) -> Iterator[None]:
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
