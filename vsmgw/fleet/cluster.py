"""What orchestrators on several machines share."""

from abc import abstractmethod
from collections.abc import Collection, Iterable

from vsmgw.fleet import Progress, reports
from vsmgw.fleet.orchestrator import Orchestrator
from vsmgw.fleet.services import Fleet, client_interface
from vsmgw.service.ops import Status
from vsmgw.site import Site
from vsmgw.site.layout import Address, Interface
from vsmgw.storage.errors import UnavailableError


class ClusterOrchestrator(Orchestrator):
    """Runs each service as replicas, which a cluster schedules, restarts and updates itself."""

    @abstractmethod
    def prepare(self, progress: Progress) -> None:
        """Choose the image, and publish the settings. It comes before any service is stopped."""

    @abstractmethod
    def deploy(self, progress: Progress) -> dict[str, float]:
        """Bring the cluster in line with the site. Returns the seconds that each change took."""

    @abstractmethod
    def deployed(self) -> Collection[str]:
        """The services that the cluster keeps going, even if none of their replicas runs now."""

    @abstractmethod
    def remove(self, service_names: Collection[str]) -> None:
        """Returns when their replicas have ended."""

    @abstractmethod
    def remove_all(self) -> None:
        """Remove the services, and their network and secrets."""

    @abstractmethod
    def entrances(self) -> list[str]:
        """The addresses of the nodes that take connections now."""

    def service_status(self, service_name: str) -> Status | None:
        """What a service's replicas report, taken together."""
        try:
            reported = reports.read(self.site)
        except UnavailableError:
            return None
        return reports.merged(
            [report.status for report in reported if report.service_name == service_name]
        )

    def is_running(self) -> bool:
        return not set(self.service_names).isdisjoint(self.deployed())

    def fleet(self) -> "ClusterFleet":
        return ClusterFleet(self.site, self)


class ClusterFleet(Fleet):
    """Makes a cluster orchestrator's blocking calls in threads."""

    def __init__(self, site: Site, orchestrator: ClusterOrchestrator) -> None:
        super().__init__(site)
        self._orchestrator = orchestrator

    def address(self, service_name: str, interface: Interface | None = None) -> Address:
        endpoints = self._orchestrator.endpoints(service_name)
        return endpoints[interface or client_interface(service_name)]

    def addresses(self, service_name: str) -> list[Address]:
        port = self.address(service_name).port
        return [Address(host, port) for host in self._orchestrator.entrances()]

    async def status(self, service_name: str, timeout_s: float = 3) -> Status | None:
        return await self.call(self._orchestrator.service_status, service_name)

    async def is_running(self, service_name: str) -> bool:
        return service_name in await self.call(self._orchestrator.deployed)

    async def up(self, progress: Progress) -> dict[str, float]:
        return await self.call(self._orchestrator.deploy, progress)

    async def down(self, only: Iterable[str] | None = None) -> None:
        await self.settle()
        if only is None:
            await self.call(self._orchestrator.remove_all)
        else:
            await self.call(self._orchestrator.remove, list(only))
