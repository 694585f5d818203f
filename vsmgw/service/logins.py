"""Browsers' logins, at the household's page and at the console."""

from hashlib import sha256
from typing import Generic, Protocol, TypeVar

import msgspec
from aiohttp import web

from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.times import now_us

# What a login is for, such as a tenant or an operator.
Account = TypeVar("Account", contravariant=True)

LOGIN_S = 12 * 3600
_LOGINS_EACH = 16
# An account's logins: when each ends, by its proof.
_DECODER = msgspec.msgpack.Decoder(dict[bytes, int])


def proof_of(token: str, password_digest: bytes) -> bytes:
    """All that is kept of a login. A new password ends it."""
    return sha256(password_digest + token.encode(errors="replace")).digest()


def set_cookie(response: web.Response, name: str, value: str) -> None:
    response.set_cookie(name, value, max_age=LOGIN_S, secure=True, httponly=True, samesite="Strict")


class LoginStore(Protocol[Account]):
    """Keeps one encoded set of logins for each account."""

    async def get(self, account: Account) -> bytes | None: ...

    async def replace(self, account: Account, old: bytes | None, new: bytes) -> None: ...


class LoginsInMemory(Generic[Account]):
    """For a service without replicas. A restart ends its logins."""

    def __init__(self) -> None:
        self._by_account: dict[Account, bytes] = {}

    async def get(self, account: Account) -> bytes | None:
        return self._by_account.get(account)

    async def replace(self, account: Account, old: bytes | None, new: bytes) -> None:
        self._by_account[account] = new


class Logins(Generic[Account]):
    """Knows each account's newest logins, until they end."""

    def __init__(self, store: LoginStore[Account]) -> None:
        self._store = store

    async def holds(self, account: Account, proof: bytes) -> bool:
        return proof in _lasting(await self._store.get(account))

    async def add(self, account: Account, proof: bytes) -> None:
        stored = await self._store.get(account)
        ends_us = _lasting(stored)
        ends_us[proof] = now_us() + LOGIN_S * SECOND_US
        await self._store.replace(account, stored, _encode_newest(ends_us))

    async def remove(self, account: Account, proof: bytes) -> None:
        stored = await self._store.get(account)
        ends_us = _lasting(stored)
        if proof in ends_us:
            del ends_us[proof]
            await self._store.replace(account, stored, _encode_newest(ends_us))


def _lasting(stored: bytes | None) -> dict[bytes, int]:
    ends_us = _DECODER.decode(stored) if stored else {}
    return {proof: end_us for proof, end_us in ends_us.items() if end_us > now_us()}


def _encode_newest(ends_us: dict[bytes, int]) -> bytes:
    newest = list(ends_us.items())[-_LOGINS_EACH:]
    return msgspec.msgpack.encode(dict(newest))
