"""The ops listener: /livez, /healthz, /readyz, /status and /metrics.

It is a few lines on asyncio's streams, so that it answers before aiohttp has loaded. Each
request gets an answer, also when the service fails to say how it is.
"""

import asyncio
import os
import resource
import socket
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Protocol

import msgspec

from vsmgw import __version__
from vsmgw.service import logs, metrics
from vsmgw.service.build import running_build

_MAX_HEAD_BYTES = 16 << 10
_TIMEOUT_S = 10
_STATUS_TIMEOUT_S = 8
_MAX_CLIENTS = 64
_TEXT = "text/plain; charset=utf-8"
_NAMED_IN_AN_ALARM = 20

# The status code, the content type and the content.
_Answer = tuple[int, str, bytes]
# Takes a request's method and path.
_Responder = Callable[[bytes, bytes], Awaitable[_Answer]]


def some_names(names: Sequence[str]) -> str:
    """For an alarm that may be about thousands."""
    named = ", ".join(names[:_NAMED_IN_AN_ALARM])
    unnamed = len(names) - _NAMED_IN_AN_ALARM
    return f"{named} and {unnamed} more" if unnamed > 0 else named


class Status(msgspec.Struct, kw_only=True):
    """What /status answers.

    `unhealthy` says why a restart would help, and `unready` why clients should go elsewhere.
    """

    unhealthy: str | None = None
    unready: str | None = None
    alarms: list[str] = []
    figures: dict[str, float | None] = {}
    version: str = __version__
    # A digest of the code that the service started with. 0.1.0 gives none.
    build: str | None = None
    # The site's id, because another site may be using these ports.
    site: str = ""
    # A digest of the settings that the service started with. Older releases give none.
    settings: str | None = None
    # Whether it keeps a load test's readings out of billing. Older releases do not.
    hides_load_tests: bool = False
    # Whether it lets an observer in. Older releases do not.
    takes_observations: bool = False
    # Its node, and how many replicas its service should have. Only Kubernetes tells a replica.
    node: str | None = None
    wanted_replicas: int | None = None

    def note_gap(self, alarm: str) -> None:
        """Some of what a status should tell could not be found out."""
        self.alarms.append(alarm)
        self.figures["status_gap"] = 1


class Observed(Protocol):
    """What a service tells its ops listener."""

    @property
    def site_id(self) -> str: ...

    async def status(self) -> Status: ...

    def instruments(self) -> Iterable[metrics.Instrument]: ...

    def gauges(self, status: Status) -> metrics.Gauges: ...


def _open_descriptors() -> int:
    folder = Path("/proc/self/fd")
    # Since Linux 6.2, its size is their number. Listing a town's takes milliseconds.
    return folder.stat().st_size or len(os.listdir(folder))  # noqa: PTH208


def _process_figures() -> dict[str, float | None]:
    usage = resource.getrusage(resource.RUSAGE_SELF)
    figures: dict[str, float | None] = {
        "clock_s": time.time(),
        "cpu_s": usage.ru_utime + usage.ru_stime,
        "written_bytes": usage.ru_oublock * 512,
        # Only the peak is portable.
        "resident_bytes": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024),
    }
    with suppress(OSError):
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        figures["resident_bytes"] = pages * resource.getpagesize()
        figures["descriptors"] = _open_descriptors()
    return figures


async def _status_of(service: Observed) -> Status:
    """One that cannot be had is unready. It is not unhealthy, as a restart may cure nothing."""
    try:
        async with asyncio.timeout(_STATUS_TIMEOUT_S):
            return await service.status()
    except TimeoutError:
        cause = f"no answer in {_STATUS_TIMEOUT_S} s"
    except Exception as error:  # noqa: BLE001
        cause = str(error) or type(error).__name__
    logs.error("cannot tell the status", detail=cause)
    problem = f"cannot tell the status: {cause}"
    status = Status(unready=problem, site=service.site_id)
    status.note_gap(problem)
    return status


def _gauges_of(service: Observed, status: Status) -> metrics.Gauges:
    has_gap = status.figures.get("status_gap", 0)
    try:
        gauges = service.gauges(status)
    except Exception as error:  # noqa: BLE001
        if not has_gap:
            logs.error("cannot tell the status", detail=repr(error))
        has_gap = 1
        gauges = {}
    return {**gauges, "vsmgw_status_gap": ("1 while some figures cannot be found out", has_gap)}


def _wanted_replicas() -> int | None:
    given = os.environ.get("VSMGW_REPLICAS", "")
    return int(given) if given.isdecimal() else None


async def full_status(service: Observed) -> Status:
    status = await _status_of(service)
    status.build = running_build()
    status.hides_load_tests = True
    status.takes_observations = True
    status.node = os.environ.get("VSMGW_NODE") or None
    status.wanted_replicas = _wanted_replicas()
    status.figures |= _process_figures()
    return status


async def _answer(service: Observed, method: bytes, path: bytes) -> _Answer:
    if path not in (b"/livez", b"/healthz", b"/readyz", b"/status", b"/metrics"):
        return 404, _TEXT, b"try /livez, /healthz, /readyz, /status or /metrics\n"
    if method not in (b"GET", b"HEAD"):
        return 405, _TEXT, b"only GET\n"
    if path == b"/status":
        return 200, "application/json", msgspec.json.encode(await full_status(service))
    status = await _status_of(service)
    if path == b"/metrics":
        page = await asyncio.to_thread(
            metrics.render, service.instruments(), _gauges_of(service, status)
        )
        return 200, "text/plain; version=0.0.4; charset=utf-8", page
    problem = status.unhealthy
    if path == b"/readyz":
        problem = problem or status.unready
    if problem:
        return 503, _TEXT, f"{problem}\n".encode()
    return 200, _TEXT, b"ok\n"


async def _exchange(
    respond: _Responder, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    request_head = await reader.readuntil(b"\r\n\r\n")
    method, target, _ = request_head.split(b" ", 2)
    path, _, _ = target.partition(b"?")
    code, content_type, content = await respond(method, path)
    head = (
        f"HTTP/1.1 {code} {HTTPStatus(code).phrase}\r\n"
        f"Content-Type: {content_type}\r\n"
        f"Content-Length: {len(content)}\r\n"
        "Connection: close\r\n\r\n"
    ).encode()
    writer.write(head if method == b"HEAD" else head + content)
    await writer.drain()


def serve(service: Observed, sockets: Sequence[socket.socket]) -> AbstractAsyncContextManager[None]:
    return _serve(partial(_answer, service), sockets)


def serve_while_starting(
    cause: Callable[[], str], sockets: Sequence[socket.socket]
) -> AbstractAsyncContextManager[None]:
    """For a service that cannot start yet. A restart would not help, so /livez answers 200.

    /healthz does not, or Swarm would stop a working replica in favour of this one.
    """

    async def respond(_method: bytes, path: bytes) -> _Answer:
        if path == b"/livez":
            return 200, _TEXT, b"ok\n"
        return 503, _TEXT, f"{cause()}\n".encode()

    return _serve(respond, sockets)


@asynccontextmanager
async def _serve(respond: _Responder, sockets: Sequence[socket.socket]) -> AsyncIterator[None]:
    clients: dict[asyncio.StreamWriter, None] = {}

    async def handle(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # The oldest goes, so that idle connections cannot keep the supervisor out.
        if len(clients) >= _MAX_CLIENTS:
            oldest = next(iter(clients))
            del clients[oldest]
            oldest.close()
        clients[writer] = None
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                await _exchange(respond, reader, writer)
        except (OSError, EOFError, ValueError, asyncio.LimitOverrunError, asyncio.CancelledError):
            pass
        finally:
            clients.pop(writer, None)
            writer.close()

    servers = [
        await asyncio.start_server(handle, sock=each, limit=_MAX_HEAD_BYTES) for each in sockets
    ]
    try:
        yield
    finally:
        for server in servers:
            server.close()
