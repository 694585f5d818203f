"""What depends on who keeps a service running. `fleet.cluster_hosting` has a cluster's way."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from vsmgw.service import lifecycle
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.replica import Replica
from vsmgw.storage.membership import Membership

T = TypeVar("T")


class Hosting:
    """How a service runs under the site's supervisor, or when it is started by hand."""

    async def when_storage_works(
        self, open_store: Callable[[], Awaitable[T]], stop: asyncio.Event
    ) -> T:
        """For each step of a start that needs the store, before the service has its listeners."""
        return await lifecycle.when_storage_works(open_store, stop)

    def replica(self, view: SiteView, membership: Membership, stop: asyncio.Event) -> Replica:
        """The service's part in a store that it shares. Setting `stop` ends the service."""
        return Replica(view, membership)


SUPERVISED = Hosting()
