"""What a service does differently on a cluster, where no supervisor looks after it."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from typing import TypeVar

from vsmgw.service import lifecycle, listeners, ops
from vsmgw.site.config import Network
from vsmgw.site.layout import Address
from vsmgw.storage.errors import UnavailableError

T = TypeVar("T")


class Hosting:
    """How a service runs under the site's supervisor, or when it is started by hand."""

    async def when_storage_works(
        self, open_store: Callable[[], Awaitable[T]], stop: asyncio.Event
    ) -> T:
        """For each step of a start that needs the store, before the service has its listeners."""
        return await lifecycle.when_storage_works(open_store, stop)


class ClusterHosting(Hosting):
    """How `vsmgw replica` runs: it answers its orchestrator's probes while it waits to start."""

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


SUPERVISED = Hosting()
ON_CLUSTER = ClusterHosting()
