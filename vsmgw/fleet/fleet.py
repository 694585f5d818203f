"""A site and its runtime together: brings services up, waits for them, and takes them down."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, cast

from vsmgw import files
from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet.probe import fetch_status
from vsmgw.fleet.runtime import Instance, Progress, Runtime, service_names
from vsmgw.service.listeners import listen
from vsmgw.service.ops import Status
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.layout import Address, Interface
from vsmgw.site.registry import LiveRegistry, Registry
from vsmgw.storage.sqlite import journal_tables, reading_tables
from vsmgw.storage.sqlite.database import lock_path

if TYPE_CHECKING:
    from vsmgw.fleet.swarm import SwarmRuntime

P = ParamSpec("P")
T = TypeVar("T")

# More would only queue up in the engine, and on the cores.
_AT_ONCE = 4
_POLL_S, _ALIVE_POLL_S = 0.01, 0.25


def store_path(site: Site, service: str) -> Path:
    name = reading_tables.FILE_NAME if service == CONCENTRATOR else journal_tables.FILE_NAME
    return site.data(service) / name


async def _for_each(items: Iterable[str], work: Callable[[str], Awaitable[object]]) -> None:
    """Lets all of them finish, so that nothing is still starting when an error is handled."""
    turns = asyncio.Semaphore(_AT_ONCE)

    async def one(item: str) -> None:
        async with turns:
            await work(item)

    for result in await asyncio.gather(*map(one, items), return_exceptions=True):
        if isinstance(result, BaseException):
            raise result


class Fleet:
    def __init__(self, site: Site, runtime: Runtime) -> None:
        self.site, self.runtime = site, runtime
        self._live = LiveRegistry(site.registry_file)
        self._calls: set[asyncio.Future[Any]] = set()

    @property
    def registry(self) -> Registry:
        return self._live.refresh()

    @property
    def service_names(self) -> dict[str, str]:
        return service_names(self.registry)

    @property
    def swarm(self) -> "SwarmRuntime | None":
        """There, a seat is a service with several replicas, and Swarm looks after them."""
        return cast("SwarmRuntime", self.runtime) if self.runtime.kind == "swarm" else None

    async def call(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run a blocking call in a thread. `settle` waits for those that were cancelled."""
        future = asyncio.ensure_future(asyncio.to_thread(function, *args, **kwargs))
        self._calls.add(future)
        future.add_done_callback(self._forget)
        return await asyncio.shield(future)

    def _forget(self, future: "asyncio.Future[Any]") -> None:
        self._calls.discard(future)
        if not future.cancelled():
            future.exception()

    async def settle(self) -> None:
        if self._calls:
            await asyncio.wait(self._calls)

    def address(self, service_name: str, interface: Interface | None = None) -> Address:
        """By default, where its clients connect."""
        interface = interface or ("wan" if service_name == CONCENTRATOR else "lmn")
        address = self.site.address(self.registry, self.service_names[service_name], interface)
        return address._replace(host=self.swarm.entrance()[0]) if self.swarm else address

    async def status(self, service_name: str, timeout_s: float = 3) -> Status | None:
        if self.swarm:
            return await self.call(self.swarm.status, service_name)
        found = await fetch_status(self.address(service_name, "ops"), timeout_s)
        return found if found and found.site == self.registry.site else None

    async def running(self, service_name: str) -> Instance | None:
        found = await self.call(self.runtime.find, service_name)
        if found is None:
            return None
        alive = await self.call(found.alive)
        return found if alive else None

    async def last_words(self, service_name: str) -> str:
        output = await self.call(lambda: b"".join(self.runtime.logs(service_name, 1)))
        return output.decode(errors="replace").strip().removeprefix("vsmgw: ") or "no output"

    async def wait_until(
        self, service_name: str, instance: Instance, condition: Callable[[], Awaitable[object]]
    ) -> None:
        limit_s = self.site.config.supervision.start_s
        checked = began = time.monotonic()
        while not await condition():
            if (now := time.monotonic()) - checked > _ALIVE_POLL_S:
                if not await self.call(instance.alive):
                    raise VsmgwError(
                        f"{service_name} ended as it started: {await self.last_words(service_name)}"
                    )
                checked = time.monotonic()
            if now - began > limit_s:
                words = await self.last_words(service_name)
                raise VsmgwError(f"{service_name} was not ready after {limit_s:g} s: {words}")
            await asyncio.sleep(_POLL_S)

    async def wait_started(self, service_name: str, instance: Instance) -> None:
        await self.wait_until(service_name, instance, lambda: self.status(service_name, 1))

    async def start(self, service_name: str, *, fresh: bool = False) -> Instance:
        instance = await self.call(
            self.runtime.start, self.service_names[service_name], fresh=fresh
        )
        await self.wait_started(service_name, instance)
        return instance

    def _check_free(self, service: str) -> None:
        if files.is_locked(lock_path(path := store_path(self.site, service))):
            raise InputError(f"{path} is in use by another vsmgw process")
        with ExitStack() as stack:
            for interface, address in self.site.listeners(self.registry, service).items():
                if address.port >= 1024 or self.runtime.kind == "process":
                    stack.enter_context(listen(address, f"{interface} of {service}"))

    async def up(self, progress: Progress) -> dict[str, float]:
        """Start what is not running, and say how long each took. If one fails, none stays."""
        if self.swarm:
            return await self.call(self.swarm.deploy, progress)
        missing = [
            service_name
            for service_name in self.service_names
            if not await self.running(service_name)
        ]
        for service_name in missing:
            self._check_free(self.service_names[service_name])
        took_s = {}

        async def start(service_name: str) -> None:
            began = time.monotonic()
            await self.start(service_name, fresh=True)
            took_s[service_name] = time.monotonic() - began
            progress(f"{service_name} is ready after {took_s[service_name]:.1f} s")

        try:
            await self.call(self.runtime.prepare, progress)
            await _for_each(missing, start)
        except BaseException:
            await self.down(None if len(missing) == len(self.service_names) else missing)
            raise
        return took_s

    async def down(self, only: Iterable[str] | None = None) -> None:
        """Hosts go first, so that they can hand over what they hold."""
        await self.settle()
        if self.swarm and only is None:
            return await self.call(self.swarm.remove_all)
        chosen = list(self.service_names if only is None else only)
        hosts = [service_name for service_name in chosen if service_name != CONCENTRATOR]
        try:
            await _for_each(
                hosts, lambda service_name: self.call(self.runtime.remove, service_name)
            )
            if CONCENTRATOR in chosen:
                await self.call(self.runtime.remove, CONCENTRATOR)
        finally:
            if only is None:
                await self.call(self.runtime.remove_all)
