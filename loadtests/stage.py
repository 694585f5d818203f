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
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeVar

from loadtests.ports import free_ports
from vsmgw import __version__, files
from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet import deploying, runtime
from vsmgw.fleet.fleet import Fleet
from vsmgw.fleet.runtime import Deployment, Kind, Progress
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.config import PORTS_PER_HOST
from vsmgw.site.setup import Settings, create_site

T = TypeVar("T")
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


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
    return (
        f"vsmgw {results['vsmgw']}, seed {results['seed']}, {results['date']}, in "
        f"{'processes' if results['runtime'] == 'process' else 'Docker containers'} on "
        f"{machine['cpu']} ({machine['cores']} cores), Python {machine['python']}"
    )


def choose_runtime(choice: str, progress: Progress) -> Deployment:
    """Says which it is, and builds the image if there is none."""
    kind: Kind = runtime.resolve(choice)
    if kind == "process":
        progress("Runtime: processes" + (", since no Docker engine answers" * (choice == "auto")))
        return Deployment(kind)
    from vsmgw.fleet.image import engine, ensure_image

    progress("Runtime: Docker containers")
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


def clear(work: Path) -> None:
    for config in work.glob("*/vsmgw.toml"):
        with suppress(InputError, FileNotFoundError):
            deploying.down(Site(config.parent))
    shutil.rmtree(work, ignore_errors=True)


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
) -> Fleet:
    """A throwaway site on free ports, with one meter for each gateway."""
    settings = {"network": {"base_port": free_ports(PORTS_PER_HOST * hosts)}, **(settings or {})}
    site = create_site(root, gateways, hosts=hosts, settings=settings, advance=advance)
    runtime.remember(site, deployment)
    return Fleet(site, runtime.current_runtime(site))


async def forwarded(
    fleet: Fleet, patience_s: float = 30, only: Sequence[str] | None = None
) -> bool:
    """Wait until no host has a backlog, for as long as it keeps shrinking."""
    hosts = only or [seat for seat in fleet.seats if seat != CONCENTRATOR]
    least, deadline = float("inf"), time.monotonic() + patience_s
    while time.monotonic() < deadline:
        found = await asyncio.gather(*map(fleet.status, hosts))
        if all(found):
            figures = [each.figures for each in found if each]
            left = sum((each["backlog"] or 0) + (each["parked"] or 0) for each in figures)
            if not left:
                return True
            if left < least:
                least, deadline = left, time.monotonic() + patience_s
        await asyncio.sleep(0.1)
    return False
