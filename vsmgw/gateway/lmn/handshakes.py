"""Accepts connections, and does their TLS handshakes a few at a time.

A handshake costs as much as a hundred readings. When a town reconnects, each turn of the event
loop spends only a slice on them, and finishes those in progress before it begins new ones.
"""

import asyncio
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

HANDSHAKE_TIMEOUT_S = 10.0
# Each holds about 60 KiB. Past this many, new ones wait, and those that stall make way.
MAX_IN_PROGRESS = 1000
_STALLED_S, _FULL_RETRY_S = 3.0, 0.005
_SLICE_S = 0.003
_ACCEPTS_AT_ONCE = 64


class _Newcomer:
    __slots__ = ("address", "deadline", "fd", "socket")

    def __init__(self, connection: socket.socket, address: str) -> None:
        self.socket, self.fd, self.address = connection, connection.fileno(), address
        self.deadline = 0.0


class Handshakes:
    def __init__(
        self,
        context: ssl.SSLContext,
        room: Callable[[], int],
        on_done: Callable[[ssl.SSLSocket, str], None],
        on_failure: Callable[[str, str, str], None],
    ) -> None:
        """`room` is how many more connections fit. A failure has a cause, detail and address."""
        self._context, self._room = context, room
        self._on_done, self._on_failure = on_done, on_failure
        self._loop = asyncio.get_running_loop()
        self._listeners: Sequence[socket.socket] = ()
        # Those whose peer has the next word, oldest first.
        self._silent: dict[_Newcomer, None] = {}
        self._begun: dict[_Newcomer, None] = {}
        # Those that wait for their turn here.
        self._new: deque[_Newcomer] = deque()
        self._continuing: deque[_Newcomer] = deque()
        self._turn: asyncio.Handle | None = None

    def __len__(self) -> int:
        return len(self._silent) + len(self._begun) + len(self._new) + len(self._continuing)

    def listen(self, listeners: Sequence[socket.socket]) -> None:
        self._listeners = listeners
        for listener in listeners:
            self._loop.add_reader(listener, self._accept, listener)

    def _accept(self, listener: socket.socket) -> None:
        for _ in range(_ACCEPTS_AT_ONCE):
            try:
                connection, address = listener.accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError as error:
                # Out of descriptors or memory. The next sweep listens again.
                self._loop.remove_reader(listener)
                self._on_failure("overloaded", str(error), "")
                return
            connection.setblocking(False)
            newcomer = _Newcomer(connection, address[0])
            self._wait(newcomer, self._silent)
            if len(self) > self._room():
                oldest = next(iter(self._silent if len(self._silent) > 1 else self._begun), None)
                self._fail(oldest or newcomer, "overloaded", "the limit of open files is reached")

    def _wait(self, newcomer: _Newcomer, group: dict[_Newcomer, None], write: bool = False) -> None:
        newcomer.deadline = newcomer.deadline or time.monotonic() + HANDSHAKE_TIMEOUT_S
        group[newcomer] = None
        watch = self._loop.add_writer if write else self._loop.add_reader
        watch(newcomer.fd, self._ready, newcomer)

    def _unwatch(self, newcomer: _Newcomer) -> None:
        if not self._loop.remove_reader(newcomer.fd):
            self._loop.remove_writer(newcomer.fd)
        self._silent.pop(newcomer, None)
        self._begun.pop(newcomer, None)

    def _ready(self, newcomer: _Newcomer) -> None:
        (self._continuing if newcomer in self._begun else self._new).append(newcomer)
        self._unwatch(newcomer)
        self._turn = self._turn or self._loop.call_soon(self._work)

    def _work(self) -> None:
        self._turn = None
        end = time.monotonic() + _SLICE_S
        while self._continuing or self._new:
            if time.monotonic() > end:
                self._turn = self._loop.call_soon(self._work)
                return
            if not self._continuing and len(self._begun) >= MAX_IN_PROGRESS:
                oldest = next(iter(self._begun))
                if oldest.deadline - HANDSHAKE_TIMEOUT_S + _STALLED_S > end:
                    self._turn = self._loop.call_later(_FULL_RETRY_S, self._work)
                    return
                self._fail(oldest, "overloaded", "too many handshakes at once")
            self._step((self._continuing or self._new).popleft())

    def _step(self, newcomer: _Newcomer) -> None:
        try:
            if not isinstance(newcomer.socket, ssl.SSLSocket):
                # Time spent in our queue is not the peer's fault.
                newcomer.deadline = 0
                newcomer.socket = self._context.wrap_socket(
                    newcomer.socket, server_side=True, do_handshake_on_connect=False
                )
            newcomer.socket.do_handshake()
        except ssl.SSLWantReadError:
            self._wait(newcomer, self._begun)
        except ssl.SSLWantWriteError:
            self._wait(newcomer, self._begun, write=True)
        except OSError as error:
            detail = getattr(error, "verify_message", None) or getattr(error, "reason", None)
            self._fail(newcomer, "tls", str(detail or error).lower().replace("_", " "))
        else:
            self._on_done(newcomer.socket, newcomer.address)

    def _fail(self, newcomer: _Newcomer, cause: str, detail: str) -> None:
        self._unwatch(newcomer)
        # Unread bytes would turn the close into a reset, which can swallow the TLS alert.
        with suppress(OSError):
            socket.socket.recv(newcomer.socket, 1 << 14)
        newcomer.socket.close()
        self._on_failure(cause, detail, newcomer.address)

    def sweep(self, now: float) -> None:
        for late in [each for each in (*self._silent, *self._begun) if each.deadline < now]:
            self._fail(late, "timeout", f"no handshake within {HANDSHAKE_TIMEOUT_S:g} s")
        self.listen(self._listeners)

    def close(self) -> None:
        for listener in self._listeners:
            self._loop.remove_reader(listener)
        self._listeners = ()
        for newcomer in (*self._silent, *self._begun, *self._new, *self._continuing):
            self._unwatch(newcomer)
            newcomer.socket.close()
        self._new.clear()
        self._continuing.clear()
