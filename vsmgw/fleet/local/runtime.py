"""What the supervisor needs of processes or containers on this machine. Every call blocks."""

from collections.abc import Callable, Iterator
from pathlib import Path, PurePath
from typing import Protocol

import msgspec

from vsmgw.fleet import STOP_TIMEOUT_S, Progress
from vsmgw.site import CONCENTRATOR


class Additions(msgspec.Struct):
    """What a load test adds to a service. A container sees each path where this machine has it."""

    environment: dict[str, str] = {}
    readable: list[Path] = []
    writable: list[Path] = []
    # Another release's `vsmgw`, for a process to run. A container has its image for that.
    program: Path | None = None


# Is given a service name whenever an instance of that service is made.
AdditionsOf = Callable[[str], Additions]


def no_additions(_service_name: str) -> Additions:
    return Additions()


class Instance(Protocol):
    """One process or container that runs a service."""

    @property
    def label(self) -> str: ...

    def alive(self) -> bool: ...

    def send(self, signal_number: int) -> None: ...

    def stop(self, timeout_s: float = STOP_TIMEOUT_S) -> None:
        """SIGTERM, then SIGKILL. Returns when it has ended."""


class Runtime(Protocol):
    """Starts, finds and removes instances. Each service has one, and at times a standby."""

    # Its key in ORCHESTRATORS.
    kind: str
    # The site's proven image, from which a container is made unless the call names another.
    # `prepare` chooses it if need be.
    image: str | None
    # What the names of its networks begin with, if it has any.
    network_prefix: str | None
    # The Docker engine may open ports below 1024 where the user may not.
    opens_privileged_ports: bool
    # Another tool starts the instances, and does not wait until they listen.
    is_started_by_others: bool

    def prepare(self, progress: Progress) -> None:
        """Make what all instances need, such as an image and networks."""

    def find(self, service_name: str) -> Instance | None:
        """Also finds one that has ended, until it is removed."""

    def difference(self, service_name: str) -> str | None:
        """How the service's container differs from one that would be made now, if it does."""

    def held_ports(self, service_name: str) -> set[str] | None:
        """This machine's ports that `remove` would free, each like 8883/tcp. None if unknown."""

    def start(self, identity: str, *, fresh: bool = False, image: str | None = None) -> Instance:
        """Start it unless it runs. `fresh` makes its container anew, from `image` if given."""

    def start_standby(self, identity: str, image: str | None = None) -> Instance:
        """Start a successor, which loads and then waits for the running instance to end."""

    def promote(self, service_name: str) -> None:
        """The standby becomes the service's instance."""

    def discard_standby(self, service_name: str) -> None: ...

    def remove(self, service_name: str) -> None: ...

    def remove_all(self) -> None: ...

    def logs(
        self, service_name: str, tail: int | None, *, follow: bool = False
    ) -> Iterator[bytes]: ...

    def direct_hosts(self, service_name: str) -> tuple[str | None, str]:
        """The service's own address, if it has one that this machine reaches, and this machine's
        as the service sees it."""


def arguments(root: PurePath, identity: str, *, standby: bool) -> list[str]:
    """What follows `vsmgw` in the command that runs a service. Older images must take it too."""
    if identity == CONCENTRATOR:
        words = [CONCENTRATOR, str(root)]
    else:
        words = ["gateway", "--host", identity, str(root)]
    if standby:
        words.append("--standby")
    return words
