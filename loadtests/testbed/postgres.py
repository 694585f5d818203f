"""A throwaway PostgreSQL server that syncs its commits, and that can be crashed."""

import os
import pwd
import secrets
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

from loadtests import procfs
from loadtests.ports import free_ports
from loadtests.waiting import block_until
from vsmgw.errors import VsmgwError

USER = "vsmgw"
DATABASE = "postgres"
_PATIENCE_S = 60
# Unlike /tmp, this is never kept in memory, where fsync is free.
_ON_DISK = "/var/tmp"
# A shell that waits on a pipe from this process. If this process is killed, the pipe closes, and
# the shell stops the server ($1) and deletes its disk ($2).
_WATCHDOG = 'read _; kill -QUIT "$1"; sleep 2; rm -rf -- "$2"'


def find_binaries() -> Path | None:
    """The folder of initdb: on PATH, or that of Debian's newest PostgreSQL."""
    if found := shutil.which("initdb"):
        return Path(found).resolve().parent
    debian = [path.parent for path in Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    return max(debian, key=lambda path: float(path.parent.name), default=None)


def _run_as() -> dict[str, Any]:
    """Popen's arguments for the user to run as. PostgreSQL refuses root."""
    if os.geteuid() != 0:
        return {}
    try:
        user = pwd.getpwnam("postgres")
    except KeyError:
        user = pwd.getpwnam("nobody")
    return {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}


def _wait(done: Callable[[], bool], what: str) -> None:
    block_until(done, _PATIENCE_S, f"PostgreSQL did not {what}")


class _PidFile(NamedTuple):
    """The lines of postmaster.pid. A starting server has not written all of them yet."""

    pid: str = ""
    data_folder: str = ""
    started: str = ""
    port: str = ""
    socket_folder: str = ""
    address: str = ""
    shared_memory_key_and_id: str = ""
    status: str = ""


class Postgres:
    """A server that listens on `hosts` for the length of a `with` block.

    Leaving the block destroys the server, its standbys and their disks.
    Its disk is a new folder inside `folder`, or inside /var/tmp if there is none or the server's
    user cannot enter it, as with root's temporary folders.
    """

    def __init__(self, folder: Path | None = None, hosts: Sequence[str] = ("127.0.0.1",)) -> None:
        binaries = find_binaries()
        if binaries is None:
            raise VsmgwError("PostgreSQL's initdb was not found: install the package postgresql")
        self.hosts = tuple(hosts)
        self.port = free_ports(1)
        self.password = secrets.token_hex(16)
        self._binaries = binaries
        self._parent = folder
        self._run_as = _run_as()
        self._disk: Path | None = None
        self._server: subprocess.Popen[bytes] | None = None
        self._watchdog: subprocess.Popen[bytes] | None = None
        self._standbys: list[Postgres] = []

    @property
    def url(self) -> str:
        return f"postgresql://{USER}:{self.password}@{self.hosts[-1]}:{self.port}/{DATABASE}"

    @property
    def folder(self) -> Path:
        """Holds `data` and `server.log`."""
        if self._disk is None:
            parent: Path | str = _ON_DISK
            if self._parent is not None:
                self._parent.mkdir(parents=True, exist_ok=True)
                enter = ["test", "-x", str(self._parent.resolve())]
                if subprocess.run(enter, check=False, **self._run_as).returncode == 0:
                    parent = self._parent.resolve()
            self._disk = Path(tempfile.mkdtemp(prefix="vsmgw-postgres-", dir=parent))
            if self._run_as:
                os.chown(self._disk, self._run_as["user"], self._run_as["group"])
        return self._disk

    @property
    def pid(self) -> int | None:
        """The postmaster's, while it runs."""
        return self._server.pid if self._server and self._server.poll() is None else None

    def cpu_s(self) -> float:
        """Of all its processes since it started, also those that have ended."""
        pid = self.pid
        return 0 if pid is None else procfs.family_cpu_s(pid)

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.destroy()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for standby in self._standbys:
            standby.__exit__()
        self.destroy()

    def start(self) -> None:
        """Returns once it takes connections, so after any recovery."""
        if self.pid is not None:
            return
        data = self.folder / "data"
        log = self.folder / "server.log"
        if not data.exists():
            self._create(data)
        settings = {
            "listen_addresses": ",".join(self.hosts),
            "port": self.port,
            "unix_socket_directories": "",
            # A crash would leave the default kind behind in /dev/shm.
            "dynamic_shared_memory_type": "mmap",
        }
        command = [str(self._binaries / "postgres"), "-D", str(data)]
        command += [f"--{name}={value}" for name, value in settings.items()]
        with log.open("ab") as output:
            # In a session of its own, Ctrl-C leaves it up for those who clear up after a run.
            server = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd="/",
                start_new_session=True,
                **self._run_as,
            )
        self._server = server
        self._watchdog = subprocess.Popen(
            ["sh", "-c", _WATCHDOG, "sh", str(server.pid), str(self.folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

        def ready() -> bool:
            if server.poll() is not None:
                lines = log.read_text(errors="replace").strip().splitlines()
                fatal = [line for line in lines if "FATAL" in line] or lines or ["no output"]
                raise VsmgwError(f"PostgreSQL did not start: {fatal[-1]}")
            pid_file = self._pid_file()
            return pid_file.pid == str(server.pid) and pid_file.status in ("ready", "standby")

        _wait(ready, "start")

    def stop(self) -> None:
        """A fast shutdown: sessions are ended, and a checkpoint is written."""
        if self._server is not None:
            self._server.send_signal(signal.SIGINT)
            _wait(lambda: self.pid is None, "stop")
        self._forget_server()

    def crash(self) -> None:
        """SIGKILL for the postmaster and each of its children."""
        pid = self.pid
        if pid is not None:
            # Its children lead sessions of their own, and it must fork no more meanwhile.
            os.kill(pid, signal.SIGSTOP)
            processes = [*procfs.children(pid), pid]
            for process in processes:
                with suppress(ProcessLookupError):
                    os.kill(process, signal.SIGKILL)
            _wait(lambda: self.pid is None and not any(map(procfs.is_alive, processes)), "die")
        self._forget_server()

    def destroy(self) -> None:
        self.crash()
        if self._disk is not None:
            # Only a shutdown or the next start would free this shared memory.
            _, _, segment_id = self._pid_file().shared_memory_key_and_id.rpartition(" ")
            if segment_id and shutil.which("ipcrm"):
                subprocess.run(["ipcrm", "-m", segment_id], capture_output=True, check=False)
            shutil.rmtree(self._disk, ignore_errors=True)
            self._disk = None

    def standby(self) -> "Postgres":
        """A running standby on another port. From now on, each commit here waits for it."""
        other = Postgres(self._parent, self.hosts)
        other.password = self.password
        self._standbys.append(other)
        copy = ["--write-recovery-conf", "--checkpoint=fast", "-D", str(other.folder / "data")]
        self._run("pg_basebackup", *self._login(), *copy)
        other.start()
        self._wait_for_standbys("*")
        state = "SELECT count(*) FROM pg_stat_replication WHERE sync_state = 'sync'"
        _wait(lambda: self.sql(f"{state} AND state = 'streaming'") == "1", "get a standby in sync")
        return other

    def promote(self) -> None:
        """Make this standby a primary."""
        if self.sql("SELECT pg_promote()") != "t":
            raise VsmgwError("PostgreSQL's standby was not promoted")

    def sql(self, statement: str) -> str:
        """What psql prints for it, without headings."""
        return self._run("psql", *self._login(), "-XAtq", "-d", DATABASE, "-c", statement).strip()

    def _wait_for_standbys(self, names: str) -> None:
        self.sql(f"ALTER SYSTEM SET synchronous_standby_names = '{names}'")
        self.sql("SELECT pg_reload_conf()")

    def _create(self, data: Path) -> None:
        # --no-sync is for initdb's own files alone. The server keeps fsync on.
        options = ["--no-sync", "--auth=scram-sha-256", "--encoding=UTF8", "--locale=C"]
        password = self.folder / "password"
        password.write_text(self.password)
        password.chmod(0o644)
        self._run("initdb", "-D", str(data), "-U", USER, f"--pwfile={password}", *options)
        password.unlink()
        rules = [f"host {what} {USER} all scram-sha-256\n" for what in ("all", "replication")]
        (data / "pg_hba.conf").write_text("".join(rules))
        with (data / "postgresql.conf").open("a") as config:
            config.write("max_connections = 300\n")

    def _login(self) -> list[str]:
        return ["-h", self.hosts[0], "-p", str(self.port), "-U", USER, "--no-password"]

    def _pid_file(self) -> _PidFile:
        try:
            lines = (self.folder / "data" / "postmaster.pid").read_text().splitlines()
        except FileNotFoundError:
            return _PidFile()
        return _PidFile(*(line.strip() for line in lines[: len(_PidFile._fields)]))

    def _forget_server(self) -> None:
        if self._watchdog is not None:
            self._watchdog.kill()
            self._watchdog.communicate()
        self._server = None
        self._watchdog = None

    def _run(self, program: str, *arguments: str) -> str:
        done = subprocess.run(
            [str(self._binaries / program), *arguments],
            capture_output=True,
            text=True,
            cwd="/",
            env={"PATH": os.environ.get("PATH", ""), "PGPASSWORD": self.password},
            check=False,
            **self._run_as,
        )
        if done.returncode:
            complaint, _, _ = done.stderr.strip().partition("\n")
            raise VsmgwError(f"PostgreSQL's {program} failed: {complaint}")
        return str(done.stdout)
