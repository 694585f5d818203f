"""Makes and removes throwaway sites, and waits until their hosts have forwarded everything."""

import asyncio
import os
import shutil
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from loadtests.ports import free_ports
from vsmgw import files
from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet import deploying, orchestrators
from vsmgw.fleet.deployment import Deployment, remember
from vsmgw.fleet.services import Fleet
from vsmgw.gateway.pace import Pace
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.backend import open_backend
from vsmgw.site.config import PORTS_PER_HOST
from vsmgw.site.layout import Address
from vsmgw.site.registry import service_name_of
from vsmgw.site.setup import Settings, create_site, edited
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


def change_settings(site: Site, settings: Settings) -> None:
    """Its services read them when they next start."""
    text, site.config = edited(site.config_file.read_text(), settings)
    files.replace(site.config_file, text.encode())


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


def copy_site(original: Site, root: Path) -> Site:
    """A site with the same identities, on other ports. The original must never have run."""
    # Links are enough, since a site replaces these files and never writes into them.
    shutil.copytree(original.root, root, copy_function=_link_or_copy)
    site = Site(root)
    ports = PORTS_PER_HOST * len(site.registry().hosts)
    change_settings(site, {"network": {"base_port": free_ports(ports)}})
    return site


def has_database_server(site: Site) -> bool:
    """Whether its data lie in a database server, and not in files in its own folder."""
    return open_backend(site).supports_replicas


def _clear_outside_folder(site: Site) -> None:
    if not has_database_server(site):
        deploying.down(site)
        return
    # A killed run's throwaway swarm and database are gone for good, so these steps may fail.
    for step in (partial(deploying.down, site), open_backend(site).drop):
        try:
            step()
        except VsmgwError as error:
            print(f"Could not clear up after {site.root.name}: {error}", file=sys.stderr)


def remove_site(root: Path) -> None:
    """Removes its services, its store and its folder.

    If a site without a database server cannot be stopped, this raises and keeps the folder,
    through which the next run finds its containers.
    """
    with suppress(InputError, FileNotFoundError):
        _clear_outside_folder(Site(root))
    shutil.rmtree(root, ignore_errors=True)


def remove_sites(work: Path) -> None:
    for config in work.glob("*/vsmgw.toml"):
        remove_site(config.parent)


def hosts_of(fleet: Fleet) -> list[str]:
    """The service names of its gateway hosts."""
    return [name for name in fleet.service_names if name != CONCENTRATOR]


def han_address(fleet: Fleet, gateway: str) -> Address:
    """Where its tenant and its devices connect, past Docker's proxy where there is one."""
    service_name = service_name_of(fleet.registry.gateways[gateway].host)
    direct, *_ = fleet.direct_addresses(service_name)
    return Address(direct.host, fleet.address(service_name, "han").port)


def _stored_backlog(site: Site, hosts: Sequence[str]) -> int | None:
    try:
        with open_backend(site).reader() as reader:
            return reader.backlog(hosts)
    except UnavailableError:
        return None


async def _reported_backlog(fleet: Fleet, hosts: Sequence[str]) -> int | None:
    readings = 0
    for status in await asyncio.gather(*map(fleet.status, hosts)):
        if status is None or status.figures.get("backlog") is None:
            return None
        readings += int(status.figures["backlog"] or 0) + int(status.figures["parked"] or 0)
    return readings


async def backlog(fleet: Fleet, hosts: Sequence[str]) -> int | None:
    """The readings that these hosts have yet to forward, or None if that is unknown for now."""
    if has_database_server(fleet.site):
        # A replica's own report may be older than the latest ack.
        return await fleet.call(_stored_backlog, fleet.site, hosts)
    # A host without replicas reports exact figures, while the cursor in its file lags behind.
    return await _reported_backlog(fleet, hosts)


async def forwarded(
    fleet: Fleet, patience_s: float = 30, only: Sequence[str] | None = None, poll_s: float = 0.1
) -> bool:
    """Waits until no host has a backlog. Gives up when it has not shrunk for `patience_s`."""
    hosts = only or hosts_of(fleet)
    # A host that pauses between two requests is not stuck.
    patience_s += Pace(fleet.site.config.gateway.latency_ms).request_interval_s
    smallest = float("inf")
    deadline = time.monotonic() + patience_s
    while time.monotonic() < deadline:
        readings = await backlog(fleet, hosts)
        if readings == 0:
            return True
        if readings is not None and readings < smallest:
            smallest = readings
            deadline = time.monotonic() + patience_s
        await asyncio.sleep(poll_s)
    return False
