"""The orchestrator of a site on Kubernetes. It only looks, and leaves every change to Helm."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from vsmgw.errors import InputError
from vsmgw.fleet import Progress, cluster_summary, deployment, reports
from vsmgw.fleet.cluster import ClusterOrchestrator
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.kubernetes import KIND, overview
from vsmgw.fleet.services import identities
from vsmgw.fleet.summary import site_summary
from vsmgw.site import Site
from vsmgw.site.config import Strategy
from vsmgw.site.layout import Address, Interface

_HOW_TO_START = "run `vsmgw helm-values` and `helm upgrade --install`"
_HOW_TO_STOP = "run `helm uninstall RELEASE`, and then `vsmgw down`"


def _refusal(advice: str) -> InputError:
    return InputError(f"the site runs on Kubernetes: {advice}")


class KubernetesOrchestrator(ClusterOrchestrator):
    """Knows a site that Helm runs from its folder and its database."""

    def __init__(self, site: Site, image: str | None = None) -> None:
        super().__init__(site, image)
        self.image = image

    @classmethod
    def check(cls, site: Site, image: str | None) -> None:
        raise _refusal(_HOW_TO_START)

    @property
    def log_names(self) -> list[str]:
        return self.service_names

    def prepare(self, progress: Progress) -> None:
        raise _refusal(_HOW_TO_START)

    def up(self, progress: Progress, *, supervised: bool = True) -> None:
        raise _refusal(_HOW_TO_START)

    def deploy(self, progress: Progress) -> dict[str, float]:
        raise _refusal(_HOW_TO_START)

    def roll(
        self,
        progress: Progress,
        names: Sequence[str] = (),
        *,
        image: str | None = None,
        strategy: Strategy | None = None,
    ) -> list[str]:
        raise _refusal("run `kubectl rollout restart`")

    def logs(self, name: str, tail: int | None, *, follow: bool = False) -> Iterator[bytes]:
        raise _refusal(f"run `kubectl logs -l vsmgw/service={name} --prefix`")

    def down(self, progress: Progress) -> None:
        if self.deployed():
            raise _refusal(_HOW_TO_STOP)
        deployment.forget(self.site)

    def remove(self, service_names: Collection[str]) -> None:
        raise _refusal(_HOW_TO_STOP)

    def remove_all(self) -> None:
        raise _refusal(_HOW_TO_STOP)

    def deployed(self) -> set[str]:
        return {report.service_name for report in reports.read(self.site)}

    def status(self) -> dict[str, Any]:
        endpoints = {name: self.endpoints(name) for name in self.service_names}
        return {
            **site_summary(self.site, Deployment(KIND, self.image), None, supervisor_pid=None),
            **overview.overview(self.site, endpoints),
            **cluster_summary.described(self.site, self.entrances()[0]),
        }

    def describe(self, status: dict[str, Any]) -> list[str]:
        return [f"Runtime: {KIND}. Image: {status['image']}"]

    def entrances(self) -> list[str]:
        network = self.site.config.network
        return [next(iter(network.names), Address(network.listen, 0).reachable().host)]

    def endpoints(self, service_name: str) -> dict[Interface, Address]:
        registry = self.site.registry()
        listeners = self.site.listeners(registry, identities(registry)[service_name])
        host = self.entrances()[0]
        return {name: Address(host, at.port) for name, at in listeners.items() if name != "ops"}
