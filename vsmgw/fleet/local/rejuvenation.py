"""Planned replacement of a service that still works. There are three strategies:

- cold: stop the service, and start it again.
- warm: start a standby, which loads and waits for the store's lock, and then stop the service.
- migrate: as warm, but the standby has a new identity, new keys and a copy of the journal.
"""

import asyncio
import shutil
import signal
from collections.abc import Callable
from contextlib import ExitStack

from vsmgw.errors import VsmgwError
from vsmgw.fleet import STOP_TIMEOUT_S
from vsmgw.fleet.local.fleet import LocalFleet
from vsmgw.fleet.local.runtime import Instance
from vsmgw.site import CONCENTRATOR
from vsmgw.site.backend import open_backend
from vsmgw.site.config import Strategy
from vsmgw.site.locks import ServiceLock
from vsmgw.site.provisioning import provision
from vsmgw.site.registry import service_name_of

# Meters wait while the journal changes hands, so this is short.
_RELEASE_POLL_S = 0.002


async def rejuvenate(
    fleet: LocalFleet,
    service_name: str,
    strategy: Strategy,
    on_pause: Callable[[], None],
    *,
    fresh: bool,
    image: str | None = None,
) -> None:
    """`on_pause` is called just before the service stops.

    `fresh` asks for a new container, which a standby always is. A new one is made from `image`.
    """
    old = await fleet.running(service_name)
    if old is None or strategy == "cold":
        on_pause()
        if old is not None:
            await fleet.call(old.stop)
        await fleet.start(service_name, fresh=fresh, image=image)
    elif strategy == "warm" or service_name == CONCENTRATOR:
        await _warm(fleet, service_name, old, on_pause, image)
    else:
        await _migrate(fleet, service_name, old, on_pause, image)


async def _load_standby(fleet: LocalFleet, identity: str, image: str | None) -> Instance:
    """Returns once the standby has loaded, and waits for the store's lock."""
    service_name = service_name_of(identity)
    standby = await fleet.call(fleet.runtime.start_standby, identity, image)
    lock = ServiceLock(fleet.site, identity)
    try:
        await fleet.wait_until(service_name, standby, lambda: fleet.call(lock.has_standby))
    except VsmgwError:
        await fleet.call(fleet.runtime.discard_standby, service_name)
        raise VsmgwError(
            f"the successor of {service_name} did not load; see `vsmgw logs`"
        ) from None
    return standby


async def _warm(
    fleet: LocalFleet,
    service_name: str,
    old: Instance,
    on_pause: Callable[[], None],
    image: str | None,
) -> None:
    standby = await _load_standby(fleet, fleet.identities[service_name], image)
    on_pause()
    await fleet.call(old.stop)
    await fleet.call(fleet.runtime.promote, service_name)
    await fleet.wait_started(service_name, standby)


async def _release_journal(fleet: LocalFleet, old: Instance, lock: ServiceLock) -> None:
    """Stop a host, but wait only for its journal, which is free before its container has ended."""
    await fleet.call(old.send, signal.SIGTERM)
    try:
        async with asyncio.timeout(STOP_TIMEOUT_S):
            while lock.is_held():
                await asyncio.sleep(_RELEASE_POLL_S)
    except TimeoutError:
        await fleet.call(old.stop, 0)


def _next_identity(host: str) -> str:
    """h1 is followed by h1-2, and that by h1-3."""
    service_name, _, generation = host.partition("-")
    return f"{service_name}-{int(generation or 1) + 1}"


async def _migrate(
    fleet: LocalFleet,
    service_name: str,
    old: Instance,
    on_pause: Callable[[], None],
    image: str | None,
) -> None:
    """The journal is copied while the old host serves; only its newest rows wait for the pause.

    Until the registry is saved, the old host owns everything and the new folder is a mere copy.
    """
    site = fleet.site
    old_host = fleet.identities[service_name]
    new_host = _next_identity(old_host)
    old_lock = ServiceLock(site, old_host)
    mover = open_backend(site).journal_mover()
    assert mover is not None, "only a journal in the host's folder is migrated"
    # A migration that was cut off may have left the folder.
    shutil.rmtree(site.service(new_host), ignore_errors=True)
    site.keys(new_host).mkdir(mode=0o700, parents=True)
    old_is_stopping = False
    try:
        with ExitStack() as held:
            # The standby waits for this lock, and so starts to serve when the block ends.
            held.enter_context(ServiceLock(site, new_host).claim())
            standby = await _load_standby(fleet, new_host, image)
            await fleet.call(mover.copy, old_host, new_host)
            provisioner = await fleet.call(held.enter_context, provision(site))
            await fleet.call(provisioner.replace_host, old_host, new_host)
            on_pause()
            old_is_stopping = True
            await _release_journal(fleet, old, old_lock)
            with old_lock.claim():
                await fleet.call(mover.catch_up, old_host, new_host)
                provisioner.save()
    finally:
        await fleet.settle()
        if old_is_stopping:
            # One that is still on its way out would be taken for running, and not be restarted.
            await fleet.call(old.stop)
        if new_host in fleet.registry.hosts:
            await fleet.call(mover.retire, old_host, new_host)
            await fleet.call(fleet.runtime.promote, service_name)
            await fleet.call(shutil.rmtree, site.service(old_host))
        else:
            await fleet.call(fleet.runtime.discard_standby, service_name)
            await fleet.call(shutil.rmtree, site.service(new_host))
    await fleet.wait_started(service_name, standby)
