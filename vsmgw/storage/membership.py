"""How a replica takes part in a site whose store it shares with others."""

from collections.abc import Sequence
from typing import Protocol

import msgspec

from vsmgw.failurelog import Record


class ReplicaReport(msgspec.Struct):
    """What a running replica last said of itself."""

    service_name: str
    # The name of its machine or container.
    name: str
    # What its /status answers, as JSON.
    status: bytes


class Membership(Protocol):
    """One replica's link to the others: it fetches the site's files, and reports that it runs.

    Any method but `leave` may raise UnavailableError.
    """

    async def changed_files(self, service: str, after: int) -> tuple[int, dict[str, bytes | None]]:
        """The site's revision, and the service's files that changed since the revision `after`.

        A file is named by its path in the site's folder. None means that it was deleted.
        """

    async def report(self, service_name: str, revision: int, status: bytes) -> None:
        """Says that this replica runs, and which revision of the site it has."""

    async def write_failure_log(self, records: Sequence[Record]) -> None:
        """Adds to the site's failure log. A record replaces an earlier state of itself."""

    async def others(self, service_name: str, within_s: float) -> list[bytes]:
        """The statuses that the service's other replicas have reported within the last seconds."""

    async def take_lease(self, name: str, seconds: float) -> bool:
        """Takes or renews a lease. False while another has it."""

    async def end_lease(self, name: str) -> None:
        """Does nothing unless this replica has the lease."""

    async def bequeath_lease(self, name: str, service_name: str, seconds: float) -> None:
        """Keeps this replica's lease, for so long, for one of the service's replicas to inherit."""

    async def inherit_lease(self, name: str, service_name: str) -> bool:
        """Takes the rest of a lease that was bequeathed to the service, if there is one."""

    async def leave(self) -> None: ...
