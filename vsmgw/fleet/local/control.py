"""How commands and the detached supervisor reach each other: small files in the site's run/."""

import secrets
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from vsmgw import files
from vsmgw.errors import InputError, VsmgwError
from vsmgw.failurelog import Failure
from vsmgw.fleet import runtime
from vsmgw.fleet.local import processes
from vsmgw.site import Site
from vsmgw.site.config import Strategy

NAME = "supervisor"
_START_TIMEOUT_S = 30


class State(msgspec.Struct):
    """By seat. The open failures let a new supervisor carry on with the same outage."""

    alarms: dict[str, str] = {}
    failures: dict[str, Failure] = {}


class Request(msgspec.Struct):
    service_names: list[str] = msgspec.field(name="seats")  # The key is stored.
    strategy: Strategy
    image: str | None = None


def pid_file(site: Site) -> Path:
    """Locked by whichever supervisor runs, detached or not."""
    return site.run / f"{NAME}.pid"


def supervisor(site: Site) -> processes.Process | None:
    found = processes.find(pid_file(site))
    return found if found and found.pid and found.alive() else None


def refuse_swarm(site: Site) -> None:
    if runtime.deployment(site).kind == "swarm":
        raise InputError("the site runs on Swarm, which restarts its replicas itself")


def start_supervisor(site: Site) -> processes.Process:
    refuse_swarm(site)
    if found := supervisor(site):
        return found
    log = runtime.log_file(site, NAME)
    child = processes.spawn(site.run / "launch.pid", log, ["supervise", str(site.root)], {})
    deadline = time.monotonic() + _START_TIMEOUT_S
    while not ((found := supervisor(site)) and found.pid == child.pid):
        if not child.alive() or time.monotonic() > deadline:
            child.stop(0)
            words = b"".join(processes.file_lines(log, 1)).decode(errors="replace").strip()
            raise VsmgwError(f"the supervisor did not start: {words}")
        time.sleep(0.02)
    return found


def stop_supervisor(site: Site) -> None:
    if found := supervisor(site):
        found.stop()


def read_state(site: Site) -> State:
    with suppress(FileNotFoundError, msgspec.DecodeError):
        return msgspec.json.decode((site.run / f"{NAME}.json").read_bytes(), type=State)
    return State()


def write_state(site: Site, state: State) -> None:
    files.replace(site.run / f"{NAME}.json", msgspec.json.encode(state), sync=False)


def ask(site: Site, request: Request) -> Iterator[str]:
    """Yields the supervisor's notes until it is done. Raises if it failed."""
    if supervisor(site) is None:
        raise InputError("no supervisor is running: start it with `vsmgw up` or `vsmgw supervise`")
    path = site.run / f"{secrets.token_hex(4)}.request"
    answer = path.with_suffix(".answer")
    answer.touch()
    files.replace(path, msgspec.json.encode(request), sync=False)
    try:
        with answer.open() as lines:
            while True:
                alive = supervisor(site) is not None
                for line in iter(lines.readline, ""):
                    word, _, text = line.strip().partition(" ")
                    if word == "failed":
                        raise VsmgwError(text)
                    if word == "done":
                        return
                    yield text
                if not alive:
                    raise VsmgwError("the supervisor has ended")
                time.sleep(0.05)
    finally:
        path.unlink(missing_ok=True)
        answer.unlink()


def take_request(site: Site) -> tuple[Request, Path] | None:
    for path in site.run.glob("*.request"):
        with suppress(FileNotFoundError):
            data = path.read_bytes()
            path.unlink()
            return msgspec.json.decode(data, type=Request), path.with_suffix(".answer")
    return None


def tell(answer: Path, word: str, text: str = "") -> None:
    if answer.exists():
        with answer.open("a") as file:
            file.write(f"{word} {' '.join(text.split())}\n")
