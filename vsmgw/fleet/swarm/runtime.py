"""The runtime of a site on Swarm. A seat is a service there, with any number of replicas."""

import socket
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NoReturn

from vsmgw import files
from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet import runtime
from vsmgw.fleet.image import ensure_image
from vsmgw.fleet.local.containers import engine_call
from vsmgw.fleet.runtime import STOP_TIMEOUT_S, Kind, Progress
from vsmgw.fleet.swarm import logs, plan, reports, rollout
from vsmgw.fleet.swarm.plan import DOOR, Spec
from vsmgw.fleet.swarm.stack import POLL_S, Stack, Task, connect_to_manager, image_of
from vsmgw.service.ops import Status
from vsmgw.site import CONCENTRATOR, Site, store
from vsmgw.site.provisioning import provision
from vsmgw.site.registry import service_name_of
from vsmgw.storage.errors import UnavailableError


def _left_to_swarm() -> NoReturn:
    raise InputError("Swarm replaces replicas itself: use `vsmgw rejuvenate`")


def _resolved(name: str) -> set[str]:
    with suppress(OSError):
        return {str(each[4][0]) for each in socket.getaddrinfo(name, None)}
    return set()


class Service:
    def __init__(self, stack: Stack, service_name: str) -> None:
        self._stack, self._service_name, self.label = (
            stack,
            service_name,
            f"{stack.name}_{service_name}",
        )

    @engine_call
    def alive(self) -> bool:
        """As long as Swarm keeps it going, even while no replica runs."""
        return self._service_name in self._stack.services()

    def send(self, signal_number: int) -> None:
        raise InputError("a replica takes signals only from the engine of its own node")

    @engine_call
    def stop(self, timeout_s: float = STOP_TIMEOUT_S) -> None:
        self._stack.remove([self._service_name])


class SwarmRuntime:
    def __init__(self, site: Site, image: str | None = None) -> None:
        self.kind: Kind = "swarm"
        self.image = image
        self.additions: Callable[[str], runtime.Additions] = runtime.no_additions
        self.name = plan.stack_name(site.registry())
        self._site, self._client = site, connect_to_manager()
        self.stack = Stack(self._client.api, self.name)

    @engine_call
    def running_image(self) -> str | None:
        service = self.stack.services().get(CONCENTRATOR)
        return service and image_of(service["Spec"]["TaskTemplate"])

    @engine_call
    def network(self) -> str | None:
        """The overlay's name, if it exists."""
        return plan.network_name(self.name) if self.stack.network_id() else None

    @engine_call
    def secret(self) -> Spec:
        return self.stack.ensure_secret(store.secret(self._site))

    @engine_call
    def prepare(self, progress: Progress) -> None:
        plan.check_site(self._site)
        # Replicas read the settings from the database.
        with provision(self._site):
            pass
        self.image = self.image or self.running_image() or ensure_image(self._client, progress)

    def _specs(self) -> dict[str, Spec]:
        site, registry, image = self._site, self._site.registry(), self.image
        assert image is not None, "prepare comes first"
        network, secret = self.stack.ensure_network(), self.secret()
        specs = {}
        for service_name in runtime.service_names(registry):
            specs[service_name] = plan.replica_service(
                site, registry, service_name, image, network, secret
            )
            if (more := self.additions(service_name)).readable or more.writable:
                raise InputError("a replica on Swarm cannot be given this machine's files")
            container = specs[service_name]["TaskTemplate"]["ContainerSpec"]
            container["Env"] += [f"{key}={value}" for key, value in more.environment.items()]
        if not site.config.swarm.routing_mesh:
            specs[DOOR] = plan.door_service(site, registry, image, network)
        return specs

    @engine_call
    def deploy(self, progress: Progress, renew: Sequence[str] = ()) -> dict[str, float]:
        """Bring the stack in line with the site, and say how long each changed service took.

        The seats in `renew` get new replicas even if nothing has changed. If a service fails,
        all are as they were.
        """
        self.prepare(progress)
        present = self.stack.services()
        try:
            specs = self._specs()
            if present and (DOOR in present) != (DOOR in specs) and self._publishes(present):
                raise InputError("routing_mesh has changed: run `vsmgw down` first")
            for service_name in present.keys() & specs.keys():
                turn = present[service_name]["Spec"]["TaskTemplate"].get("ForceUpdate", 0)
                specs[service_name]["TaskTemplate"]["ForceUpdate"] = turn + (service_name in renew)
            # A bad image is found out on the concentrators, where no meter notices.
            hosts = [
                service_name for service_name in specs if service_name not in (CONCENTRATOR, DOOR)
            ]
            order = [[CONCENTRATOR], hosts, [DOOR]] if present else [list(specs)]
            stages = [
                {
                    service_name: specs[service_name]
                    for service_name in service_names
                    if service_name in specs
                }
                for service_names in order
            ]
            start_s = self._site.config.supervision.start_s
            took_s = rollout.roll_out(self.stack, stages, start_s, progress)
            for service_name in (CONCENTRATOR, *hosts):
                rollout.spread(self.stack, service_name, specs[service_name], start_s, progress)
            self._wait_for_reports(start_s)
        except BaseException:
            if not present:
                self.remove_all()
            self.image = self.running_image() or self.image
            raise
        finally:
            self.stack.remove_unused_secrets()
        return took_s

    def _publishes(self, services: dict[str, Spec]) -> bool:
        return any(each["Spec"]["EndpointSpec"].get("Ports") for each in services.values())

    def _wait_for_reports(self, patience_s: float) -> None:
        deadline = time.monotonic() + patience_s
        service_names = set(runtime.service_names(self._site.registry()))
        while silent := service_names - {
            r.service_name for r in reports.read(self._site) if not r.status.unready
        }:
            if time.monotonic() > deadline:
                raise VsmgwError(f"{min(silent)} runs, but is not ready: see `vsmgw status`")
            time.sleep(POLL_S)

    @engine_call
    def tasks(self, service_name: str) -> list[Task]:
        """The running replicas of a shard, of the concentrator or of the door."""
        return self.stack.tasks(service_name)

    def status(self, service_name: str) -> Status | None:
        with suppress(UnavailableError):
            return reports.merged(
                [r.status for r in reports.read(self._site) if r.service_name == service_name]
            )
        return None

    @engine_call
    def entrances(self) -> list[str]:
        """The addresses of the nodes that take connections now."""
        if DOOR in self.stack.services():
            return [task.address for task in self.tasks(DOOR)]
        return sorted(node.address for node in self.stack.nodes().values() if node.usable)

    def entrance(self) -> tuple[str, bool]:
        """Where clients connect, and whether the servers' certificates have that name."""
        addresses, network = self.entrances(), self._site.config.network
        for name in (*network.names, network.listen, "127.0.0.1"):
            if _resolved(name) & set(addresses):
                return name, True
        return (addresses or [node.address for node in self.stack.nodes().values()])[0], False

    @engine_call
    def find(self, service_name: str) -> Service | None:
        return Service(self.stack, service_name) if service_name in self.stack.services() else None

    def start(self, service: str, *, fresh: bool = False) -> Service:
        self.deploy(lambda _: None)
        return Service(self.stack, service_name_of(service))

    def start_standby(self, service: str) -> Service:
        _left_to_swarm()

    def promote(self, service_name: str) -> None:
        _left_to_swarm()

    def discard_standby(self, service_name: str) -> None:
        pass

    @engine_call
    def remove(self, service_name: str) -> None:
        self.stack.remove([service_name])

    @engine_call
    def remove_shards(self) -> None:
        self.stack.remove(self.stack.services().keys() - {CONCENTRATOR, DOOR})

    @engine_call
    def remove_all(self) -> None:
        """Shards go first, so that they can hand over what they hold."""
        self.stack.remove(self.stack.services().keys() - {CONCENTRATOR})
        self.stack.remove([CONCENTRATOR])
        self.stack.remove_unused_secrets()
        self.stack.remove_network()

    def logs(self, service_name: str, tail: int | None, *, follow: bool = False) -> Iterator[bytes]:
        return logs.lines(self.stack, service_name, tail, follow=follow)

    def direct_hosts(self, service_name: str) -> tuple[str | None, str]:
        raise InputError("a service on Swarm has no single address of its own")


def roll(
    site: Site, progress: Progress, image: str | None = None, service_names: Sequence[str] = ()
) -> list[str]:
    """Replace the replicas of these seats, or of all, one at a time. Raises after a rollback.

    Doors are replaced only if they are named or their image changes, since that closes a node's
    ports for a moment. Returns the seats that were renewed.
    """
    site.run.mkdir(exist_ok=True)
    with files.lock(site.run / "up.lock", wait=True):
        swarm = SwarmRuntime(site, image)
        if swarm.running_image() is None:
            raise InputError("the site does not run on this swarm: see `vsmgw up --runtime swarm`")
        services = list(runtime.service_names(site.registry()))
        known = [*services, *[DOOR] * (not site.config.swarm.routing_mesh)]
        if unknown := [service_name for service_name in service_names if service_name not in known]:
            raise InputError(
                f"there is no service {unknown[0]!r}: this site has {', '.join(known)}"
            )
        renewed = swarm.deploy(progress, service_names or services)
        runtime.remember(site, runtime.Deployment("swarm", swarm.image))
    return list(renewed)
