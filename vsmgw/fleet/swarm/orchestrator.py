"""The orchestrator of a site on Docker Swarm."""

import socket
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet import Progress, deployment, reach, reports, services
from vsmgw.fleet.cluster import ClusterOrchestrator
from vsmgw.fleet.cluster_summary import cluster_site_summary, failure_log_line
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.engine import engine_call
from vsmgw.fleet.image import ensure_image
from vsmgw.fleet.observer import assignment
from vsmgw.fleet.swarm import logs, overview, plan, rollout
from vsmgw.fleet.swarm.plan import DOOR, KIND, OBSERVER, Spec
from vsmgw.fleet.swarm.stack import POLL_S, Stack, Task, connect_to_manager, image_of
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.backend import open_backend
from vsmgw.site.config import LOOPBACK, Strategy
from vsmgw.site.layout import Address, Interface
from vsmgw.site.provisioning import provision


class _Entrance(NamedTuple):
    """Where clients are told to connect, and whether the servers' certificates have that name."""

    host: str
    is_certified: bool


def _addresses_of(name: str) -> set[str]:
    with suppress(OSError):
        return {str(address[0]) for *_, address in socket.getaddrinfo(name, None)}
    return set()


class SwarmOrchestrator(ClusterOrchestrator):
    """Runs a site as a stack on the swarm whose manager DOCKER_HOST names."""

    def __init__(self, site: Site, image: str | None = None) -> None:
        super().__init__(site, image)
        self.image = image
        self.stack_name = plan.stack_name(site.registry())
        self._client = connect_to_manager()
        self._stack = Stack(self._client.api, self.stack_name)

    @classmethod
    def check(cls, site: Site, image: str | None) -> None:
        plan.check_site(site)
        reach.check(site)

    @property
    def log_names(self) -> list[str]:
        return [*self.service_names, DOOR, OBSERVER]

    # Starting and updating

    @engine_call
    def prepare(self, progress: Progress) -> None:
        plan.check_site(self.site)
        # This publishes the settings to the database, where replicas read them.
        with provision(self.site):
            pass
        self.image = self.image or self._running_image() or ensure_image(self._client, progress)

    @engine_call
    def secret(self) -> Spec:
        """The secret with which replicas reach the database. It is made if it is missing."""
        return self._stack.ensure_secret(open_backend(self.site).replica_secret())

    @engine_call
    def probe_secret(self) -> Spec:
        """The same for observers."""
        return self._stack.ensure_secret(assignment.secret_of(self.site))

    def up(self, progress: Progress, *, supervised: bool = True) -> None:
        # First, so that `down` finds the services even if this command is killed.
        deployment.remember(self.site, Deployment(KIND, self.image))
        try:
            self.deploy(progress)
        finally:
            if image := self._running_image():
                deployment.remember(self.site, Deployment(KIND, image))
            else:
                deployment.forget(self.site)

    def roll(
        self,
        progress: Progress,
        names: Sequence[str] = (),
        *,
        image: str | None = None,
        strategy: Strategy | None = None,
    ) -> list[str]:
        """Replacing a balancer closes its node's ports for a moment. So the balancers are
        replaced only if they are named, or if their image changes."""
        if strategy is not None:
            raise InputError("on Swarm, a new replica always starts first: leave out --strategy")
        if image is not None and names:
            raise InputError("--image is for all services")
        with deployment.lock(self.site):
            running_image = self._running_image()
            if running_image is None:
                raise InputError(
                    "the site does not run on this swarm: see `vsmgw up --runtime swarm`"
                )
            known = [*self.service_names, OBSERVER]
            if not self.site.config.swarm.routing_mesh:
                known.append(DOOR)
            renew = services.choose(names, known) if names else self.service_names
            self.image = image or running_image
            renewed = self.deploy(progress, renew)
            deployment.remember(self.site, Deployment(KIND, self.image))
        return list(renewed)

    @engine_call
    def deploy(self, progress: Progress, renew: Collection[str] = ()) -> dict[str, float]:
        """The services in `renew` get new replicas even if nothing has changed.

        If a service fails, all are put back as they were.
        """
        self.prepare(progress)
        present = self._stack.services()
        try:
            specs = self._specs()
            _check_same_routing(present, specs)
            _count_forced_updates(present, specs, renew)
            start_s = self.site.config.supervision.start_s
            stages = _stages(specs) if present else [specs]
            took_s = rollout.roll_out(self._stack, stages, start_s, progress)
            for service_name in self.service_names:
                rollout.spread(self._stack, service_name, specs[service_name], start_s, progress)
            self._wait_until_ready(start_s)
            took_s |= self._deploy_observers(renew, progress)
        except BaseException:
            if not present:
                self.remove_all()
            self.image = self._running_image() or self.image
            raise
        finally:
            self._stack.remove_unused_secrets()
        return took_s

    def _specs(self) -> dict[str, Spec]:
        assert self.image is not None, "prepare comes first"
        registry = self.site.registry()
        network_id = self._stack.ensure_network()
        secret = self.secret()
        specs = {
            name: plan.replica_service(self.site, registry, name, self.image, network_id, secret)
            for name in services.identities(registry)
        }
        if not self.site.config.swarm.routing_mesh:
            specs[DOOR] = plan.balancer_service(self.site, registry, self.image, network_id)
        return specs

    def _deploy_observers(self, renew: Collection[str], progress: Progress) -> dict[str, float]:
        """They come last, so that the old ones see the whole update."""
        concentrator = self.service_status(CONCENTRATOR)
        if concentrator is not None and not concentrator.takes_observations:
            progress(f"Release {concentrator.version} has no observer, so no failure log is kept.")
            self._stack.remove([OBSERVER])
            return {}
        assert self.image is not None, "prepare comes first"
        network_id = self._stack.ensure_network()
        spec = plan.observer_service(
            self.site, self.site.registry(), self.image, network_id, self.probe_secret()
        )
        _count_forced_updates(self._stack.services(), {OBSERVER: spec}, renew)
        start_s = self.site.config.supervision.start_s
        took_s = rollout.roll_out(self._stack, [{OBSERVER: spec}], start_s, progress)
        rollout.spread(self._stack, OBSERVER, spec, start_s, progress)
        deadline = time.monotonic() + start_s
        while not open_backend(self.site).count_observers():
            if time.monotonic() > deadline:
                progress("Warning: no observer writes the failure log; see `vsmgw logs`.")
                break
            time.sleep(POLL_S)
        return took_s

    def _wait_until_ready(self, timeout_s: float) -> None:
        """Wait until a replica of each service has reported to the database that it is ready."""
        deadline = time.monotonic() + timeout_s
        wanted = set(self.service_names)
        while True:
            reported = reports.read(self.site)
            ready = {report.service_name for report in reported if not report.status.unready}
            if wanted <= ready:
                return
            if time.monotonic() > deadline:
                unready = min(wanted - ready)
                raise VsmgwError(f"{unready} runs, but is not ready: see `vsmgw status`")
            time.sleep(POLL_S)

    # Stopping

    @engine_call
    def down(self, progress: Progress) -> None:
        self.remove_all()
        deployment.forget(self.site)
        if self._stack.network_id():
            network = plan.network_name(self.stack_name)
            progress(f"Something else is on {network}: `docker network rm` removes it later.")

    def stop_hosts(self, progress: Progress) -> None:
        """The concentrators and the network stay, and so does whatever has joined it."""
        # First, since a planned stop is no failure.
        self.remove([OBSERVER])
        self.remove(self.deployed() - {CONCENTRATOR, DOOR})

    @engine_call
    def remove(self, service_names: Collection[str]) -> None:
        self._stack.remove(service_names)

    @engine_call
    def remove_all(self) -> None:
        # Observers and shards hand over what they hold, so the concentrators go last.
        self._stack.remove([OBSERVER])
        self._stack.remove(self.deployed() - {CONCENTRATOR})
        self._stack.remove([CONCENTRATOR])
        self._stack.remove_unused_secrets()
        self._stack.remove_network()

    # Looking

    @engine_call
    def deployed(self) -> set[str]:
        return set(self._stack.services())

    @engine_call
    def _running_image(self) -> str | None:
        service = self._stack.services().get(CONCENTRATOR)
        return image_of(service["Spec"]["TaskTemplate"]) if service else None

    @engine_call
    def tasks(self, service_name: str) -> list[Task]:
        """The running replicas of a shard, of the concentrator or of the balancer."""
        return self._stack.tasks(service_name)

    @engine_call
    def status(self) -> dict[str, Any]:
        running = Deployment(KIND, self._running_image() or self.image)
        return {
            **cluster_site_summary(self.site, running, self.stack_name),
            **overview.overview(self.site, self._stack, self._entrance().host),
        }

    def describe(self, status: dict[str, Any]) -> list[str]:
        lines = [f"Runtime: {KIND}. Image: {status['image']}. Network: {status['network']}"]
        if balancers := [f"{each['node']} ({each['address']})" for each in status["doors"]]:
            lines.append(f"Doors: {', '.join(balancers)}")
        return [*lines, failure_log_line(self.site)]

    def logs(self, name: str, tail: int | None, *, follow: bool = False) -> Iterator[bytes]:
        return logs.lines(self._stack, name, tail, follow=follow)

    @engine_call
    def entrances(self) -> list[str]:
        if balancers := self.tasks(DOOR):
            return [task.address for task in balancers]
        return sorted(node.address for node in self._stack.nodes().values() if node.is_usable)

    @engine_call
    def _entrance(self) -> _Entrance:
        addresses = self.entrances()
        network = self.site.config.network
        for name in (*network.names, network.listen, LOOPBACK):
            if not _addresses_of(name).isdisjoint(addresses):
                return _Entrance(name, is_certified=True)
        addresses = addresses or [node.address for node in self._stack.nodes().values()]
        return _Entrance(addresses[0], is_certified=False)

    def endpoints(self, service_name: str) -> dict[Interface, Address]:
        ports = plan.published_ports(self.site, self.site.registry(), service_name)
        host = self._entrance().host
        return {interface: Address(host, port) for interface, port in ports.items()}

    def warnings(self) -> list[str]:
        warnings = ["Swarm opens the LMN, HAN and WAN ports on every address of every node."]
        if not self._entrance().is_certified:
            warnings.append(
                "No name in the servers' certificates leads to a node: see `vsmgw configure --name`"
            )
        return warnings


def _check_same_routing(present: Mapping[str, Any], specs: Mapping[str, Spec]) -> None:
    """Published ports cannot move between the balancers and the routing mesh while they run."""
    has_changed = (DOOR in present) != (DOOR in specs)
    publishes = any(service["Spec"]["EndpointSpec"].get("Ports") for service in present.values())
    if has_changed and publishes:
        raise InputError("routing_mesh has changed: run `vsmgw down` first")


def _count_forced_updates(
    present: Mapping[str, Any], specs: Mapping[str, Spec], renew: Collection[str]
) -> None:
    """Swarm replaces a service's replicas whenever the counter in its spec changes."""
    for service_name in present.keys() & specs.keys():
        count = present[service_name]["Spec"]["TaskTemplate"].get("ForceUpdate", 0)
        if service_name in renew:
            count += 1
        specs[service_name]["TaskTemplate"]["ForceUpdate"] = count


def _stages(specs: Mapping[str, Spec]) -> list[dict[str, Spec]]:
    """The order of an update. A bad image shows on the concentrators, where no meter notices."""
    shards = {name: spec for name, spec in specs.items() if name not in (CONCENTRATOR, DOOR)}
    stages = [{CONCENTRATOR: specs[CONCENTRATOR]}, shards]
    if DOOR in specs:
        stages.append({DOOR: specs[DOOR]})
    return stages
