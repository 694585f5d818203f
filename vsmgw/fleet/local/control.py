"""How commands and the detached supervisor reach each other: small files in the site's run/.

The supervisor keeps its state in supervisor.json. A command asks it for work with a file
`<id>.request`, and follows `<id>.answer`, to which the supervisor appends a line for each step:
`note <text>`, and at the end `done` or `failed <text>`. Both may be of different releases.

supervisor.pid is locked while a supervisor runs, and has its pid, or 0 until it is ready. `up`
writes the 0 before it starts a service, and only `dismiss_supervisor` empties the file. So if it is
neither locked nor empty, a supervisor is missing.
"""

import os
import secrets
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, Literal

import msgspec

from vsmgw import files
from vsmgw.errors import InputError, VsmgwError
from vsmgw.failurelog import Failure
from vsmgw.fleet.local import log_files, processes
from vsmgw.fleet.local.processes import Process
from vsmgw.site import Site
from vsmgw.site.config import Strategy

NAME = "supervisor"
_START_TIMEOUT_S = 30
_START_POLL_S = 0.02
_ANSWER_POLL_S = 0.05


class State(msgspec.Struct):
    """By service name. The open failures let a new supervisor carry on with the same outage."""

    alarms: dict[str, str] = {}
    failures: dict[str, Failure] = {}
    # What keeps the supervisor from its work for now, and a digest of the settings that it has.
    problems: list[str] = []
    settings: str | None = None


class Request(msgspec.Struct):
    """Asks the supervisor to rejuvenate services, and to move them to an image if one is named."""

    service_names: list[str] = msgspec.field(name="seats")  # The key is stored.
    strategy: Strategy
    image: str | None = None


def supervisor(site: Site) -> Process | None:
    """The site's supervisor, if one runs. It writes its pid once it is ready."""
    process = processes.find(site.supervisor_pid_file)
    return process if process and process.pid and process.alive() else None


def is_supervisor_missing(site: Site) -> bool:
    """Whether the site had or expected a supervisor, and has none, though none was dismissed."""
    try:
        had_one = site.supervisor_pid_file.stat().st_size > 0
    except FileNotFoundError:
        return False
    return had_one and supervisor(site) is None


def is_supervisor_of_0_1_0(site: Site) -> bool:
    """Whether one runs that names no settings in its state, as every later release does."""
    return supervisor(site) is not None and read_state(site).settings is None


def is_suspended(process: Process) -> bool:
    """As after Ctrl-Z. Only Linux tells."""
    with suppress(OSError):
        return "\nState:\tT" in Path(f"/proc/{process.pid}/status").read_text()
    return False


def write_pid(pid_file: BinaryIO, pid: int) -> None:
    """In place, which needs no new room on a full disk."""
    os.pwrite(pid_file.fileno(), b"%-10d" % pid, 0)


def start_supervisor(site: Site) -> Process:
    if running := supervisor(site):
        return running
    log = log_files.path_of(site, NAME)
    child = processes.spawn(site.run / "launch.pid", log, ["supervise", str(site.root)], {})
    deadline = time.monotonic() + _START_TIMEOUT_S
    while True:
        running = supervisor(site)
        if running and running.pid == child.pid:
            return running
        if not child.alive() or time.monotonic() > deadline:
            child.stop(0)
            last_line = b"".join(log_files.lines(log, 1)).decode(errors="replace").strip()
            raise VsmgwError(f"the supervisor did not start: {last_line}")
        time.sleep(_START_POLL_S)


def stop_supervisor(site: Site) -> None:
    if running := supervisor(site):
        running.stop()


def expect_supervisor(site: Site) -> None:
    """From now on, it is an alarm if the services run without one."""
    with suppress(BlockingIOError), files.lock(site.supervisor_pid_file) as pid_file:
        write_pid(pid_file, 0)


def dismiss_supervisor(site: Site) -> None:
    """From now on, the site is not expected to have one. One that runs is left alone."""
    if is_supervisor_missing(site):
        with suppress(BlockingIOError), files.lock(site.supervisor_pid_file) as pid_file:
            pid_file.truncate(0)


def _state_file(site: Site) -> Path:
    return site.run / f"{NAME}.json"


def read_state(site: Site) -> State:
    with suppress(OSError, msgspec.DecodeError):
        return msgspec.json.decode(_state_file(site).read_bytes(), type=State)
    return State()


def write_state(site: Site, state: State) -> None:
    files.replace(_state_file(site), msgspec.json.encode(state), sync=False)


def forget_state(site: Site) -> None:
    _state_file(site).unlink(missing_ok=True)


def ask(site: Site, request: Request) -> Iterator[str]:
    """Yields the supervisor's notes until it is done. Raises if it failed."""
    if supervisor(site) is None:
        raise InputError("no supervisor is running: start it with `vsmgw up` or `vsmgw supervise`")
    request_file = site.run / f"{secrets.token_hex(4)}.request"
    answer_file = request_file.with_suffix(".answer")
    answer_file.touch()
    try:
        files.replace(request_file, msgspec.json.encode(request), sync=False)
        yield from _follow(site, answer_file)
    finally:
        request_file.unlink(missing_ok=True)
        answer_file.unlink(missing_ok=True)


def _follow(site: Site, answer_file: Path) -> Iterator[str]:
    with answer_file.open() as answer:
        while True:
            # Asked first, so that all that it wrote before it ended is read.
            is_alive = supervisor(site) is not None
            for line in iter(answer.readline, ""):
                word, _, text = line.strip().partition(" ")
                if word == "failed":
                    raise VsmgwError(text)
                if word == "done":
                    return
                yield text
            if not is_alive:
                raise VsmgwError("the supervisor has ended")
            if not answer_file.exists():
                raise VsmgwError("the supervisor could not write its answer: see `vsmgw status`")
            time.sleep(_ANSWER_POLL_S)


def take_request(site: Site) -> tuple[Request, Path] | None:
    """A waiting request, if there is one, and the file for its answer."""
    for path in site.run.glob("*.request"):
        with suppress(FileNotFoundError):
            data = path.read_bytes()
            path.unlink()
            answer_file = path.with_suffix(".answer")
            try:
                return msgspec.json.decode(data, type=Request), answer_file
            except msgspec.DecodeError as error:
                tell(answer_file, "failed", f"the supervisor cannot read the request: {error}")
    return None


def tell(answer_file: Path, word: Literal["note", "done", "failed"], text: str = "") -> None:
    """Append a line to an answer, unless the command has stopped waiting for it.

    If the last line cannot be written, the file is removed, so that the command does not wait on.
    """
    if not answer_file.exists():
        return
    one_line = " ".join(text.split())
    try:
        with answer_file.open("a") as answer:
            answer.write(f"{word} {one_line}\n")
    except OSError:
        if word != "note":
            answer_file.unlink(missing_ok=True)
