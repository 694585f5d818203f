"""Browsers' logins: in memory, or in the records if the next request may reach another replica."""

from hashlib import sha256

import msgspec

from vsmgw.metering.times import now_us
from vsmgw.storage.records import Change, Records

LOGIN_S, _LOGINS_EACH = 12 * 3600, 16
_ENDS = msgspec.msgpack.Decoder(dict[bytes, int])


def proof_of(token: str, password_digest: bytes) -> bytes:
    """All that is kept of a login. A new password ends it."""
    return sha256(password_digest + token.encode(errors="replace")).digest()


class Logins:
    def __init__(self, records: Records | None) -> None:
        self._records, self._own = records, dict[str, bytes]()

    async def _load(self, gateway: str) -> tuple[bytes | None, dict[bytes, int]]:
        """As stored, and the ends of those that last."""
        records = self._records
        data = await records.document("logins", gateway) if records else self._own.get(gateway)
        ends_us = _ENDS.decode(data) if data else {}
        return data, {proof: end_us for proof, end_us in ends_us.items() if end_us > now_us()}

    async def _save(self, gateway: str, before: bytes | None, ends_us: dict[bytes, int]) -> None:
        data = msgspec.msgpack.encode(dict(list(ends_us.items())[-_LOGINS_EACH:]))
        if self._records is None:
            self._own[gateway] = data
            return
        change = Change()
        change.expected["logins", gateway, ""] = before
        change.documents["logins", gateway, ""] = data
        await self._records.apply(change)

    async def holds(self, gateway: str, proof: bytes) -> bool:
        return proof in (await self._load(gateway))[1]

    async def add(self, gateway: str, proof: bytes) -> None:
        before, ends_us = await self._load(gateway)
        await self._save(gateway, before, ends_us | {proof: now_us() + LOGIN_S * 10**6})

    async def remove(self, gateway: str, proof: bytes) -> None:
        before, ends_us = await self._load(gateway)
        if ends_us.pop(proof, None):
            await self._save(gateway, before, ends_us)
