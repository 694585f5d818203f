"""What a service's container on this machine is given. deploy/compose.yaml says the same.

LMN, HAN and WAN are internal networks. Docker publishes no port from those, so a fourth, the
edge, carries the published ports, and containers on it cannot reach each other.
"""

import os
from contextlib import suppress
from hashlib import sha256
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from vsmgw.fleet.containers import IMAGE_USER
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.backend import open_backend
from vsmgw.site.registry import Registry

# Where a container sees its part of the site's folder.
ROOT = PurePosixPath("/site")
EDGE = "edge"
NETWORKS = (EDGE, "lmn", "han", "wan")


class BindMount(NamedTuple):
    source: Path
    target: PurePosixPath
    read_only: bool


class User(NamedTuple):
    uid: int
    gid: int

    def __str__(self) -> str:
        return f"{self.uid}:{self.gid}"


def site_name(site: Site, registry: Registry) -> str:
    """The folder counts too, so that a copy of a site runs beside the original."""
    folder_digest = sha256(os.fsencode(site.root)).hexdigest()[:4]
    return f"vsmgw-{registry.site}{folder_digest}"


def aliases(service_name: str) -> dict[str, list[str]]:
    """A service's names on each of its networks. It binds to the one that names the network."""
    if service_name == CONCENTRATOR:
        return {EDGE: [f"{service_name}-{EDGE}"], "wan": [service_name, f"{service_name}-wan"]}
    return {
        EDGE: [f"{service_name}-{EDGE}"],
        "lmn": [service_name, f"{service_name}-lmn"],
        "han": [service_name, f"{service_name}-han"],
        "wan": [f"{service_name}-wan"],
    }


def environment(site: Site, registry: Registry, service_name: str) -> dict[str, str]:
    """Each listener binds to its own network, and to the edge for its published port."""
    edge = f"{service_name}-{EDGE}"
    if service_name == CONCENTRATOR:
        networks = {"WAN": "wan", "PASSWORD": "lmn", "WAKE": "wan"}
    else:
        networks = {"LMN": "lmn", "HAN": "han", "PASSWORD": "lmn", "WAKE": "wan"}
    variables = {
        f"VSMGW_BIND_{listener}": f"{service_name}-{network},{edge}"
        for listener, network in networks.items()
    }
    wan_port = site.address(registry, CONCENTRATOR, "wan").port
    variables["VSMGW_BIND_OPS"] = edge
    variables["VSMGW_CONCENTRATOR_URL"] = f"https://{CONCENTRATOR}-wan:{wan_port}"
    return variables


def private_folders(site: Site, identity: str) -> list[Path]:
    """Those that only the container's user may read."""
    own = [site.keys(identity), site.data(identity)]
    credentials = open_backend(site).credentials_folder
    return [credentials, *own] if credentials else own


def mounts(site: Site, identity: str) -> list[BindMount]:
    """A service gets no other service's keys, and not the CA's. It may write only its data."""
    return [
        BindMount(path, ROOT / path.relative_to(site.root), read_only=path != site.data(identity))
        for path in (site.config_file, site.public, *private_folders(site, identity))
    ]


def user(site: Site) -> User:
    """The site's owner, who can then read the data. Never root, who can read it anyway."""
    config = site.config_file.stat()
    if config.st_uid == 0:
        return User(IMAGE_USER, IMAGE_USER)
    return User(config.st_uid, config.st_gid)


def hand_over(site: Site, *folders: Path) -> None:
    """Make folders the container user's own."""
    uid, gid = user(site)
    for folder in folders:
        folder.mkdir(mode=0o700, exist_ok=True)
        for path in (folder, *folder.iterdir()):
            # A running service may delete a file meanwhile.
            with suppress(FileNotFoundError):
                if path.lstat().st_uid != uid:
                    os.lchown(path, uid, gid)
