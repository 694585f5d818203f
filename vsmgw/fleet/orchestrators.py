"""The registry of the ways to run a site. A new way is a folder of its own, and an entry here.

An orchestrator's module is imported only when it is used, since a client library such as
Docker's is slow to load.
"""

import pkgutil
from typing import TYPE_CHECKING, NamedTuple

from vsmgw.errors import InputError
from vsmgw.fleet import deployment
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.locks import ServiceLock

if TYPE_CHECKING:
    from vsmgw.fleet.local.fleet import LocalFleet
    from vsmgw.fleet.local.runtime import AdditionsOf
    from vsmgw.fleet.orchestrator import Orchestrator
    from vsmgw.fleet.services import Fleet


class Entry(NamedTuple):
    """Where an orchestrator is, and what can be said of it without loading it."""

    # The module and class, below vsmgw.fleet.
    path: str
    # Ends the sentence "The site is up ...".
    where: str
    # It is a `ClusterOrchestrator`, and listens on every address of every node.
    is_cluster: bool = False
    # False if another tool starts the site, and `vsmgw up` does not.
    is_choice: bool = True

    def load(self) -> "type[Orchestrator]":
        found: type[Orchestrator] = pkgutil.resolve_name(f"vsmgw.fleet.{self.path}")
        return found


# The keys are stored in a site's deployment.json.
ORCHESTRATORS = {
    "process": Entry("local.orchestrator:ProcessOrchestrator", "as processes"),
    "docker": Entry("local.containers:DockerOrchestrator", "in Docker containers"),
    "compose": Entry("local.compose:ComposeOrchestrator", "with Compose", is_choice=False),
    "swarm": Entry("swarm.orchestrator:SwarmOrchestrator", "on Docker Swarm", is_cluster=True),
    "kubernetes": Entry(
        "kubernetes.orchestrator:KubernetesOrchestrator",
        "on Kubernetes",
        is_cluster=True,
        is_choice=False,
    ),
}

AUTO = "auto"


def choices() -> list[str]:
    """What `--runtime` takes."""
    return [AUTO, *(kind for kind, entry in ORCHESTRATORS.items() if entry.is_choice)]


class Resolved(NamedTuple):
    """The kind that a choice means, and why `auto` is not docker, if it is not."""

    kind: str
    reason: str | None = None


def resolve(choice: str) -> Resolved:
    """`auto` is docker where an engine answers that can run a site, or else process."""
    if choice not in (AUTO, "docker"):
        return Resolved(choice)
    from vsmgw.fleet import engine

    problem = engine.engine_problem()
    if problem and choice == AUTO:
        # Most machines without Docker have no use for the details.
        return Resolved("process", "no Docker engine answers")
    problem = problem or engine.mount_problem()
    if problem is None:
        return Resolved("docker")
    if choice == AUTO:
        return Resolved("process", problem)
    raise InputError(f"{problem}; try --runtime process")


def entry_of(site: Site) -> Entry:
    """The entry of what the site was last brought up with."""
    kind = deployment.read(site).kind
    if kind not in ORCHESTRATORS:
        raise InputError(f"{site.deployment_file} is damaged: there is no runtime {kind!r}")
    return ORCHESTRATORS[kind]


def runs_on_cluster(site: Site) -> bool:
    return entry_of(site).is_cluster


def refuse_other_runtime(site: Site, kind: str) -> None:
    """For a site that another tool is about to start as `kind`."""
    if deployment.read(site).kind == kind:
        return
    locks = [ServiceLock(site, identity) for identity in (*site.registry().hosts, CONCENTRATOR)]
    if runs_on_cluster(site) or any(lock.is_held() for lock in locks):
        raise InputError("the site is running: run `vsmgw down` first")


def open_orchestrator(site: Site) -> "Orchestrator":
    """The one that the site was last brought up with."""
    entry = entry_of(site)
    deployed = deployment.read(site)
    try:
        return entry.load()(site, deployed.image)
    except InputError as error:
        if not entry.is_cluster:
            raise
        # Unlike containers on this machine, the replicas may well be running.
        advice = f"if the site's {deployed.kind} is gone for good"
        raise InputError(f"{error}; {advice}, delete {site.deployment_file}") from None


def open_fleet(site: Site) -> "Fleet":
    return open_orchestrator(site).fleet()


def refuse_cluster(site: Site) -> None:
    """Only a site on this machine takes a supervisor."""
    entry = entry_of(site)
    if entry.is_cluster:
        advice = ": see `kubectl get pods`" if site.is_on_kubernetes() else ""
        raise InputError(f"the site runs {entry.where}, which restarts its replicas itself{advice}")


def open_local_fleet(site: Site, additions: "AdditionsOf | None" = None) -> "LocalFleet":
    """For a supervisor, and for a load test that harms single instances."""
    from vsmgw.fleet.local.orchestrator import LocalOrchestrator
    from vsmgw.fleet.local.runtime import no_additions

    refuse_cluster(site)
    orchestrator_type = entry_of(site).load()
    assert issubclass(orchestrator_type, LocalOrchestrator)
    return orchestrator_type(site, deployment.read(site).image, additions or no_additions).fleet()
