"""The orchestrator of a site on Kubernetes. It only looks, and leaves every change to Helm."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from vsmgw.fleet import Progress, cluster_summary, deployment, reports
from vsmgw.fleet.cluster import ClusterOrchestrator
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.kubernetes import HOW_TO_APPLY, HOW_TO_STOP, KIND, overview, refusal
from vsmgw.fleet.services import choose, identities
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.config import Strategy
from vsmgw.site.layout import Address, Interface
from vsmgw.storage.errors import UnavailableError


class KubernetesOrchestrator(ClusterOrchestrator):
    """Knows a site that Helm runs from its folder and its database."""

    def __init__(self, site: Site, image: str | None = None) -> None:
        super().__init__(site, image)
        self.image = image

    @classmethod
    def check(cls, site: Site, image: str | None) -> None:
        raise refusal(HOW_TO_APPLY)

    @property
    def log_names(self) -> list[str]:
        return self.service_names

    def prepare(self, progress: Progress) -> None:
        raise refusal(HOW_TO_APPLY)

    def up(self, progress: Progress, *, supervised: bool = True) -> None:
        raise refusal(HOW_TO_APPLY)

    def deploy(self, progress: Progress) -> dict[str, float]:
        raise refusal(HOW_TO_APPLY)

    def roll(
        self,
        progress: Progress,
        names: Sequence[str] = (),
        *,
        image: str | None = None,
        strategy: Strategy | None = None,
    ) -> list[str]:
        if image is not None:
            raise refusal(f"{HOW_TO_APPLY}, the first with --image")
        chosen = choose(names, self.service_names)
        deployments = " ".join(f"deployment/RELEASE-{name}" for name in chosen)
        raise refusal(f"run `kubectl rollout restart {deployments}`")

    def logs(self, name: str, tail: int | None, *, follow: bool = False) -> Iterator[bytes]:
        raise refusal(f"run `kubectl logs --prefix --tail=-1 -l vsmgw/service={name}`")

    def down(self, progress: Progress) -> None:
        """Forgets the deployment, once Helm has removed it."""
        try:
            # `vsmgw down` has not read the settings, which say where the database is.
            reported = reports.read(Site(self.site.root))
        except UnavailableError as error:
            raise UnavailableError(
                f"it is not known whether replicas still run on Kubernetes: {error}; "
                f"if they are gone for good, delete {self.site.deployment_file}"
            ) from None
        if reported:
            raise refusal(f"{reported[0].name} still reports; {HOW_TO_STOP}")
        deployment.forget(self.site)
        progress("No replica reports. If Helm's release is still installed, uninstall it now.")

    def check_hosts_stopped(self) -> None:
        if shards := sorted(self.deployed() - {CONCENTRATOR}):
            raise refusal(
                f"replicas of {', '.join(shards)} still report; "
                "run `helm upgrade` with `--set gateway.replicas=0`, and let them end"
            )

    def remove(self, service_names: Collection[str]) -> None:
        raise refusal(HOW_TO_STOP)

    def remove_all(self) -> None:
        raise refusal(HOW_TO_STOP)

    def deployed(self) -> set[str]:
        """Only those that report can be known."""
        return {report.service_name for report in reports.read(self.site)}

    def status(self) -> dict[str, Any]:
        endpoints = {name: self.endpoints(name) for name in self.service_names}
        return {
            **cluster_summary.cluster_site_summary(self.site, Deployment(KIND, self.image), None),
            **overview.overview(self.site, endpoints),
            **cluster_summary.described_without_ops(self.site),
        }

    def describe(self, status: dict[str, Any]) -> list[str]:
        return [
            f"Runtime: {KIND}. Image given to `vsmgw helm-values`: {status['image'] or 'none'}",
            cluster_summary.failure_log_line(self.site),
        ]

    def entrances(self) -> list[str]:
        """A Service has one address. This is the first shard's."""
        registry = self.site.registry()
        return [self.site.address(registry, next(iter(registry.hosts)), "lmn").host]

    def endpoints(self, service_name: str) -> dict[Interface, Address]:
        registry = self.site.registry()
        identity = identities(registry)[service_name]
        return {
            interface: self.site.address(registry, identity, interface)
            for interface in self.site.listeners(registry, identity)
            if interface != "ops"
        }
