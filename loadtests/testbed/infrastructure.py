"""What a run's sites stand on: a runtime, and perhaps a swarm and a database."""

import os
import shutil
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from loadtests import interrupts
from loadtests.sites import remove_sites
from loadtests.testbed.postgres import Postgres
from vsmgw.errors import InputError
from vsmgw.fleet import Progress, orchestrators
from vsmgw.fleet.deployment import Deployment

if TYPE_CHECKING:
    from loadtests.testbed.nodes import Nodes


class Placement(NamedTuple):
    """Where a run is to take place: the options --runtime, --nodes and --store."""

    runtime: str
    nodes: int | None = None
    store: str | None = None

    @property
    def uses_postgres(self) -> bool:
        return bool(self.nodes or self.store)

    def check(self) -> None:
        """Refuses options that do not go together."""
        if self.nodes and self.runtime != "swarm":
            raise InputError("--nodes needs --runtime swarm")
        if self.nodes and self.store:
            raise InputError("--nodes brings a database of its own: leave out --store")
        if self.runtime == "swarm" and not self.uses_postgres:
            raise InputError(
                "--runtime swarm needs --nodes N for a throwaway swarm, or --store URL for yours"
            )


class Infrastructure(NamedTuple):
    """`store` is the database's URL. `nodes` and `postgres` are set if they are ours to break."""

    store: str | None = None
    nodes: "Nodes | None" = None
    postgres: Postgres | None = None


def routing_problem(runtime: str) -> str | None:
    """Why load and proxies cannot use the addresses of containers here, if they cannot."""
    if runtime not in ("docker", "compose"):
        return None
    from vsmgw.fleet import engine

    return engine.routing_problem()


def runtime_of(choice: str) -> orchestrators.Resolved:
    """What --runtime means on this machine, and why `auto` is no containers, if it is not."""
    resolved = orchestrators.resolve(choice)
    kind, _ = resolved
    if choice == "auto" and (reason := routing_problem(kind)):
        return orchestrators.Resolved("process", reason)
    return resolved


def choose_runtime(choice: str, progress: Progress) -> Deployment:
    """Says which runtime it is, and builds the image if there is none."""
    kind, reason = runtime_of(choice)
    if kind == "process":
        progress(f"Runtime: processes, since {reason}" if reason else "Runtime: processes")
        return Deployment(kind)
    from vsmgw.fleet import engine
    from vsmgw.fleet.image import ensure_image

    progress("Runtime: Docker Swarm" if kind == "swarm" else "Runtime: Docker containers")
    with engine.connect() as client:
        return Deployment(kind, ensure_image(client, progress))


@contextmanager
def _docker_host(value: str) -> Iterator[None]:
    names = ("DOCKER_HOST", "DOCKER_TLS_VERIFY", "DOCKER_CERT_PATH")
    previous = {name: os.environ.pop(name) for name in names if name in os.environ}
    os.environ["DOCKER_HOST"] = value
    try:
        yield
    finally:
        del os.environ["DOCKER_HOST"]
        os.environ.update(previous)


@contextmanager
def provide(
    deployment: Deployment,
    work: Path,
    progress: Progress,
    *,
    nodes: int | None = None,
    store: str | None = None,
) -> Iterator[Infrastructure]:
    """The user's engine and `store`, or a throwaway swarm of `nodes` and a throwaway database.

    DOCKER_HOST names that swarm meanwhile. The sites in `work` are removed at the end.
    """
    Placement(deployment.kind, nodes, store).check()
    stack = ExitStack()
    try:
        if nodes:
            from loadtests.testbed.nodes import Nodes

            swarm = stack.enter_context(Nodes(nodes, deployment.image, progress))
            progress("Starting PostgreSQL")
            postgres = stack.enter_context(Postgres(work, [swarm.machine_address]))
            stack.enter_context(_docker_host(swarm.docker_host))
            yield Infrastructure(postgres.url, swarm, postgres)
        else:
            yield Infrastructure(store)
    finally:
        with interrupts.handled_by(signal.SIG_IGN), stack:
            if nodes:
                # Removing the nodes and the database ends the sites sooner than stopping each.
                for config in work.glob("*/vsmgw.toml"):
                    shutil.rmtree(config.parent)
            else:
                remove_sites(work)
