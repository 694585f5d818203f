"""Makes and removes throwaway sites, and waits until their hosts have forwarded everything."""

import asyncio
import shutil
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from loadtests.ports import free_ports
from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet import deploying, orchestrators
from vsmgw.fleet.deployment import Deployment, remember
from vsmgw.fleet.services import Fleet
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.backend import open_backend
from vsmgw.site.config import PORTS_PER_HOST
from vsmgw.site.setup import Settings, create_site
from vsmgw.storage.errors import UnavailableError

_LISTENERS = ("listen", "han_listen", "wan_listen", "ops_listen")


def make_site(
    root: Path,
    deployment: Deployment,
    gateways: int,
    hosts: int = 1,
    settings: Settings | None = None,
    advance: Callable[[], None] = lambda: None,
    store: str | None = None,
) -> Site:
    """A site on free ports, with one meter for each gateway. `store` is a database's URL."""
    network: dict[str, Any] = {"base_port": free_ports(PORTS_PER_HOST * hosts)}
    if orchestrators.ORCHESTRATORS[deployment.kind].is_cluster:
        network |= dict.fromkeys(_LISTENERS, "0.0.0.0")
    all_settings = {"network": network, **(settings or {})}
    if store is not None:
        all_settings["store"] = {"url": store}
    site = create_site(root, gateways, hosts=hosts, settings=all_settings, advance=advance)
    remember(site, deployment)
    return site


def _drop_store(site: Site) -> None:
    open_backend(site).drop()


def remove_site(root: Path) -> None:
    """Its services, its store and its folder. After a kill, swarm and database may be gone."""
    with suppress(InputError, FileNotFoundError):
        site = Site(root)
        for step in (deploying.down, _drop_store):
            try:
                step(site)
            except VsmgwError as error:
                print(f"Could not clear up after {root.name}: {error}", file=sys.stderr)
    shutil.rmtree(root, ignore_errors=True)


def remove_sites(work: Path) -> None:
    for config in work.glob("*/vsmgw.toml"):
        remove_site(config.parent)


def hosts_of(fleet: Fleet) -> list[str]:
    """The service names of its gateway hosts."""
    return [name for name in fleet.service_names if name != CONCENTRATOR]


def _stored_backlog(site: Site, hosts: Sequence[str]) -> int | None:
    try:
        with open_backend(site).reader() as reader:
            return reader.backlog(hosts)
    except UnavailableError:
        return None


async def _reported_backlog(fleet: Fleet, hosts: Sequence[str]) -> int | None:
    readings = 0
    for status in await asyncio.gather(*map(fleet.status, hosts)):
        if status is None:
            return None
        readings += int(status.figures["backlog"] or 0) + int(status.figures["parked"] or 0)
    return readings


async def backlog(fleet: Fleet, hosts: Sequence[str]) -> int | None:
    """The readings that these hosts have yet to forward, or None if that is unknown for now."""
    # A replica's report may be older than an ack. A lone host knows better than its saved cursor.
    if open_backend(fleet.site).supports_replicas:
        return await fleet.call(_stored_backlog, fleet.site, hosts)
    return await _reported_backlog(fleet, hosts)


async def forwarded(
    fleet: Fleet, patience_s: float = 30, only: Sequence[str] | None = None
) -> bool:
    """Waits until no host has a backlog. Gives up when it has not shrunk for `patience_s`."""
    hosts = only or hosts_of(fleet)
    smallest = float("inf")
    deadline = time.monotonic() + patience_s
    while time.monotonic() < deadline:
        readings = await backlog(fleet, hosts)
        if readings == 0:
            return True
        if readings is not None and readings < smallest:
            smallest = readings
            deadline = time.monotonic() + patience_s
        await asyncio.sleep(0.1)
    return False
