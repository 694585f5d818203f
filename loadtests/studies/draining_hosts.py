"""Hundreds of hosts that return from an outage and drain into one concentrator at once.

    python -m loadtests.studies.draining_hosts [--store postgres] [--program OTHER/bin/vsmgw]

The concentrator is a real process. The hosts share this one, each with its own certificate and
connection. As the forwarder does, each sends an empty request, then full signed pages one at a
time, and after a failure backs off and starts with an empty request again.

It makes a throwaway site on loopback in ./out. The exit code is 1 if the concentrator passes
512 MiB, or confirms no page for 5 s.
"""

import argparse
import asyncio
import secrets
import subprocess
import sys
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import AsyncExitStack, ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import aiohttp
import msgspec

from loadtests import interrupts, procfs
from loadtests.ports import free_ports
from loadtests.testbed.postgres import Postgres
from loadtests.workspace import work_folder
from vsmgw.backoff import Backoff
from vsmgw.errors import VsmgwError
from vsmgw.pki import signing
from vsmgw.pki.tls import CONCENTRATOR_NAME, client_context
from vsmgw.protocol import wire
from vsmgw.service import client, lifecycle, listeners
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.setup import Settings, create_site

LIMIT_MIB = 512
LIMIT_GAP_S = 5
PAGE_READINGS = 20_000
# With these eight values, such a page is close to its other limit, of 4 MiB.
_LAYOUT = b",".join(b"1-0:%d.8.%d=Wh" % (way, tariff) for way in (1, 2) for tariff in range(4))
_BODY = _LAYOUT + b"|" + b",".join([b"1234567"] * 8)
_START_US = 1_767_225_600_000_000
_HEADERS = {"Content-Type": wire.CONTENT_TYPE}
_MIB = 1 << 20
_PIECE_BYTES = 64 << 10


@dataclass
class Drain:
    """What the hosts and the machine saw of the concentrator."""

    # When the drain began, when each page was confirmed, and when it ended.
    moments: list[float] = field(default_factory=list)
    pages: Counter[str] = field(default_factory=Counter)
    failures: Counter[str] = field(default_factory=Counter)
    peak_resident_bytes: int = 0
    # What has arrived and is unread, which a container's limit counts too.
    peak_socket_bytes: int = 0

    @property
    def peak_mib(self) -> float:
        return (self.peak_resident_bytes + self.peak_socket_bytes) / _MIB

    @property
    def longest_gap_s(self) -> float:
        return max(later - earlier for earlier, later in pairwise(self.moments))


class _EagerClient(client.Client):
    """Sends each body unasked, as the hosts of release 0.1.0 do."""

    async def post(
        self,
        url: str,
        name: str | None,
        data: bytes,
        headers: Mapping[str, str],
        *,
        ours: bool = True,
    ) -> bytes:
        async def pieces() -> AsyncIterator[bytes]:
            for start in range(0, len(data), _PIECE_BYTES):
                yield data[start : start + _PIECE_BYTES]

        headers = {**headers, "Content-Length": str(len(data))}
        try:
            async with self._session.post(
                url, data=pieces(), headers=headers, server_hostname=name
            ) as response:
                if response.status != 200:
                    raise client.UplinkError(f"{url} answers {response.status}")
                return await response.read()
        except (aiohttp.ClientError, OSError) as error:
            raise client.UplinkError(f"{url}: {type(error).__name__}") from None


class _Host:
    """A host with one gateway and an endless backlog."""

    def __init__(self, site: Site, name: str, gateway: str, meter: str, url: str) -> None:
        self.name = name
        self.tls = client_context(site.ca_cert, site.identity(name))
        self._gateway = gateway
        self._meter = meter
        self._url = url
        self._key = signing.load_private_key(site.signing_key(name, gateway, 0).read_bytes())
        self._journal = secrets.token_hex(16)
        self._cursor = 0
        # It is kept for the next try, since all hosts share one core here.
        self._page = self._request(PAGE_READINGS)

    def _request(self, readings: int) -> bytes:
        places = range(self._cursor, self._cursor + readings)
        signed = [(self._meter, _START_US + place * 1_000_000, _BODY) for place in places]
        signature = signing.sign(self._key, wire.signed_bytes(self._gateway, signed))
        batches = [wire.Batch(self._gateway, 0, signature, signed)] if signed else []
        covered = wire.JournalRange(self._journal, places.start, places.stop, not self._cursor)
        return msgspec.msgpack.encode(wire.Request(batches, covered))

    async def drain(self, session: client.Client, seen: Drain) -> None:
        backoff = Backoff(0.05, 2)
        while True:
            try:
                await session.post(self._url, CONCENTRATOR_NAME, self._request(0), _HEADERS)
                while True:
                    await self._send_page(session, seen)
                    backoff.reset()
            except client.UplinkError as error:
                _, _, cause = str(error).partition(" ")
                seen.failures[cause[:60]] += 1
                await asyncio.sleep(backoff.next_delay_s())

    async def _send_page(self, session: client.Client, seen: Drain) -> None:
        answer = await session.post(self._url, CONCENTRATOR_NAME, self._page, _HEADERS)
        response = msgspec.msgpack.decode(answer, type=wire.Response)
        self._cursor += PAGE_READINGS
        if response.refused or response.position != self._cursor:
            raise VsmgwError(f"{self.name} got a wrong answer: {response}")
        seen.moments.append(time.monotonic())
        seen.pages[self.name] += 1
        self._page = self._request(PAGE_READINGS)


def _unread_bytes(port: int) -> int:
    """What waits in the kernel, in the connections that were accepted on this port."""
    total = 0
    for line in Path("/proc/net/tcp").read_text().splitlines()[1:]:
        _, local, _, _, queues, *_ = line.split()
        if local.endswith(f":{port:04X}"):
            _, _, received = queues.partition(":")
            total += int(received, 16)
    return total


@contextmanager
def _concentrator(site: Site, program: list[str]) -> Iterator[subprocess.Popen[bytes]]:
    log = site.root / "concentrator.log"
    with log.open("wb") as file:
        process = subprocess.Popen([*program, CONCENTRATOR, str(site.root)], stderr=file)
    try:
        while '"ready"' not in log.read_text():
            if process.poll() is not None:
                raise VsmgwError(f"the concentrator did not start: {log.read_text()}")
            time.sleep(0.05)
        yield process
    finally:
        process.kill()
        process.wait()


def make_site(root: Path, hosts: int, store_url: str | None) -> Site:
    settings: Settings = {"network": {"base_port": free_ports(10)}}
    if store_url:
        settings = {**settings, "store": {"url": store_url}}
    return create_site(root, hosts, hosts=hosts, settings=settings)


async def measure(
    site: Site, program: list[str], *, eager: bool, seconds: float, pages: float = float("inf")
) -> Drain:
    """Drains for so many seconds, or until so many pages are confirmed."""
    listeners.raise_descriptor_limit()
    registry = site.registry()
    url = site.concentrator_url(registry) + wire.PATH
    port = site.address(registry, CONCENTRATOR, "wan").port
    hosts = [
        _Host(site, registry.gateways[meter.gateway].host, meter.gateway, name, url)
        for name, meter in registry.meters.items()
    ]
    seen = Drain()
    async with AsyncExitStack() as stack:
        process = stack.enter_context(_concentrator(site, program))
        sessions = [await stack.enter_async_context(client.connect(host.tls)) for host in hosts]
        if eager:
            sessions = [_EagerClient(session._session) for session in sessions]
        began = time.monotonic()
        seen.moments.append(began)
        async with asyncio.TaskGroup() as group:
            tasks = [
                group.create_task(host.drain(session, seen))
                for host, session in zip(hosts, sessions, strict=True)
            ]
            while time.monotonic() - began < seconds and seen.pages.total() < pages:
                await asyncio.sleep(0.25)
                if process.poll() is not None:
                    raise VsmgwError("the concentrator has ended")
                seen.peak_socket_bytes = max(seen.peak_socket_bytes, _unread_bytes(port))
            seen.moments.append(time.monotonic())
            seen.peak_resident_bytes = procfs.peak_resident_bytes(process.pid)
            await lifecycle.cancel(tasks)
    return seen


def _report(seen: Drain, hosts: int) -> None:
    pages = seen.pages.total()
    rate = pages * PAGE_READINGS / (seen.moments[-1] - seen.moments[0])
    print(
        f"peak memory: {seen.peak_mib:.0f} MiB, "
        f"of which {seen.peak_socket_bytes / _MIB:.0f} MiB in sockets"
    )
    print(f"longest gap between confirmations: {seen.longest_gap_s:.2f} s")
    print(f"first confirmation after: {seen.moments[1] - seen.moments[0]:.2f} s")
    print(f"rate: {rate:,.0f} readings a second, in {pages} pages")
    most = max(seen.pages.values(), default=0)
    print(f"hosts served: {len(seen.pages)} of {hosts}, none more than {most} time(s)")
    for cause, number in seen.failures.most_common():
        print(f"requests sent again: {number} after {cause!r}")


def main() -> int:
    parser = argparse.ArgumentParser(description="Many hosts drain into one concentrator.")
    parser.add_argument("--hosts", type=int, default=300)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--store", choices=("sqlite", "postgres"), default="sqlite")
    parser.add_argument("--program", help="another release's vsmgw, to run the concentrator")
    parser.add_argument("--eager", action="store_true", help="send bodies unasked, as 0.1.0 does")
    options = parser.parse_args()
    program = [options.program] if options.program else [sys.executable, "-m", "vsmgw"]
    with ExitStack() as stack:
        store_url = stack.enter_context(Postgres()).url if options.store == "postgres" else None
        work = stack.enter_context(work_folder(Path("out", "draining-hosts")))
        site = make_site(work / "site", options.hosts, store_url)
        seen = interrupts.run(measure(site, program, eager=options.eager, seconds=options.seconds))
    _report(seen, options.hosts)
    return 0 if seen.peak_mib <= LIMIT_MIB and seen.longest_gap_s < LIMIT_GAP_S else 1


if __name__ == "__main__":
    sys.exit(main())
