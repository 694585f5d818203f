"""What campaigns and benchmarks share: a work folder, a clean end, and a record of the machine."""

import asyncio
import os
import platform
import shutil
import signal
import sqlite3
import ssl
import sys
import time
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from loadtests.ports import free_ports
from loadtests.testbed.backlog import backlog
from vsmgw import __version__, files
from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet import deploying, runtime
from vsmgw.fleet.fleet import Fleet
from vsmgw.fleet.runtime import Deployment, Kind, Progress
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.config import PORTS_PER_HOST
from vsmgw.site.layout import Address
from vsmgw.site.setup import Settings, create_site
from vsmgw.site.store import drop

if TYPE_CHECKING:
    from loadtests.testbed.nodes import Nodes
    from loadtests.testbed.postgres import Postgres

T = TypeVar("T")
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_LISTENERS = ("listen", "han_listen", "wan_listen", "ops_listen")


class Ground(NamedTuple):
    """What sites stand on. `nodes` and `postgres` are there if they are ours to break."""

    store: str | None = None
    nodes: "Nodes | None" = None
    postgres: "Postgres | None" = None


def provenance(seed: int) -> dict[str, Any]:
    cpu = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        cpu = (
            next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
        )
    machine = {
        "cpu": cpu,
        "cores": len(os.sched_getaffinity(0))
        if hasattr(os, "sched_getaffinity")
        else os.cpu_count(),
        "memory_gib": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30, 1),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "openssl": ssl.OPENSSL_VERSION.split()[1],
        "sqlite": sqlite3.sqlite_version,
    }
    date = f"{datetime.now(UTC):%FT%TZ}"
    return {"vsmgw": __version__, "seed": seed, "date": date, "machine": machine}


def describe_run(results: dict[str, Any]) -> str:
    machine = results["machine"]
    where = {"process": "processes", "swarm": "a swarm"}.get(
        results["runtime"], "Docker containers"
    )
    if results.get("nodes"):
        where += f" of {results['nodes']} nodes in containers"
    if results.get("store") == "postgresql":
        where += ", with PostgreSQL,"
    return (
        f"vsmgw {results['vsmgw']}, seed {results['seed']}, {results['date']}, in "
        f"{where} on {machine['cpu']} ({machine['cores']} cores), Python {machine['python']}"
    )


def choose_runtime(choice: str, progress: Progress) -> Deployment:
    """Says which it is, and builds the image if there is none."""
    kind: Kind = "swarm" if choice == "swarm" else runtime.resolve(choice)
    if kind == "process":
        progress("Runtime: processes" + (", since no Docker engine answers" * (choice == "auto")))
        return Deployment(kind)
    from vsmgw.fleet.image import engine, ensure_image

    progress("Runtime: Docker Swarm" if kind == "swarm" else "Runtime: Docker containers")
    with engine.connect() as client:
        return Deployment(kind, ensure_image(client, progress))


@contextmanager
def _signals(handler: Any) -> Iterator[None]:
    # What the caller ignores, as nohup does, stays ignored.
    heeded = [n for n in _SIGNALS if n != signal.SIGHUP or signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, handler) for number in heeded}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


def remove_site(root: Path) -> None:
    """Its services, its schema and its folder. After a kill, swarm and database may be gone."""
    with suppress(InputError, FileNotFoundError):
        site = Site(root)
        if not site.on_postgres:
            deploying.down(site)
        else:
            for step in (deploying.down, drop):
                try:
                    step(site)
                except VsmgwError as error:
                    print(f"Could not clear up after {root.name}: {error}", file=sys.stderr)
    shutil.rmtree(root, ignore_errors=True)


def _remove_sites(work: Path) -> None:
    for config in work.glob("*/vsmgw.toml"):
        remove_site(config.parent)


def clear(work: Path) -> None:
    _remove_sites(work)
    shutil.rmtree(work, ignore_errors=True)


def check_ground(choice: str, nodes: int | None, store: str | None) -> None:
    """Refuses options that do not go together, before anything is built."""
    if nodes and choice != "swarm":
        raise InputError("--nodes needs --runtime swarm")
    if nodes and store:
        raise InputError("--nodes brings a database of its own: leave out --store")
    if choice == "swarm" and not (nodes or store):
        raise InputError(
            "--runtime swarm needs --nodes N for a throwaway swarm, or --store URL for yours"
        )


@contextmanager
def _docker_host(value: str) -> Iterator[None]:
    names = ("DOCKER_HOST", "DOCKER_TLS_VERIFY", "DOCKER_CERT_PATH")
    before = {name: os.environ.pop(name) for name in names if name in os.environ}
    os.environ["DOCKER_HOST"] = value
    try:
        yield
    finally:
        del os.environ["DOCKER_HOST"]
        os.environ.update(before)


@contextmanager
def provide(
    deployment: Deployment,
    work: Path,
    progress: Progress,
    *,
    nodes: int | None = None,
    store: str | None = None,
) -> Iterator[Ground]:
    """The user's engine and `store`, or a throwaway swarm of `nodes` and a throwaway database.

    DOCKER_HOST names that swarm meanwhile. The sites in `work` are removed before it is.
    """
    check_ground(deployment.kind, nodes, store)
    stack, ground = ExitStack(), Ground(store)
    try:
        if nodes:
            from loadtests.testbed.nodes import Nodes
            from loadtests.testbed.postgres import Postgres

            lab = stack.enter_context(Nodes(nodes, deployment.image, progress))
            progress("Starting PostgreSQL")
            server = stack.enter_context(Postgres(work, [lab.machine_address]))
            stack.enter_context(_docker_host(lab.docker_host))
            ground = Ground(server.url, lab, server)
        yield ground
    finally:
        with _signals(signal.SIG_IGN), stack:
            if not nodes:
                _remove_sites(work)
            # All else of them goes with the nodes and the database, and sooner.
            for config in work.glob("*/vsmgw.toml"):
                shutil.rmtree(config.parent)


@contextmanager
def work_folder(out: Path) -> Iterator[Path]:
    """Inside the output folder, since a temporary one may be in memory, where fsync is free.

    Whatever runs from it is stopped at the end, or by the next run if this one is killed.
    """
    out.mkdir(parents=True, exist_ok=True)
    work, lock_file = out.resolve() / ".vsmgw-work", out / ".vsmgw-lock"
    try:
        lock = files.lock(lock_file)
    except BlockingIOError:
        raise InputError(f"another run is writing to {out}") from None
    with lock, _signals(signal.default_int_handler):
        try:
            clear(work)
            work.mkdir()
            yield work
        finally:
            with _signals(signal.SIG_IGN):
                clear(work)
                lock_file.unlink()


def run(main: Coroutine[Any, Any, T], finish_early: Callable[[], bool] = lambda: False) -> T:
    """A signal cancels `main` once, unless `finish_early` takes it as a wish to wind up."""

    async def wrapped() -> T:
        task, loop = asyncio.current_task(), asyncio.get_running_loop()
        assert task is not None

        def on_signal() -> None:
            if not task.cancelling() and not finish_early():
                print("Stopping, and removing what was started", file=sys.stderr)
                task.cancel()

        with _signals(lambda *_: loop.call_soon_threadsafe(on_signal)):
            return await main

    try:
        return asyncio.run(wrapped())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None
    except ExceptionGroup as group:
        if isinstance(first := group.exceptions[0], VsmgwError):
            raise first from None
        raise


def make_fleet(
    root: Path,
    deployment: Deployment,
    gateways: int,
    hosts: int = 1,
    settings: Settings | None = None,
    advance: Callable[[], None] = lambda: None,
    store: str | None = None,
) -> Fleet:
    """A throwaway site on free ports, with one meter for each gateway."""
    network: dict[str, Any] = {"base_port": free_ports(PORTS_PER_HOST * hosts)}
    if deployment.kind == "swarm":
        network |= dict.fromkeys(_LISTENERS, "0.0.0.0")
    settings = {"network": network, **(settings or {})}
    if store is not None:
        settings = {**settings, "store": {"url": store}}
    site = create_site(root, gateways, hosts=hosts, settings=settings, advance=advance)
    runtime.remember(site, deployment)
    return Fleet(site, runtime.current_runtime(site))


def addresses(fleet: Fleet, service_name: str) -> list[Address]:
    """Where a seat's clients connect: on a swarm, every node, as one name in DNS would give."""
    address = fleet.address(service_name)
    if fleet.swarm is None:
        return [address]
    return [Address(host, address.port) for host in fleet.swarm.entrances()]


async def _backlog(fleet: Fleet, hosts: Sequence[str]) -> int | None:
    if fleet.site.on_postgres:
        return await fleet.call(backlog, fleet.site, hosts)
    found = await asyncio.gather(*map(fleet.status, hosts))
    figures = [each.figures for each in found if each]
    left = sum((each["backlog"] or 0) + (each["parked"] or 0) for each in figures)
    return int(left) if all(found) else None


async def forwarded(
    fleet: Fleet, patience_s: float = 30, only: Sequence[str] | None = None
) -> bool:
    """Wait until no host has a backlog, for as long as it keeps shrinking."""
    hosts = only or [
        service_name for service_name in fleet.service_names if service_name != CONCENTRATOR
    ]
    least, deadline = float("inf"), time.monotonic() + patience_s
    while time.monotonic() < deadline:
        if (left := await _backlog(fleet, hosts)) is not None:
            if not left:
                return True
            if left < least:
                least, deadline = left, time.monotonic() + patience_s
        await asyncio.sleep(0.1)
    return False
