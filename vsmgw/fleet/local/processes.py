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
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from vsmgw import files
from vsmgw.fleet import runtime
from vsmgw.fleet.runtime import STOP_TIMEOUT_S, Kind, Progress
from vsmgw.site import Site, store
from vsmgw.site.registry import service_name_of


class Process:
    def __init__(self, pid_file: Path) -> None:
        # The open file follows a rename, and stays this process's when a new one replaces it.
        self._file = pid_file.open("rb", buffering=0)
        self.pid = int(self._file.read() or 0)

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
        self.send(signal.SIGCONT)
        deadline = time.monotonic() + timeout_s
        while self.alive() and time.monotonic() < deadline + STOP_TIMEOUT_S:
            if time.monotonic() >= deadline:
                self.send(signal.SIGKILL)
            time.sleep(0.005)


def find(pid_file: Path) -> Process | None:
    try:
        return Process(pid_file)
    except FileNotFoundError:
        return None


def spawn(
    pid_file: Path, log: Path, arguments: Sequence[str], environment: Mapping[str, str]
) -> Process:
    runtime.rotate_log(log)
    if named := os.environ.get(store.PASSWORD_FILE_VARIABLE):
        # The child starts in another folder.
        environment = {store.PASSWORD_FILE_VARIABLE: str(Path(named).absolute()), **environment}
    draft = pid_file.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with files.lock(draft) as lock, log.open("ab") as output:
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", "vsmgw", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            cwd="/",
            env={**os.environ, **environment},
            pass_fds=[lock.fileno()],
            start_new_session=True,
        )
        lock.write(b"%d" % child.pid)
        draft.replace(pid_file)
    threading.Thread(target=child.wait, name="reaper", daemon=True).start()
    return Process(pid_file)


def file_lines(path: Path, tail: int | None, *, follow: bool = False) -> Iterator[bytes]:
    if not path.exists():
        return
    with path.open("rb") as file:
        yield from deque(file, tail)
        while follow:
            if path.stat().st_size < file.tell():
                file.seek(0)
            yield from file
            time.sleep(0.2)


class ProcessRuntime:
    def __init__(self, site: Site) -> None:
        self.kind: Kind = "process"
        self.image: str | None = None
        self.additions: Callable[[str], runtime.Additions] = runtime.no_additions
        self._site = site

    def _pid_file(self, service_name: str, *, standby: bool = False) -> Path:
        return self._site.run / "pids" / f"{service_name}{'-next' * standby}.pid"

    def _spawn(self, service: str, *, standby: bool) -> Process:
        service_name = service_name_of(service)
        (pid_file := self._pid_file(service_name, standby=standby)).parent.mkdir(
            parents=True, exist_ok=True
        )
        arguments = runtime.arguments(self._site.root, service, standby=standby)
        log = runtime.log_file(self._site, service_name)
        return spawn(pid_file, log, arguments, self.additions(service_name).environment)

    def prepare(self, progress: Progress) -> None:
        pass

    def find(self, service_name: str) -> Process | None:
        return find(self._pid_file(service_name))

    def start(self, service: str, *, fresh: bool = False) -> Process:
        found = self.find(service_name_of(service))
        return found if found and found.alive() else self._spawn(service, standby=False)

    def start_standby(self, service: str) -> Process:
        self.discard_standby(service_name_of(service))
        return self._spawn(service, standby=True)

    def promote(self, service_name: str) -> None:
        self._pid_file(service_name, standby=True).replace(self._pid_file(service_name))

    def _remove(self, pid_file: Path) -> None:
        if found := find(pid_file):
            found.stop()
            pid_file.unlink(missing_ok=True)

    def discard_standby(self, service_name: str) -> None:
        self._remove(self._pid_file(service_name, standby=True))

    def remove(self, service_name: str) -> None:
        self.discard_standby(service_name)
        self._remove(self._pid_file(service_name))

    def remove_all(self) -> None:
        for pid_file in list((self._site.run / "pids").glob("*.pid")):
            self._remove(pid_file)

    def logs(self, service_name: str, tail: int | None, *, follow: bool = False) -> Iterator[bytes]:
        return file_lines(runtime.log_file(self._site, service_name), tail, follow=follow)

    def direct_hosts(self, service_name: str) -> tuple[str | None, str]:
        return None, "127.0.0.1"
