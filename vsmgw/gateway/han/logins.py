"""Browsers' logins."""

from hashlib import sha256
from typing import Protocol

import msgspec

from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.times import now_us
from vsmgw.storage.records import Change, Records

LOGIN_S = 12 * 3600
_LOGINS_EACH = 16
# A gateway's logins: when each ends, by its proof.
_DECODER = msgspec.msgpack.Decoder(dict[bytes, int])


def proof_of(token: str, password_digest: bytes) -> bytes:
    """All that is kept of a login. A new password ends it."""
    return sha256(password_digest + token.encode(errors="replace")).digest()


class LoginStore(Protocol):
    """Keeps one encoded set of logins for each gateway."""

    async def get(self, gateway: str) -> bytes | None: ...

    async def replace(self, gateway: str, old: bytes | None, new: bytes) -> None: ...


class LoginsInMemory:
    """For a host without replicas. A restart ends its logins."""

    def __init__(self) -> None:
        self._by_gateway: dict[str, bytes] = {}

    async def get(self, gateway: str) -> bytes | None:
        return self._by_gateway.get(gateway)

    async def replace(self, gateway: str, old: bytes | None, new: bytes) -> None:
        self._by_gateway[gateway] = new


class LoginsInRecords:
    """For replicas, where a browser's next request may reach another one."""

    def __init__(self, records: Records) -> None:
        self._records = records

    async def get(self, gateway: str) -> bytes | None:
        return await self._records.document("logins", gateway)

    async def replace(self, gateway: str, old: bytes | None, new: bytes) -> None:
        change = Change()
        change.expected["logins", gateway, ""] = old
        change.documents["logins", gateway, ""] = new
        await self._records.apply(change)


class Logins:
    """Knows each gateway's newest logins, until they end."""

    def __init__(self, store: LoginStore) -> None:
        self._store = store

    async def holds(self, gateway: str, proof: bytes) -> bool:
        return proof in _lasting(await self._store.get(gateway))

    async def add(self, gateway: str, proof: bytes) -> None:
        stored = await self._store.get(gateway)
        ends_us = _lasting(stored)
        ends_us[proof] = now_us() + LOGIN_S * SECOND_US
        await self._store.replace(gateway, stored, _encode_newest(ends_us))

    async def remove(self, gateway: str, proof: bytes) -> None:
        stored = await self._store.get(gateway)
        ends_us = _lasting(stored)
        if proof in ends_us:
            del ends_us[proof]
            await self._store.replace(gateway, stored, _encode_newest(ends_us))


def _lasting(stored: bytes | None) -> dict[bytes, int]:
    ends_us = _DECODER.decode(stored) if stored else {}
    return {proof: end_us for proof, end_us in ends_us.items() if end_us > now_us()}


def _encode_newest(ends_us: dict[bytes, int]) -> bytes:
    newest = list(ends_us.items())[-_LOGINS_EACH:]
    return msgspec.msgpack.encode(dict(newest))
