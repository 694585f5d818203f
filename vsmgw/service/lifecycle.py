"""How a service starts, follows its site, and stops."""

import asyncio
import gc
import os
import signal
import ssl
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any, TypeVar

from vsmgw.errors import VsmgwError
from vsmgw.formats.format import MeterKeys
from vsmgw.pki.tls import load_identity
from vsmgw.service import logs
from vsmgw.service.certificates import CertificatesInUse
from vsmgw.service.public_tls import PublicTls
from vsmgw.site import Site
from vsmgw.site.live_registry import Changes, LiveRegistry
from vsmgw.site.meter_keys import parse_keys, read_key_file
from vsmgw.site.price_files import LivePrices
from vsmgw.site.registry import Registry
from vsmgw.site.store import name_of
from vsmgw.storage.errors import UnavailableError

T = TypeVar("T")

_POLL_S = 0.25
# One commit or request holds more than Python's default of 700, and would be walked in vain.
_OBJECTS_PER_COLLECTION = 10_000


def run(service: str, main: Callable[[asyncio.Event], Coroutine[Any, Any, None]]) -> None:
    """Run `main`, whose event is set on SIGTERM and Ctrl-C."""

    async def wrapped() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        await main(stop)

    logs.configure(service)
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    try:
        asyncio.run(wrapped())
    except ExceptionGroup as group:
        # A task that died ends the service. If it knew why, that is the one line to print.
        first: BaseException = group
        while isinstance(first, BaseExceptionGroup):
            first = first.exceptions[0]
        if isinstance(first, VsmgwError):
            raise first from None
        raise


async def when_storage_works(open_store: Callable[[], Awaitable[T]], stop: asyncio.Event) -> T:
    """On a full disk, or without its database, a new service waits as a running one does."""
    problem = ""
    while True:
        try:
            return await open_store()
        except UnavailableError as error:
            if stop.is_set():
                raise
            if problem != str(error):
                problem = str(error)
                logs.error("waiting for storage", detail=problem)
        await asyncio.sleep(_POLL_S)


def ignore_system_roots() -> None:
    """A service trusts its site's CA alone. aiohttp would load all others as it is imported."""
    os.environ["SSL_CERT_FILE"] = os.devnull


class SiteView:
    """A running service's view of its site: the registry and its own keys, kept current."""

    def __init__(self, site: Site, service: str, live: LiveRegistry | None = None) -> None:
        """`live` saves reading a large registry again, if the caller has just done so."""
        self.site = site
        self.service = service
        self._live = live or LiveRegistry(site.registry_file)
        self._registry = self._live.current
        self.parser = self._live.parser
        # What the latest change of the registry was, so that listeners need not look at all of it.
        self.changes = Changes()
        # On PostgreSQL, these replace the folder's files: the registry, and the keys by name.
        self._offered: Registry | None = None
        self.keys: dict[str, bytes] = {}
        self.prices = LivePrices(site)
        self.certificates = CertificatesInUse()
        self.public_tls = PublicTls(site.public_identity(service))
        self._contexts: list[ssl.SSLContext] = []
        # The content of the file that all of them have loaded, if that is known.
        self._loaded_identity: bytes | None = None
        self._listeners: list[Callable[[Registry], None]] = []

    @property
    def registry(self) -> Registry:
        return self._registry

    def offer(self, registry: Registry) -> None:
        """From now on, this stands in for the folder's registry."""
        self._offered = registry
        # Or the folder's registry would stay in memory for good.
        self._live.current = registry
        self.refresh()

    def signing_key(self, gateway: str, number: int) -> bytes:
        """With its certificate. Raises KeyError or OSError if there is none."""
        path = self.site.signing_key(self.service, gateway, number)
        if self._offered is None:
            return path.read_bytes()
        return self.keys[name_of(self.site, path)]

    def meter_keys(self, meter: str, number: int) -> MeterKeys:
        """Raises InputError if they are missing or damaged."""
        path = self.site.meter_key(self.service, meter, number)
        if self._offered is None:
            return read_key_file(path)
        name = name_of(self.site, path)
        return parse_keys(self.keys.get(name), f"{name} in the database")

    def renewing(self, context: ssl.SSLContext) -> ssl.SSLContext:
        """The context gets the service's certificate again whenever the site changes."""
        self._contexts.append(context)
        self._loaded_identity = None
        return context

    def on_change(self, listener: Callable[[Registry], None]) -> None:
        self._listeners.append(listener)

    def touched_meters(self) -> list[str]:
        """Those that the latest change concerns, by their own entry or by their gateway's."""
        meters = list(self.changes.meters)
        for gateway in self.changes.gateways:
            meters += self._registry.meters_of(gateway)
        return list(dict.fromkeys(meters))

    def refresh(self) -> Registry:
        """Looks for a change now, and returns the registry. It is cheap."""
        try:
            registry = self._offered or self._live.refresh()
        except (VsmgwError, OSError) as error:
            logs.error("cannot follow the site's change", detail=str(error))
            return self._registry
        if registry is not self._registry:
            self._adopt(registry)
        return self._registry

    def _adopt(self, registry: Registry) -> None:
        self.changes = self.parser.changes(self._registry, registry)
        self._registry = registry
        logs.info("site changed")
        # One that fails must not keep the change from the others, since it is told only once.
        for listener in (*self._listeners, self._renew_contexts):
            try:
                listener(registry)
            except (VsmgwError, OSError) as error:
                logs.error("cannot follow the site's change", detail=str(error))

    def _renew_contexts(self, _registry: Registry) -> None:
        """Loading takes half a millisecond for each, and the certificate is mostly the same."""
        if not self._contexts:
            return
        path = self.site.identity(self.service)
        identity = path.read_bytes()
        if identity != self._loaded_identity:
            for context in self._contexts:
                load_identity(context, path)
            self._loaded_identity = identity

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(_POLL_S)
            self.refresh()


async def cancel(tasks: Sequence["asyncio.Task[Any]"]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
