"""The place of a throwaway cluster on this machine: a folder, a closed network, and a label.

The label holds the folder's path, and is on all that the cluster makes in the Docker engine. The
process that made the cluster keeps a lock in that folder, so a lab whose lock is free was left
behind, and the next one removes it.
"""

import shutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from docker.errors import NotFound

from vsmgw import files
from vsmgw.fleet.engine import ENGINE_ERRORS

LABEL = "vsmgw.lab"
_PREFIX = "vsmgw-lab-"
# What a node needs to run containers. --privileged would add the machine's devices, and ask for
# every capability, which fails where the machine's own engine lacks one.
_CAPABILITIES = ["SYS_ADMIN", "NET_ADMIN", "SYS_PTRACE", "DAC_READ_SEARCH"]


class Lab(NamedTuple):
    """`machine_address` is this machine's on the lab's network."""

    folder: Path
    machine_address: str

    @property
    def labels(self) -> dict[str, str]:
        return {LABEL: str(self.folder)}

    def node_options(self) -> dict[str, Any]:
        """The engine's options for a container that is a node."""
        return {
            "labels": self.labels,
            "cap_add": _CAPABILITIES,
            "security_opt": ["seccomp=unconfined", "apparmor=unconfined"],
            "init": True,
            "network": self.folder.name,
            "tmpfs": {"/run": "exec"},
            "log_config": {"type": "json-file"},
            "use_config_proxy": False,
        }

    def address_of(self, container: Any) -> str:
        networks = container.attrs["NetworkSettings"]["Networks"]
        return str(networks[self.folder.name]["IPAddress"])


@contextmanager
def open_lab(client: Any) -> Iterator[Lab]:
    """Leaving it removes all that has its label."""
    _remove_orphans(client)
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
    with files.lock(folder / "lock"):
        try:
            labels = {LABEL: str(folder)}
            network = client.networks.create(folder.name, internal=True, labels=labels)
            yield Lab(folder, network.attrs["IPAM"]["Config"][0]["Gateway"])
        finally:
            _remove(client, folder)


def remove_abandoned(client: Any, folder: Path, *, wait: bool = False) -> None:
    """Raises BlockingIOError while the lab's owner lives, unless it is to wait for that to end."""
    with ExitStack() as stack:
        with suppress(FileNotFoundError):
            stack.enter_context(files.lock(folder / "lock", wait=wait))
        _remove(client, folder)


def _remove(client: Any, folder: Path) -> None:
    mine = {"label": f"{LABEL}={folder}"}

    def remove(container: dict[str, Any]) -> None:
        with suppress(NotFound):
            client.api.remove_container(container["Id"], force=True, v=True)

    with ThreadPoolExecutor() as pool:
        list(pool.map(remove, client.api.containers(all=True, filters=mine)))
    for kind in (client.images, client.volumes, client.networks):
        for each in kind.list(filters=mine):
            with suppress(NotFound):
                each.remove()
    shutil.rmtree(folder, ignore_errors=True)


def _remove_orphans(client: Any) -> None:
    """What runs that were killed left behind. The network is made first and removed last."""
    for network in client.api.networks(filters={"label": LABEL}):
        folder = Path(network["Labels"][LABEL])
        if folder.name.startswith(_PREFIX):
            # Its owner lives, or is another user, or another run is removing it as well.
            with suppress(OSError, *ENGINE_ERRORS):
                remove_abandoned(client, folder)
