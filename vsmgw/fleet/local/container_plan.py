"""What a service's container is given. deploy/compose.yaml says the same.

LMN, HAN and WAN are internal networks. Docker publishes no port from those, so a fourth, the
edge, carries the published ports, and containers on it cannot reach each other.
"""

import os
from hashlib import sha256
from pathlib import Path, PurePosixPath

from vsmgw.errors import InputError
from vsmgw.site import CONCENTRATOR, Site, store
from vsmgw.site.registry import Registry
from vsmgw.storage.postgres.access import is_local
from vsmgw.tomlfile import read_text

ROOT = PurePosixPath("/site")
EDGE = "edge"
NETWORKS = (EDGE, "lmn", "han", "wan")
IMAGE_USER = 10001


def site_name(site: Site, registry: Registry) -> str:
    """The folder counts too, so that a copy of a site runs beside the original."""
    return f"vsmgw-{registry.site}{sha256(os.fsencode(site.root)).hexdigest()[:4]}"


def database_problem(site: Site) -> str | None:
    if site.on_postgres and is_local(url := store.access(site).url):
        return (
            f"a container would take {url} for itself: use --runtime process, "
            "or give [store] url in vsmgw.toml an address that containers reach"
        )
    return None


def check_database(site: Site) -> None:
    if problem := database_problem(site):
        raise InputError(problem)


def check_mounted_access(site: Site) -> None:
    """Containers read the folder alone: anyone with the engine can read their environment."""
    check_database(site)
    if site.on_postgres:
        access, file = store.access(site), site.store_password
        if access.url != site.config.store.url:
            raise InputError(f"containers do not see {store.URL_VARIABLE}: change [store] url")
        if access.password != (read_text(file).rstrip("\r\n") if file.exists() else None):
            raise InputError(f"containers read the database's password from {file}: put it there")


def aliases(service_name: str) -> dict[str, list[str]]:
    """A service's names on each of its networks. `<seat>-<network>` is what it binds to."""
    if service_name == CONCENTRATOR:
        return {EDGE: [f"{service_name}-{EDGE}"], "wan": [service_name, f"{service_name}-wan"]}
    named = {network: [service_name, f"{service_name}-{network}"] for network in ("lmn", "han")}
    return {EDGE: [f"{service_name}-{EDGE}"], **named, "wan": [f"{service_name}-wan"]}


def protocol(interface: str) -> str:
    return "udp" if interface == "wake" else "tcp"


def environment(site: Site, registry: Registry, service_name: str) -> dict[str, str]:
    served = ("wan",) if service_name == CONCENTRATOR else ("lmn", "han")
    port = site.address(registry, CONCENTRATOR, "wan").port
    return {
        **{
            f"VSMGW_BIND_{name.upper()}": f"{service_name}-{name},{service_name}-{EDGE}"
            for name in served
        },
        "VSMGW_BIND_PASSWORD": f"{service_name}-lmn,{service_name}-{EDGE}",
        "VSMGW_BIND_WAKE": f"{service_name}-wan,{service_name}-{EDGE}",
        "VSMGW_BIND_OPS": f"{service_name}-{EDGE}",
        "VSMGW_CONCENTRATOR_URL": f"https://{CONCENTRATOR}-wan:{port}",
    }


def private_folders(site: Site, service: str) -> list[Path]:
    """Those that only the container's user may read. The last is its data."""
    return [*[site.store] * site.on_postgres, site.keys(service), site.data(service)]


def mounts(site: Site, service: str) -> list[tuple[Path, PurePosixPath, bool]]:
    """Source, target, and whether it is read-only. No other service's keys, and not the CA's."""
    paths = [site.config_file, site.public, *private_folders(site, service)]
    return [(path, ROOT / path.relative_to(site.root), path != paths[-1]) for path in paths]


def user(site: Site) -> tuple[int, int]:
    """The site's owner, who can then read the data. Never root, who can read it anyway."""
    owner = site.config_file.stat()
    return (owner.st_uid, owner.st_gid) if owner.st_uid else (IMAGE_USER, IMAGE_USER)


def hand_over(site: Site, *folders: Path) -> None:
    """Make folders the container user's own."""
    uid, gid = user(site)
    for folder in folders:
        folder.mkdir(mode=0o700, exist_ok=True)
        for path in (folder, *folder.iterdir()):
            try:
                if path.lstat().st_uid != uid:
                    os.lchown(path, uid, gid)
            except FileNotFoundError:
                continue
