"""The interface behind `vsmgw up`, `down`, `status`, `logs` and `rejuvenate`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

from vsmgw.errors import InputError
from vsmgw.fleet import Progress
from vsmgw.fleet.services import Fleet, identities
from vsmgw.site import Site
from vsmgw.site.config import Strategy
from vsmgw.site.layout import Address, Interface


class Orchestrator(ABC):
    """Runs one site in one way, such as in containers on this machine. Every call blocks.

    An orchestrator keeps the site's `Deployment` up to date, so that later commands find it.
    """

    @abstractmethod
    def __init__(self, site: Site, image: str | None = None) -> None:
        """Without an image, one that runs containers chooses it in `prepare` or `up`."""
        self.site = site

    @classmethod
    @abstractmethod
    def check(cls, site: Site, image: str | None) -> None:
        """Raise InputError if the site cannot run in this way. Nothing has been stopped yet."""

    @classmethod
    def is_gone(cls) -> bool:
        """Whether it is certain, without opening it, that nothing runs in this way any more."""
        return False

    @property
    def service_names(self) -> list[str]:
        return list(identities(self.site.registry()))

    @property
    @abstractmethod
    def log_names(self) -> list[str]:
        """The service names, and those of the orchestrator's own parts, such as a supervisor."""

    @abstractmethod
    def is_running(self) -> bool:
        """Whether any of the site's services runs."""

    @abstractmethod
    def up(self, progress: Progress, *, supervised: bool = True) -> None:
        """Start what is not running, and return when all is ready."""

    @abstractmethod
    def down(self, progress: Progress) -> None:
        """Stop and remove all that `up` made. The data stays."""

    def check_restart(self) -> None:  # noqa: B027
        """Raise if services that are stopped now could not start with today's settings."""

    def check_hosts_stopped(self) -> None:
        """Raise InputError unless gateways can be moved without stopping anything."""
        if self.is_running():
            raise InputError("the site is running: use `vsmgw up --shards`, or `vsmgw down` first")

    def stop_hosts(self, progress: Progress) -> None:
        """Stop the gateway hosts at least, so that gateways can be moved between them."""
        self.down(progress)

    @abstractmethod
    def roll(
        self,
        progress: Progress,
        names: Sequence[str] = (),
        *,
        image: str | None = None,
        strategy: Strategy | None = None,
    ) -> list[str]:
        """Replace these services, or all, one after another, and return their names.

        If a new image fails, every service goes back to the old one, and VsmgwError is raised.
        """

    @abstractmethod
    def status(self) -> dict[str, Any]:
        """What `vsmgw status --json` prints. summary.py builds the part that all share."""

    @abstractmethod
    def describe(self, status: dict[str, Any]) -> list[str]:
        """The lines that `vsmgw status` prints below its table."""

    @abstractmethod
    def logs(self, name: str, tail: int | None, *, follow: bool = False) -> Iterator[bytes]:
        """The log of one of `log_names`, or its last `tail` lines."""

    @abstractmethod
    def endpoints(self, service_name: str) -> dict[Interface, Address]:
        """Where a service takes connections from outside."""

    def warnings(self) -> list[str]:
        """What a user should know about the endpoints after `up`."""
        return []

    @abstractmethod
    def fleet(self) -> Fleet:
        """The same site for a program with an event loop."""
