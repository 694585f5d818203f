"""Brings a site's services up on this machine, waits for them, and takes them down."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable

from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet import Progress
from vsmgw.fleet.containers import protocol
from vsmgw.fleet.local.probe import fetch_status
from vsmgw.fleet.local.runtime import Instance, Runtime
from vsmgw.fleet.services import Fleet, client_interface
from vsmgw.service.listeners import listen
from vsmgw.service.ops import Status
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.layout import Address, Interface
from vsmgw.site.locks import ServiceLock

# More would only queue up in the engine, and on the cores.
_AT_ONCE = 4
_POLL_S = 0.01
# Asking the engine whether a container lives costs more than asking the service.
_ALIVE_POLL_S = 0.25
_FIRST_UNPRIVILEGED_PORT = 1024

COPY_ON_THE_PORTS = "its ports are in use by a copy of this site, which runs from another folder"


async def _for_each(service_names: Iterable[str], work: Callable[[str], Awaitable[None]]) -> None:
    """Lets all of them finish, so that nothing is still starting when an error is handled."""
    turns = asyncio.Semaphore(_AT_ONCE)

    async def work_in_turn(service_name: str) -> None:
        async with turns:
            await work(service_name)

    results = await asyncio.gather(*map(work_in_turn, service_names), return_exceptions=True)
    for result in results:
        if isinstance(result, BaseException):
            raise result


class LocalFleet(Fleet):
    """A site's services on this machine, where each is one instance that can be signalled."""

    def __init__(self, site: Site, runtime: Runtime) -> None:
        super().__init__(site)
        self.runtime = runtime
        # By service name, the latest answer, however old.
        self.last_status: dict[str, Status] = {}

    def address(self, service_name: str, interface: Interface | None = None) -> Address:
        interface = interface or client_interface(service_name)
        return self.site.address(self.registry, self.identities[service_name], interface)

    def direct_addresses(self, service_name: str) -> list[Address]:
        published = self.address(service_name)
        own_host, _ = self.runtime.direct_hosts(service_name)
        return [Address(own_host or published.host, published.port)]

    async def status(self, service_name: str, timeout_s: float = 3) -> Status | None:
        status = await fetch_status(self.address(service_name, "ops"), timeout_s)
        # Another site may be using the same ports.
        if status is None or status.site != self.registry.site:
            return None
        self.last_status[service_name] = status
        return status

    async def running(self, service_name: str) -> Instance | None:
        """The service's instance, if it is alive."""
        instance = await self.call(self.runtime.find, service_name)
        if instance is not None and await self.call(instance.alive):
            return instance
        return None

    async def is_running(self, service_name: str) -> bool:
        return await self.running(service_name) is not None

    async def is_served_by_a_copy(self, service_name: str) -> bool:
        """Whether what answers on its ports runs from another folder with the same site id."""
        if await self.is_running(service_name) or await self.status(service_name) is None:
            return False
        # One that was started by hand is no instance, but it does hold this folder's lock.
        return not ServiceLock(self.site, self.identities[service_name]).is_held()

    async def refuse_beside_a_copy(self) -> None:
        for service_name in self.service_names:
            if await self.is_served_by_a_copy(service_name):
                raise InputError(f"{service_name}: {COPY_ON_THE_PORTS}")

    async def _last_log_line(self, service_name: str) -> str:
        output = await self.call(lambda: b"".join(self.runtime.logs(service_name, 1)))
        return output.decode(errors="replace").strip().removeprefix("vsmgw: ") or "no output"

    async def wait_until(
        self, service_name: str, instance: Instance, condition: Callable[[], Awaitable[object]]
    ) -> None:
        """Wait for a starting instance. Raises if it ends, or takes longer than a start may."""
        limit_s = self.site.config.supervision.start_s
        began = time.monotonic()
        seen_alive = began
        while not await condition():
            now = time.monotonic()
            if now - seen_alive > _ALIVE_POLL_S:
                if not await self.call(instance.alive):
                    cause = await self._last_log_line(service_name)
                    raise VsmgwError(f"{service_name} ended as it started: {cause}")
                seen_alive = time.monotonic()
            if now - began > limit_s:
                cause = await self._last_log_line(service_name)
                raise VsmgwError(f"{service_name} was not ready after {limit_s:g} s: {cause}")
            await asyncio.sleep(_POLL_S)

    async def wait_started(self, service_name: str, instance: Instance) -> None:
        await self.wait_until(service_name, instance, lambda: self.status(service_name, 1))

    async def start(
        self, service_name: str, *, fresh: bool = False, image: str | None = None
    ) -> Instance:
        """Start one service as `Runtime.start` does, and wait until it answers."""
        identity = self.identities[service_name]
        instance = await self.call(self.runtime.start, identity, fresh=fresh, image=image)
        await self.wait_started(service_name, instance)
        return instance

    def _check_store_free(self, identity: str) -> None:
        lock = ServiceLock(self.site, identity)
        if lock.is_held():
            raise InputError(f"{lock.data_file} is in use by another vsmgw process")

    def _try_listening(self, identity: str, interface: Interface, address: Address) -> None:
        if 0 < address.port < _FIRST_UNPRIVILEGED_PORT and self.runtime.opens_privileged_ports:
            return
        listen(address, interface, identity).close()

    def _check_free(self, identity: str) -> None:
        """Raise InputError if something else has the service's store or one of its ports."""
        self._check_store_free(identity)
        for interface, address in self.site.listeners(self.registry, identity).items():
            self._try_listening(identity, interface, address)

    async def _may_hold(self, port: str) -> bool:
        for service_name in self.service_names:
            held = await self.call(self.runtime.held_ports, service_name)
            if held is None or port in held:
                return True
        return False

    async def check_restart(self) -> None:
        """Raise InputError if a service could not start even after those that run have ended."""
        for service_name, identity in self.identities.items():
            if not await self.is_running(service_name):
                self._check_store_free(identity)
            for interface, address in self.site.listeners(self.registry, identity).items():
                try:
                    self._try_listening(identity, interface, address)
                except InputError:
                    if not await self._may_hold(f"{address.port}/{protocol(interface)}"):
                        raise
                    # The port will be free, but the address may be wrong.
                    self._try_listening(identity, interface, Address(address.host, 0))

    async def up(self, progress: Progress) -> dict[str, float]:
        """If one service fails to start, none of those that were started stays."""
        await self.refuse_beside_a_copy()
        missing = [name for name in self.service_names if not await self.is_running(name)]
        for service_name in missing:
            self._check_free(self.identities[service_name])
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
            nothing_ran = len(missing) == len(self.service_names)
            await self.down(None if nothing_ran else missing)
            raise
        return took_s

    async def _remove(self, service_name: str) -> None:
        await self.call(self.runtime.remove, service_name)

    async def down(self, only: Iterable[str] | None = None) -> None:
        """Hosts go first, so that they can hand over what they hold."""
        await self.settle()
        chosen = list(self.service_names if only is None else only)
        try:
            await _for_each([name for name in chosen if name != CONCENTRATOR], self._remove)
            if CONCENTRATOR in chosen:
                await self._remove(CONCENTRATOR)
        finally:
            if only is None:
                await self.call(self.runtime.remove_all)
