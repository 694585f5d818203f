"""What a service does differently on a cluster, where no supervisor looks after it."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from typing import TypeVar

from vsmgw.fleet.cluster_replica import ClusterReplica
from vsmgw.service import listeners, ops
from vsmgw.service.hosting import Hosting
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.replica import Replica
from vsmgw.site.config import Network
from vsmgw.site.layout import Address
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.membership import Membership

T = TypeVar("T")


class ClusterHosting(Hosting):
    """How `vsmgw replica` runs: it answers probes while it waits to start, and minds its age."""

    async def when_storage_works(
        self, open_store: Callable[[], Awaitable[T]], stop: asyncio.Event
    ) -> T:
        # The site's settings are in the database, so only the environment can tell the port.
        port = listeners.port_in_environment("ops")
        if port is None:
            return await super().when_storage_works(open_store, stop)
        cause = "it is starting, and waits for its database"

        async def attempt() -> T:
            nonlocal cause
            try:
                return await open_store()
            except UnavailableError as error:
                cause = f"it cannot start yet: {error}"
                raise

        with ExitStack() as stack:
            sockets = listeners.open_interface(stack, "ops", Address(Network().ops_listen, port))
            async with ops.serve_while_starting(lambda: cause, sockets):
                return await super().when_storage_works(attempt, stop)

    def replica(self, view: SiteView, membership: Membership, stop: asyncio.Event) -> Replica:
        return ClusterReplica(view, membership, stop)


ON_CLUSTER = ClusterHosting()
