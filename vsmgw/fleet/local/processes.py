"""Runs services as detached processes.

Each inherits a lock on its pid file. So it lives exactly as long as the file is locked, and a
pid that was used again is never signalled.
"""

import fcntl
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from vsmgw import files
from vsmgw.fleet import STOP_TIMEOUT_S, Progress
from vsmgw.fleet.local import log_files, open_ports, strays
from vsmgw.fleet.local.runtime import AdditionsOf, Runtime, arguments
from vsmgw.site import Site, store
from vsmgw.site.config import LOOPBACK
from vsmgw.site.registry import service_name_of

_END_POLL_S = 0.005


class Process:
    """A detached process, known by its pid file. It need not be a child of this one."""

    def __init__(self, pid_file: Path, pid: int | None = None) -> None:
        """`pid` is for a process that holds the file's lock, though the file may not name it."""
        # The open file follows a rename, and stays this process's when a new one replaces it.
        self._file = pid_file.open("rb", buffering=0)
        # A power loss may have left anything in it.
        written = self._file.read().strip()
        self.pid = pid or (int(written) if written.isdigit() else 0)

    def __del__(self) -> None:
        with suppress(AttributeError):
            self._file.close()

    @property
    def label(self) -> str:
        return f"pid {self.pid}"

    def alive(self) -> bool:
        try:
            fcntl.flock(self._file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        fcntl.flock(self._file, fcntl.LOCK_UN)
        return False

    def send(self, signal_number: int) -> None:
        if self.pid > 0 and self.alive():
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal_number)

    def stop(self, timeout_s: float = STOP_TIMEOUT_S) -> None:
        self.send(signal.SIGTERM)
        # A stopped process handles no signal until it continues.
        self.send(signal.SIGCONT)
        kill_at = time.monotonic() + timeout_s
        give_up_at = kill_at + STOP_TIMEOUT_S
        while self.alive() and time.monotonic() < give_up_at:
            if time.monotonic() >= kill_at:
                self.send(signal.SIGKILL)
            time.sleep(_END_POLL_S)


def find(pid_file: Path) -> Process | None:
    try:
        return Process(pid_file)
    except FileNotFoundError:
        return None


def spawn(
    pid_file: Path,
    log: Path,
    command: Sequence[str],
    environment: Mapping[str, str],
    program: Path | None = None,
) -> Process:
    """Run a command of `vsmgw` in a session of its own, so that it outlives this process."""
    if password_file := os.environ.get(store.PASSWORD_FILE_VARIABLE):
        # The child starts in another folder.
        absolute = str(Path(password_file).absolute())
        environment = {store.PASSWORD_FILE_VARIABLE: absolute, **environment}
    vsmgw = [sys.executable, "-P", "-m", "vsmgw"] if program is None else [str(program)]
    draft = pid_file.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with files.lock(draft) as lock, log_files.open_to_append(log) as output:
        child = subprocess.Popen(
            [*vsmgw, *command],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            cwd="/",
            env={**os.environ, **environment},
            pass_fds=[lock.fileno()],
            start_new_session=True,
        )
        try:
            lock.write(b"%d" % child.pid)
            draft.replace(pid_file)
        except BaseException:
            # Nothing may run that has no pid file.
            child.kill()
            child.wait()
            raise
    threading.Thread(target=child.wait, name="reaper", daemon=True).start()
    return Process(pid_file)


class ProcessRuntime(Runtime):
    """Runs each service as a process, with a pid file and a log in the site's run folder."""

    kind = "process"
    image = None
    network_prefix = None
    opens_privileged_ports = False
    is_started_by_others = False

    def __init__(self, site: Site, additions: AdditionsOf) -> None:
        self._site = site
        self._additions = additions
        self._pid_folder = site.run / "pids"

    def _pid_file(self, service_name: str, *, standby: bool = False) -> Path:
        name = f"{service_name}-next" if standby else service_name
        return self._pid_folder / f"{name}.pid"

    def _spawn(self, identity: str, *, standby: bool) -> Process:
        service_name = service_name_of(identity)
        self._pid_folder.mkdir(parents=True, exist_ok=True)
        additions = self._additions(service_name)
        return spawn(
            self._pid_file(service_name, standby=standby),
            log_files.path_of(self._site, service_name),
            arguments(self._site.root, identity, standby=standby),
            additions.environment,
            additions.program,
        )

    def prepare(self, progress: Progress) -> None:
        """Processes need nothing."""

    def find(self, service_name: str) -> Process | None:
        return self._find(self._pid_file(service_name))

    def _find(self, pid_file: Path) -> Process | None:
        named = find(pid_file)
        if named and named.alive():
            return named
        for stray in strays.find_all(self._site.root, self._pid_folder):
            if stray.name == pid_file.stem:
                with suppress(FileNotFoundError, ProcessLookupError):
                    return Process(stray.handle, stray.pid)
        return named

    def difference(self, service_name: str) -> str | None:
        return None

    def held_ports(self, service_name: str) -> set[str] | None:
        process = self.find(service_name)
        return open_ports.of_process(process.pid) if process and process.alive() else set()

    def start(self, identity: str, *, fresh: bool = False, image: str | None = None) -> Process:
        process = self.find(service_name_of(identity))
        if process and process.alive():
            return process
        return self._spawn(identity, standby=False)

    def start_standby(self, identity: str, image: str | None = None) -> Process:
        self.discard_standby(service_name_of(identity))
        return self._spawn(identity, standby=True)

    def promote(self, service_name: str) -> None:
        self._pid_file(service_name, standby=True).replace(self._pid_file(service_name))

    def _remove(self, pid_file: Path) -> None:
        if process := self._find(pid_file):
            process.stop()
            pid_file.unlink(missing_ok=True)

    def discard_standby(self, service_name: str) -> None:
        self._remove(self._pid_file(service_name, standby=True))

    def remove(self, service_name: str) -> None:
        self.discard_standby(service_name)
        self._remove(self._pid_file(service_name))

    def remove_all(self) -> None:
        names = {pid_file.stem for pid_file in self._pid_folder.glob("*.pid")}
        names |= {stray.name for stray in strays.find_all(self._site.root, self._pid_folder)}
        for name in names:
            self._remove(self._pid_file(name))

    def logs(self, service_name: str, tail: int | None, *, follow: bool = False) -> Iterator[bytes]:
        return log_files.lines(log_files.path_of(self._site, service_name), tail, follow=follow)

    def direct_hosts(self, service_name: str) -> tuple[str | None, str]:
        return None, LOOPBACK
