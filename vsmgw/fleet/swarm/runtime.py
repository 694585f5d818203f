"""The runtime of a site on Swarm. A seat is a service there, with any number of replicas."""

import socket
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NoReturn

from vsmgw import files
from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet import runtime
from vsmgw.fleet.containers import engine_call
from vsmgw.fleet.image import ensure_image
from vsmgw.fleet.runtime import STOP_TIMEOUT_S, Kind, Progress
from vsmgw.fleet.swarm import logs, plan, reports, rollout
from vsmgw.fleet.swarm.plan import DOOR, Spec
from vsmgw.fleet.swarm.stack import POLL_S, Stack, Task, connect_to_manager, image_of
from vsmgw.service.ops import Status
from vsmgw.site import CONCENTRATOR, Site, store
from vsmgw.site.provisioning import provision
from vsmgw.site.registry import seat_of
from vsmgw.storage.errors import UnavailableError


def _left_to_swarm() -> NoReturn:
    raise InputError("Swarm replaces replicas itself: use `vsmgw rejuvenate`")


def _resolved(name: str) -> set[str]:
    with suppress(OSError):
        return {str(each[4][0]) for each in socket.getaddrinfo(name, None)}
    return set()


class Service:
    def __init__(self, stack: Stack, seat: str) -> None:
        self._stack, self._seat, self.label = stack, seat, f"{stack.name}_{seat}"

    @engine_call
    def alive(self) -> bool:
        """As long as Swarm keeps it going, even while no replica runs."""
        return self._seat in self._stack.services()

    def send(self, signal_number: int) -> None:
        raise InputError("a replica takes signals only from the engine of its own node")

    @engine_call
    def stop(self, timeout_s: float = STOP_TIMEOUT_S) -> None:
        self._stack.remove([self._seat])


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
        for seat in runtime.seats(registry):
            specs[seat] = plan.replica_service(site, registry, seat, image, network, secret)
            if (more := self.additions(seat)).readable or more.writable:
                raise InputError("a replica on Swarm cannot be given this machine's files")
            container = specs[seat]["TaskTemplate"]["ContainerSpec"]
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
            for seat in present.keys() & specs.keys():
                turn = present[seat]["Spec"]["TaskTemplate"].get("ForceUpdate", 0)
                specs[seat]["TaskTemplate"]["ForceUpdate"] = turn + (seat in renew)
            # A bad image is found out on the concentrators, where no meter notices.
            hosts = [seat for seat in specs if seat not in (CONCENTRATOR, DOOR)]
            order = [[CONCENTRATOR], hosts, [DOOR]] if present else [list(specs)]
            stages = [{seat: specs[seat] for seat in seats if seat in specs} for seats in order]
            start_s = self._site.config.supervision.start_s
            took_s = rollout.roll_out(self.stack, stages, start_s, progress)
            for seat in (CONCENTRATOR, *hosts):
                rollout.spread(self.stack, seat, specs[seat], start_s, progress)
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
        seats = set(runtime.seats(self._site.registry()))
        while silent := seats - {r.seat for r in reports.read(self._site) if not r.status.unready}:
            if time.monotonic() > deadline:
                raise VsmgwError(f"{min(silent)} runs, but is not ready: see `vsmgw status`")
            time.sleep(POLL_S)

    @engine_call
    def tasks(self, seat: str) -> list[Task]:
        """The running replicas of a shard, of the concentrator or of the door."""
        return self.stack.tasks(seat)

    def status(self, seat: str) -> Status | None:
        with suppress(UnavailableError):
            return reports.merged([r.status for r in reports.read(self._site) if r.seat == seat])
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
    def find(self, seat: str) -> Service | None:
        return Service(self.stack, seat) if seat in self.stack.services() else None

    def start(self, service: str, *, fresh: bool = False) -> Service:
        self.deploy(lambda _: None)
        return Service(self.stack, seat_of(service))

    def start_standby(self, service: str) -> Service:
        _left_to_swarm()

    def promote(self, seat: str) -> None:
        _left_to_swarm()

    def discard_standby(self, seat: str) -> None:
        pass

    @engine_call
    def remove(self, seat: str) -> None:
        self.stack.remove([seat])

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

    def logs(self, seat: str, tail: int | None, *, follow: bool = False) -> Iterator[bytes]:
        return logs.lines(self.stack, seat, tail, follow=follow)

    def direct_hosts(self, seat: str) -> tuple[str | None, str]:
        raise InputError("a service on Swarm has no single address of its own")


def roll(
    site: Site, progress: Progress, image: str | None = None, seats: Sequence[str] = ()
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
        services = list(runtime.seats(site.registry()))
        known = [*services, *[DOOR] * (not site.config.swarm.routing_mesh)]
        if unknown := [seat for seat in seats if seat not in known]:
            raise InputError(
                f"there is no service {unknown[0]!r}: this site has {', '.join(known)}"
            )
        renewed = swarm.deploy(progress, seats or services)
        runtime.remember(site, runtime.Deployment("swarm", swarm.image))
    return list(renewed)
