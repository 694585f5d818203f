"""What runs a site's services: plain processes, containers or a swarm. Every call blocks.

A service is found by its seat, which is `concentrator` or a host's name without its generation.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, Protocol

import msgspec

from vsmgw import files
from vsmgw.errors import InputError, check_version
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.registry import Registry, service_name_of

VERSION = 1
STOP_TIMEOUT_S = 15
_MAX_LOG_BYTES = 10 << 20

Progress = Callable[[str], None]
Kind = Literal["process", "docker", "compose", "swarm"]


class Additions(msgspec.Struct):
    """What a harness adds to a service. A container sees each path where this machine has it."""

    environment: dict[str, str] = {}
    readable: list[Path] = []
    writable: list[Path] = []


class Instance(Protocol):
    @property
    def label(self) -> str: ...

    def alive(self) -> bool: ...

    def send(self, signal_number: int) -> None: ...

    def stop(self, timeout_s: float = STOP_TIMEOUT_S) -> None:
        """SIGTERM, then SIGKILL. Returns when it has ended."""


class Runtime(Protocol):
    kind: Kind
    image: str | None
    additions: Callable[[str], Additions]

    def prepare(self, progress: Progress) -> None: ...

    def find(self, service_name: str) -> Instance | None:
        """Also one that has ended, until it is removed."""

    def start(self, service: str, *, fresh: bool = False) -> Instance:
        """Start it unless it runs. `fresh` makes its container anew."""

    def start_standby(self, service: str) -> Instance: ...

    def promote(self, service_name: str) -> None:
        """The standby becomes the seat's instance."""

    def discard_standby(self, service_name: str) -> None: ...

    def remove(self, service_name: str) -> None: ...

    def remove_all(self) -> None: ...

    def logs(
        self, service_name: str, tail: int | None, *, follow: bool = False
    ) -> Iterator[bytes]: ...

    def direct_hosts(self, service_name: str) -> tuple[str | None, str]:
        """The service's own address, if ports are published, and this machine's as it sees it."""


class Deployment(msgspec.Struct):
    """How the site was last brought up."""

    kind: Kind = "process"
    image: str | None = None
    version: int = VERSION


def service_names(registry: Registry) -> dict[str, str]:
    """Each service by its seat."""
    return {CONCENTRATOR: CONCENTRATOR, **{service_name_of(host): host for host in registry.hosts}}


def arguments(root: object, service: str, *, standby: bool) -> list[str]:
    role = [CONCENTRATOR] if service == CONCENTRATOR else ["gateway", "--host", service]
    return [*role, str(root), *["--standby"] * standby]


def log_file(site: Site, service_name: str) -> Path:
    (folder := site.run / "logs").mkdir(parents=True, exist_ok=True)
    return folder / f"{service_name}.log"


def rotate_log(path: Path) -> None:
    """Its writer appends, so it can be cut while open."""
    if path.exists() and path.stat().st_size > _MAX_LOG_BYTES:
        path.with_suffix(".log.1").write_bytes(path.read_bytes())
        path.write_bytes(b"")


def deployment(site: Site) -> Deployment:
    path = site.run / "deployment.json"
    try:
        found = msgspec.json.decode(path.read_bytes(), type=Deployment)
    except FileNotFoundError:
        return Deployment()
    except msgspec.DecodeError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    check_version(path, found.version, VERSION)
    return found


def remember(site: Site, found: Deployment | None) -> None:
    site.run.mkdir(exist_ok=True)
    if found is None:
        (site.run / "deployment.json").unlink(missing_ok=True)
    else:
        files.replace(site.run / "deployment.json", msgspec.json.encode(found))


def open_runtime(site: Site, kind: Kind, image: str | None = None) -> Runtime:
    if kind == "process":
        from vsmgw.fleet.local.processes import ProcessRuntime

        return ProcessRuntime(site)
    if kind == "swarm":
        from vsmgw.fleet.swarm import SwarmRuntime

        return SwarmRuntime(site, image)
    from vsmgw.fleet.local.containers import DockerRuntime

    return DockerRuntime(site, kind, image)


def current_runtime(site: Site) -> Runtime:
    found = deployment(site)
    try:
        return open_runtime(site, found.kind, found.image)
    except InputError as error:
        if found.kind != "swarm":
            raise
        # Unlike containers on this machine, the replicas may well be running.
        path = site.run / "deployment.json"
        raise InputError(f"{error}; if the site's swarm is gone for good, delete {path}") from None


def resolve(choice: str) -> Kind:
    """`auto` is docker where an engine answers."""
    if choice == "process":
        return "process"
    if choice == "swarm":
        return "swarm"
    from vsmgw.fleet.local.containers import engine_problem

    if (problem := engine_problem()) and choice == "docker":
        raise InputError(f"{problem}; try --runtime process")
    return "process" if problem else "docker"


def no_additions(_service_name: str) -> Additions:
    return Additions()
