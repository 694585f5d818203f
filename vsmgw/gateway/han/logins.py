"""Whose a login at the household's page is, and where replicas keep it."""

from typing import NamedTuple

from vsmgw.storage.records import Change, Records


class Account(NamedTuple):
    """One tenant of one gateway."""

    gateway: str
    tenant: int

    @property
    def key(self) -> str:
        """Of its document. The first tenant's is that of release 0.1.0."""
        return "" if self.tenant == 1 else str(self.tenant)


class LoginsInRecords:
    """For replicas, where a browser's next request may reach another one."""

    def __init__(self, records: Records) -> None:
        self._records = records

    async def get(self, account: Account) -> bytes | None:
        return await self._records.document("logins", account.gateway, account.key)

    async def replace(self, account: Account, old: bytes | None, new: bytes) -> None:
        change = Change()
        change.expected["logins", account.gateway, account.key] = old
        change.documents["logins", account.gateway, account.key] = new
        await self._records.apply(change)
