"""Fills a stopped site's concentrator with readings, far quicker than meters could send them."""

import asyncio
from collections.abc import Iterable, Sequence
from itertools import islice

from vsmgw.protocol.tariffs import GatewayTariffs
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.backend import open_backend
from vsmgw.site.locks import ServiceLock
from vsmgw.storage.journal import Entry
from vsmgw.storage.reading_store import SignedBatch

_READINGS_AT_ONCE = 20_000


def _batches(entries: Iterable[Entry]) -> list[SignedBatch]:
    batches: dict[str, SignedBatch] = {}
    for gateway, meter, time_us, body in entries:
        if gateway not in batches:
            batches[gateway] = SignedBatch(gateway, point=b"", signature=b"", readings=[])
        batches[gateway].readings.append((meter, time_us, body))
    return list(batches.values())


async def _fill(site: Site, entries: Iterable[Entry], tariffs: Sequence[GatewayTariffs]) -> None:
    remaining = iter(entries)
    with ServiceLock(site, CONCENTRATOR).claim() as lock:
        storage = open_backend(site).connect(lock)
        await storage.join()
        store = await storage.reading_store()
        try:
            if tariffs:
                await store.tariffs.put(tariffs)
            while batches := _batches(islice(remaining, _READINGS_AT_ONCE)):
                await store.add(None, batches)
        finally:
            await store.close()
            await storage.close()


def fill(site: Site, entries: Iterable[Entry], tariffs: Sequence[GatewayTariffs] = ()) -> None:
    """They are stored in this order, and have no signature that `vsmgw verify` would accept."""
    asyncio.run(_fill(site, entries, tariffs))
