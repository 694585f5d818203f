"""Planned replacement of a service that still works."""

import asyncio
import shutil
import signal
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from vsmgw import files
from vsmgw.errors import VsmgwError
from vsmgw.fleet.fleet import Fleet, store_path
from vsmgw.fleet.runtime import STOP_TIMEOUT_S, Instance
from vsmgw.site import CONCENTRATOR
from vsmgw.site.config import Strategy
from vsmgw.site.provisioning import provision
from vsmgw.storage.sqlite import salvage, transfer
from vsmgw.storage.sqlite.database import claim, lock_path, standby_path
from vsmgw.storage.sqlite.journal import marker_of


async def rejuvenate(
    fleet: Fleet,
    service_name: str,
    strategy: Strategy,
    stopping: Callable[[], None],
    *,
    fresh: bool,
) -> None:
    """`stopping` is called when service is about to pause. `fresh` asks for a new container."""
    old = await fleet.running(service_name)
    if old is None or strategy == "cold":
        stopping()
        if old is not None:
            await fleet.call(old.stop)
        await fleet.start(service_name, fresh=fresh)
    elif strategy == "warm" or service_name == CONCENTRATOR:
        await _warm(fleet, service_name, old, stopping)
    else:
        await _migrate(fleet, service_name, old, stopping)


async def _load(fleet: Fleet, service_name: str, service: str) -> Instance:
    """A successor that has loaded, and waits for the store's lock."""
    successor = await fleet.call(fleet.runtime.start_standby, service)
    waiting = standby_path(store_path(fleet.site, service))
    try:
        await fleet.wait_until(
            service_name, successor, lambda: fleet.call(files.is_locked, waiting)
        )
    except VsmgwError:
        await fleet.call(fleet.runtime.discard_standby, service_name)
        raise VsmgwError(
            f"the successor of {service_name} did not load; see `vsmgw logs`"
        ) from None
    return successor


async def _warm(
    fleet: Fleet, service_name: str, old: Instance, stopping: Callable[[], None]
) -> None:
    successor = await _load(fleet, service_name, fleet.service_names[service_name])
    stopping()
    await fleet.call(old.stop)
    await fleet.call(fleet.runtime.promote, service_name)
    await fleet.wait_started(service_name, successor)


async def _released(fleet: Fleet, old: Instance, path: Path) -> None:
    """Sooner than the end of its container."""
    await fleet.call(old.send, signal.SIGTERM)
    try:
        async with asyncio.timeout(STOP_TIMEOUT_S):
            while files.is_locked(lock_path(path)):
                await asyncio.sleep(0.002)
    except TimeoutError:
        await fleet.call(old.stop, 0)


async def _migrate(
    fleet: Fleet, service_name: str, old: Instance, stopping: Callable[[], None]
) -> None:
    """The journal is copied while the old host serves; only its newest rows wait for the pause.

    Until the registry is saved, the old host owns everything and the new folder is a mere copy.
    """
    site, before = fleet.site, fleet.service_names[service_name]
    after = f"{service_name}-{int(before.partition('-')[2] or 1) + 1}"
    source, target = store_path(site, before), store_path(site, after)
    shutil.rmtree(site.service(after), ignore_errors=True)
    site.keys(after).mkdir(mode=0o700, parents=True)
    signalled = False
    try:
        with ExitStack() as stack:
            stack.enter_context(claim(target))
            successor = await _load(fleet, service_name, after)
            await fleet.call(transfer.snapshot, source, target)
            files.replace(marker_of(target), b"")
            provisioner = await fleet.call(stack.enter_context, provision(site))
            await fleet.call(provisioner.replace_host, before, after)
            stopping()
            signalled = True
            await _released(fleet, old, source)
            with claim(source):
                await fleet.call(transfer.catch_up, source, target)
                provisioner.save()
    finally:
        await fleet.settle()
        moved = after in fleet.registry.hosts
        if signalled:
            # One that is still on its way out would be taken for running, and not be restarted.
            await fleet.call(old.stop)
        if moved:
            await fleet.call(salvage.keep_set_aside, source.parent, target.parent)
        await fleet.call(
            fleet.runtime.promote if moved else fleet.runtime.discard_standby, service_name
        )
        await fleet.call(shutil.rmtree, site.service(before if moved else after))
    await fleet.wait_started(service_name, successor)
