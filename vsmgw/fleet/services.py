"""A site's services: their names, and the `Fleet` through which an event loop works with them.

A service name is `concentrator`, or a host's stable name such as `h1`. A migration gives a host
a new identity, such as `h1-2`, and keeps its service name.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ParamSpec, TypeVar

from vsmgw.errors import InputError
from vsmgw.fleet import Progress
from vsmgw.service.ops import Status
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.layout import Address, Interface
from vsmgw.site.live_registry import LiveRegistry
from vsmgw.site.registry import Registry, service_name_of

P = ParamSpec("P")
T = TypeVar("T")


def identities(registry: Registry) -> dict[str, str]:
    """Each service's identity by its service name. The concentrator comes first."""
    hosts = {service_name_of(host): host for host in registry.hosts}
    return {CONCENTRATOR: CONCENTRATOR, **hosts}


def choose(asked_for: Sequence[str], known: Sequence[str]) -> list[str]:
    """The service names that a user means by names or identities. None at all means all."""
    for name in asked_for:
        if service_name_of(name) not in known:
            raise InputError(f"there is no service {name!r}: this site has {', '.join(known)}")
    return list(dict.fromkeys(map(service_name_of, asked_for or known)))


def client_interface(service_name: str) -> Interface:
    """The listener that a service exists for."""
    return "wan" if service_name == CONCENTRATOR else "lmn"


class Fleet(ABC):
    """Starts, asks and stops a site's services from an event loop, wherever they run."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self._live_registry = LiveRegistry(site.registry_file)
        self._calls: set[asyncio.Future[Any]] = set()

    @property
    def registry(self) -> Registry:
        return self._live_registry.refresh()

    @property
    def identities(self) -> dict[str, str]:
        return identities(self.registry)

    @property
    def service_names(self) -> list[str]:
        return list(self.identities)

    async def call(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run a blocking call in a thread. It runs to its end even if the caller is cancelled."""
        future = asyncio.ensure_future(asyncio.to_thread(function, *args, **kwargs))
        self._calls.add(future)
        future.add_done_callback(self._forget)
        return await asyncio.shield(future)

    def _forget(self, future: "asyncio.Future[Any]") -> None:
        self._calls.discard(future)
        if not future.cancelled():
            # If the caller was cancelled, asyncio would log the error as never retrieved.
            future.exception()

    async def settle(self) -> None:
        """Wait for the calls that are still running, those of cancelled callers too."""
        if self._calls:
            await asyncio.wait(self._calls)

    @abstractmethod
    def address(self, service_name: str, interface: Interface | None = None) -> Address:
        """Where this machine reaches a listener, by default the one for the service's clients."""

    def addresses(self, service_name: str) -> list[Address]:
        """Every address at which the service's clients may connect."""
        return [self.address(service_name)]

    def direct_addresses(self, service_name: str) -> list[Address]:
        """The same, but past Docker's proxy for published ports where there is one."""
        return self.addresses(service_name)

    @abstractmethod
    async def status(self, service_name: str, timeout_s: float = 3) -> Status | None:
        """What the service says of itself, or None if it does not answer."""

    @abstractmethod
    async def is_running(self, service_name: str) -> bool: ...

    @abstractmethod
    async def up(self, progress: Progress) -> dict[str, float]:
        """Start what is not running, with no supervisor. Returns the seconds that each took."""

    @abstractmethod
    async def down(self, only: Iterable[str] | None = None) -> None:
        """Stop and remove these services, or everything that `up` made."""
