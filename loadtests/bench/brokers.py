"""The peers: brokers as processes on loopback, with a site's certificates and one subscriber."""

import asyncio
import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path
from typing import NamedTuple

from loadtests import procfs
from loadtests.bench.usage import Usage
from loadtests.ports import free_ports
from vsmgw.errors import VsmgwError
from vsmgw.formats.json import reading as json_reading
from vsmgw.service.listeners import raise_descriptor_limit
from vsmgw.site import Site
from vsmgw.site.layout import Address
from vsmgw.storage.journal import Entry

_MOSQUITTO_CONFIG = """\
listener {port} 127.0.0.1
cafile {ca}
certfile {identity}
keyfile {identity}
require_certificate true
use_identity_as_username true
set_tcp_nodelay true
max_queued_messages 0
persistence true
persistence_location {folder}/
log_type error
user root
"""
_NATS_CONFIG = """\
server_name: peer
listen: "127.0.0.1:{other_port}"
jetstream {{ store_dir: {folder}, sync_interval: always }}
mqtt {{
  listen: "127.0.0.1:{port}"
  tls {{ ca_file: {ca}, cert_file: {identity}, key_file: {identity}, verify: true, timeout: 30 }}
}}
"""
_START_TIMEOUT_S = 20
_QUIET_S = 2
# Mosquitto's queue of new connections holds 100. Beyond it, TCP backs off for minutes.
HANDSHAKES_AT_ONCE = 50


def _find_program(name: str) -> str | None:
    return shutil.which(name, path=os.pathsep.join((os.environ.get("PATH", ""), "/usr/sbin")))


class _Server(NamedTuple):
    """How to run a broker's program."""

    program: str
    version_flag: str
    config: str
    # How a path is written in `config`.
    quote: Callable[[str], str] = str
    oldest_version: tuple[int, int] = (0, 0)


_MOSQUITTO = _Server("mosquitto", "-h", _MOSQUITTO_CONFIG)
# Older ones cannot sync each message.
_NATS = _Server("nats-server", "--version", _NATS_CONFIG, json.dumps, oldest_version=(2, 10))


class _Subscriber(ABC):
    """A program that takes all readings from a broker, at QoS 1 in a lasting session."""

    # If so, it is killed together with the broker, and its cost counts.
    is_under_test: bool

    def __init__(self, folder: Path) -> None:
        self.output = folder / "readings"

    @abstractmethod
    def command(self, port: int, ca: Path, cert: Path, key: Path) -> list[object]: ...

    @abstractmethod
    def stdout(self, *, keep: bool) -> Path: ...

    @abstractmethod
    def progress(self) -> int:
        """A number that rises while readings arrive."""

    @abstractmethod
    def messages(self) -> Iterator[tuple[str, bytes]]:
        """The meter and the payload of each."""


class _MosquittoSub(_Subscriber):
    """Stands for any consumer. It drops the readings unless it is to keep them."""

    is_under_test = False
    # What it prints of each message.
    _printing: Sequence[str] = ("-v",)

    def command(self, port: int, ca: Path, cert: Path, key: Path) -> list[object]:
        address = ["-h", "localhost", "-p", port]
        tls = ["--cafile", ca, "--cert", cert, "--key", key]
        subscription = ["-t", "meters/#", "-q", "1", "-c", "-i", "store", *self._printing]
        return [_find_program("mosquitto_sub"), *address, *tls, *subscription]

    def stdout(self, *, keep: bool) -> Path:
        return self.output if keep else Path(os.devnull)

    def progress(self) -> int:
        return self.output.stat().st_size

    def messages(self) -> Iterator[tuple[str, bytes]]:
        with self.output.open("rb") as lines:
            for line in lines:
                topic, _, payload = line.partition(b" ")
                _, meter, _ = topic.decode().split("/")
                yield meter, payload


class _MosquittoCounter(_MosquittoSub):
    """Prints one byte for each message, so that counting them costs next to nothing."""

    _printing = ("-F", ".", "-N")


class _PlainDesign(_Subscriber):
    """Runs `plain_design.py`, and reads the table that it keeps."""

    is_under_test = True

    def command(self, port: int, ca: Path, cert: Path, key: Path) -> list[object]:
        program = [sys.executable, "-m", "loadtests.bench.plain_design"]
        return [*program, port, ca, cert, key, self.output]

    def stdout(self, *, keep: bool) -> Path:
        return Path(os.devnull)

    def progress(self) -> int:
        """The readings stored."""
        with closing(sqlite3.connect(self.output)) as db:
            (rows,) = db.execute("SELECT max(rowid) FROM readings").fetchone()
        return int(rows or 0)

    def messages(self) -> Iterator[tuple[str, bytes]]:
        with closing(sqlite3.connect(self.output)) as db:
            yield from db.execute("SELECT meter, payload FROM readings")


class Peer(NamedTuple):
    """A broker and a subscriber that vsmgw is compared with. `key` stands in results files."""

    key: str
    title: str
    server: _Server
    subscriber: type[_Subscriber]

    def installed_version(self) -> str | None:
        """None unless all that this peer needs is installed."""
        program = _find_program(self.server.program)
        if program is None or _find_program("mosquitto_sub") is None or sys.platform != "linux":
            return None
        done = subprocess.run([program, self.server.version_flag], capture_output=True, text=True)
        match = re.search(r"(?P<major>\d+)\.(?P<minor>\d+)\.\d+", done.stdout)
        if match is None or (int(match["major"]), int(match["minor"])) < self.server.oldest_version:
            return None
        return match.group()


MOSQUITTO = Peer("mosquitto", "Mosquitto", _MOSQUITTO, _MosquittoSub)
# Its `progress` is the number of messages that the subscriber has received.
COUNTING_MOSQUITTO = MOSQUITTO._replace(subscriber=_MosquittoCounter)
PLAIN_DESIGN = Peer("plain", "plain design", _MOSQUITTO, _PlainDesign)
NATS = Peer("nats", "NATS", _NATS, _MosquittoSub)
PEERS = (MOSQUITTO, PLAIN_DESIGN, NATS)


def _kill(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    process.wait()


class Broker:
    """One peer's processes while they run."""

    def __init__(self, peer: Peer, site: Site, folder: Path) -> None:
        self.address = Address("127.0.0.1", free_ports(2))
        self._peer = peer
        self._site = site
        self._folder = folder
        self._log = folder / "log"
        self._subscriber = peer.subscriber(folder)
        self._keeps_readings = False
        self._under_test: list[subprocess.Popen[bytes]] = []
        self._others: list[subprocess.Popen[bytes]] = []

    def _spawn(self, command: Sequence[object], output: Path) -> "subprocess.Popen[bytes]":
        with output.open("ab") as out, self._log.open("ab") as log:
            return subprocess.Popen(
                list(map(str, command)), stdout=out, stderr=log, stdin=subprocess.DEVNULL
            )

    def _write_config(self) -> Path:
        server = self._peer.server
        text = server.config.format(
            port=self.address.port,
            other_port=self.address.port + 1,
            ca=server.quote(str(self._site.ca_cert)),
            identity=server.quote(str(self._site.identity("h1"))),
            folder=server.quote(str(self._folder)),
        )
        path = self._folder / "broker.conf"
        path.write_text(text)
        return path

    async def start(self) -> None:
        raise_descriptor_limit()
        program = _find_program(self._peer.server.program)
        server = self._spawn([program, "-c", self._write_config()], self._log)
        self._under_test.append(server)
        deadline = time.monotonic() + _START_TIMEOUT_S
        while server.poll() is None and time.monotonic() < deadline:
            with suppress(OSError):
                _, writer = await asyncio.open_connection(*self.address)
                writer.close()
                return
            await asyncio.sleep(0.05)
        _, _, last_line = self._log.read_text(errors="replace").strip().rpartition("\n")
        raise VsmgwError(f"{self._peer.title} did not start: {last_line}")

    async def subscribe(self, *, keep: bool) -> None:
        """With `keep`, `received` can give the readings afterwards."""
        self._keeps_readings = keep
        cert, key = self._site.client("headend", "headend")
        command = self._subscriber.command(self.address.port, self._site.ca_cert, cert, key)
        process = self._spawn(command, self._subscriber.stdout(keep=keep))
        group = self._under_test if self._subscriber.is_under_test else self._others
        group.append(process)
        await asyncio.sleep(_QUIET_S)
        if process.poll() is not None:
            raise VsmgwError(f"the subscriber of {self._peer.title} ended as it started")

    def kill(self) -> None:
        """SIGKILL for what is under test."""
        for process in self._under_test:
            _kill(process)
        self._under_test.clear()

    async def restart(self) -> None:
        await self.start()
        if self._subscriber.is_under_test:
            await self.subscribe(keep=self._keeps_readings)

    def close(self) -> None:
        self.kill()
        for process in self._others:
            _kill(process)

    def usage(self) -> Usage:
        pids = [process.pid for process in self._under_test]
        stats = [stat for stat in map(procfs.stat, pids) if stat]
        return Usage(
            cpu_s=sum(stat.cpu_s for stat in stats),
            written_bytes=sum(map(procfs.written_bytes, pids)),
            hosts_mib=sum(stat.resident_bytes for stat in stats) / 2**20,
        )

    def cpu_s(self) -> tuple[float, float]:
        """The broker's and mosquitto_sub's, by the kernel's precise clocks."""
        (server,) = self._under_test
        (subscriber,) = self._others
        return procfs.family_cpu_s(server.pid), procfs.family_cpu_s(subscriber.pid)

    def progress(self) -> int:
        """Rows stored by the plain design, or bytes printed by mosquitto_sub."""
        return self._subscriber.progress()

    async def wait_until_quiet(self) -> None:
        while True:
            before = self.progress()
            await asyncio.sleep(_QUIET_S)
            if self.progress() == before:
                return

    def received(self) -> Iterator[Entry]:
        meters = self._site.registry().meters
        for meter, payload in self._subscriber.messages():
            time_us, body = json_reading.to_body(payload)
            yield meters[meter].gateway, meter, time_us, body


@asynccontextmanager
async def running(peer: Peer, site: Site, work: Path) -> AsyncIterator[Broker]:
    folder = work / "broker"
    folder.mkdir()
    try:
        with closing(Broker(peer, site, folder)) as broker:
            await broker.start()
            yield broker
    finally:
        shutil.rmtree(folder)
