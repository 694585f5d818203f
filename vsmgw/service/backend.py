"""Opens the storage of a service that starts, on whichever store its site has."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import TYPE_CHECKING, BinaryIO

from vsmgw.errors import InputError
from vsmgw.service.hosting import SUPERVISED, Hosting
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.replica import Replica
from vsmgw.site.backend import open_backend
from vsmgw.site.backend.interface import ServiceStorage
from vsmgw.site.locks import ServiceLock
from vsmgw.storage.errors import StoreRefusedError

if TYPE_CHECKING:
    from vsmgw.storage.journal import Journal
    from vsmgw.storage.reading_store import ReadingStore


async def _join(
    view: SiteView, storage: ServiceStorage, stop: asyncio.Event, hosting: Hosting
) -> Replica | None:
    """From here on, a replica's `view` shows the site as the store has it."""
    try:
        membership = await storage.join()
        if membership is None:
            return None
        replica = hosting.replica(view, membership, stop)
        await replica.follow()
    except StoreRefusedError as error:
        # At the start, a refusal means wrong settings, and waiting would not help.
        raise InputError(str(error)) from None
    return replica


@asynccontextmanager
async def _joined(
    view: SiteView, stop: asyncio.Event, lock: BinaryIO | None, hosting: Hosting
) -> AsyncIterator[tuple[ServiceStorage, Replica | None]]:
    with lock or ServiceLock(view.site, view.service).claim() as held:
        storage = open_backend(view.site).connect(held)
        try:
            join = partial(_join, view, storage, stop, hosting)
            yield storage, await hosting.when_storage_works(join, stop)
        finally:
            await storage.close()


@asynccontextmanager
async def open_journal(
    view: SiteView, stop: asyncio.Event, lock: BinaryIO | None = None, hosting: Hosting = SUPERVISED
) -> AsyncIterator[tuple["Journal", Replica | None]]:
    """Waits until the store works, and gives a host its journal.

    A standby passes the lock that `ServiceLock.claim_next` gave it; otherwise the lock is claimed
    here. It is released at the end. Where replicas share the store, the host also gets a `Replica`
    to run.
    """
    async with _joined(view, stop, lock, hosting) as (storage, replica):
        journal = await hosting.when_storage_works(lambda: storage.journal(view.service), stop)
        try:
            yield journal, replica
        finally:
            await journal.close()


@asynccontextmanager
async def open_reading_store(
    view: SiteView, stop: asyncio.Event, lock: BinaryIO | None = None, hosting: Hosting = SUPERVISED
) -> AsyncIterator[tuple["ReadingStore", Replica | None]]:
    """As `open_journal`, for the concentrator."""
    async with _joined(view, stop, lock, hosting) as (storage, replica):
        store = await hosting.when_storage_works(storage.reading_store, stop)
        try:
            yield store, replica
        finally:
            await store.close()
