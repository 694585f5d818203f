"""The peers: brokers as processes on loopback, with a site's certificates and one subscriber."""

import asyncio
import json
import os
import re
import resource
import shutil
import sqlite3
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path
from typing import Literal

from loadtests.bench.lab import Usage
from loadtests.ports import free_ports
from vsmgw.errors import VsmgwError
from vsmgw.formats import json_reading
from vsmgw.service.listeners import raise_descriptor_limit
from vsmgw.site import Site
from vsmgw.site.layout import Address
from vsmgw.storage.journal import Entry

Kind = Literal["mosquitto", "plain", "nats"]
TITLES: dict[Kind, str] = {"mosquitto": "Mosquitto", "plain": "plain design", "nats": "NATS"}

_MOSQUITTO = """\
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
_NATS = """\
server_name: peer
listen: "127.0.0.1:{other_port}"
jetstream {{ store_dir: {folder}, sync_interval: always }}
mqtt {{
  listen: "127.0.0.1:{port}"
  tls {{ ca_file: {ca}, cert_file: {identity}, key_file: {identity}, verify: true, timeout: 30 }}
}}
"""
_START_S, _QUIET_S = 20, 2


def find_program(name: str) -> str | None:
    return shutil.which(name, path=os.pathsep.join((os.environ.get("PATH", ""), "/usr/sbin")))


def version_of(kind: Kind) -> str | None:
    """None unless all that this peer needs is installed."""
    program = find_program("nats-server" if kind == "nats" else "mosquitto")
    if program is None or find_program("mosquitto_sub") is None or sys.platform != "linux":
        return None
    flag = "--version" if kind == "nats" else "-h"
    text = subprocess.run([program, flag], capture_output=True, text=True).stdout
    match = re.search(r"(\d+)\.(\d+)\.\d+", text)
    # Older ones cannot sync each message.
    if match is None or (kind == "nats" and (int(match[1]), int(match[2])) < (2, 10)):
        return None
    return match[0]


class Broker:
    def __init__(self, kind: Kind, site: Site, folder: Path) -> None:
        self.kind, self.address = kind, Address("127.0.0.1", free_ports(2))
        self._site, self._folder = site, folder
        self._server: subprocess.Popen[bytes] | None = None
        self._subscriber: subprocess.Popen[bytes] | None = None
        self._output = folder / ("readings.db" if kind == "plain" else "readings.txt")
        self._keep = False

    def _spawn(self, command: Sequence[object], output: Path) -> "subprocess.Popen[bytes]":
        with output.open("ab") as out, (self._folder / "log").open("ab") as log:
            return subprocess.Popen(
                list(map(str, command)), stdout=out, stderr=log, stdin=subprocess.DEVNULL
            )

    async def start(self) -> None:
        raise_descriptor_limit()
        site, nats, port = self._site, self.kind == "nats", self.address.port
        paths = {"ca": site.ca_cert, "identity": site.identity("h1"), "folder": self._folder}
        values = {key: json.dumps(str(path)) if nats else path for key, path in paths.items()}
        config = self._folder / "broker.conf"
        config.write_text(
            (_NATS if nats else _MOSQUITTO).format(port=port, other_port=port + 1, **values)
        )
        program = find_program("nats-server" if nats else "mosquitto")
        self._server = self._spawn([program, "-c", config], self._folder / "log")
        deadline = time.monotonic() + _START_S
        while self._server.poll() is None and time.monotonic() < deadline:
            with suppress(OSError):
                (await asyncio.open_connection(*self.address))[1].close()
                return
            await asyncio.sleep(0.05)
        words = (self._folder / "log").read_text(errors="replace").strip().rpartition("\n")[2]
        raise VsmgwError(f"{TITLES[self.kind]} did not start: {words}")

    async def subscribe(self, *, keep: bool) -> None:
        """At QoS 1 in a lasting session. Unless asked to keep them, mosquitto_sub drops them."""
        self._keep, site = keep, self._site
        cert, key = site.client("headend", "headend")
        if self.kind == "plain":
            script = [sys.executable, "-m", "loadtests.bench.plain_design"]
            command = [*script, self.address.port, site.ca_cert, cert, key, self._output]
        else:
            command = [find_program("mosquitto_sub"), "-h", "localhost", "-p", self.address.port]
            command += ["--cafile", site.ca_cert, "--cert", cert, "--key", key]
            command += ["-t", "meters/#", "-q", "1", "-c", "-i", "store", "-v"]
        to_file = keep and self.kind != "plain"
        self._subscriber = self._spawn(command, self._output if to_file else Path(os.devnull))
        await asyncio.sleep(_QUIET_S)
        if self._subscriber.poll() is not None:
            raise VsmgwError(f"the subscriber of {TITLES[self.kind]} ended as it started")

    def kill(self) -> None:
        """SIGKILL. mosquitto_sub only stands for a consumer, so it is spared."""
        for process in (self._server, self._subscriber if self.kind == "plain" else None):
            if process is not None:
                process.kill()
                process.wait()

    async def restart(self) -> None:
        await self.start()
        if self.kind == "plain":
            await self.subscribe(keep=self._keep)

    def close(self) -> None:
        self.kill()
        if self._subscriber is not None:
            self._subscriber.kill()
            self._subscriber.wait()

    def usage(self) -> Usage:
        total = Usage()
        for process in filter(
            None, (self._server, self._subscriber if self.kind == "plain" else None)
        ):
            folder = Path("/proc", str(process.pid))
            fields = (folder / "stat").read_text().rpartition(")")[2].split()
            total.cpu_s += (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
            total.hosts_bytes += int(fields[21]) * resource.getpagesize()
            with suppress(OSError):
                total.written_bytes += int(
                    (folder / "io").read_text().split("write_bytes:")[1].split()[0]
                )
        return total

    def progress(self) -> int:
        """Rows stored by the plain design, or bytes received by mosquitto_sub."""
        if self.kind != "plain":
            return self._output.stat().st_size
        with closing(sqlite3.connect(self._output)) as db:
            return int(db.execute("SELECT max(rowid) FROM readings").fetchone()[0] or 0)

    async def quiet(self) -> None:
        before = -1
        while before != (before := self.progress()):
            await asyncio.sleep(_QUIET_S)

    def _messages(self) -> Iterator[tuple[str, bytes]]:
        if self.kind == "plain":
            with closing(sqlite3.connect(self._output)) as db:
                yield from db.execute("SELECT meter, payload FROM readings")
        else:
            with self._output.open("rb") as lines:
                for topic, _, payload in (line.partition(b" ") for line in lines):
                    yield topic.split(b"/")[1].decode(), payload

    def received(self) -> Iterator[Entry]:
        meters = self._site.registry().meters
        for meter, payload in self._messages():
            yield meters[meter].gateway, meter, *json_reading.to_body(payload)


@asynccontextmanager
async def running(kind: Kind, site: Site, work: Path) -> AsyncIterator[Broker]:
    (folder := work / "broker").mkdir()
    try:
        with closing(Broker(kind, site, folder)) as broker:
            await broker.start()
            yield broker
    finally:
        shutil.rmtree(folder)
