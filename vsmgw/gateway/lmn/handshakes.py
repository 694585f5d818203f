"""Accepts connections, and does their TLS handshakes a few at a time.

A handshake costs as much as a hundred readings. When a town reconnects, each turn of the event
loop spends only a slice on them, and finishes those in progress before it begins new ones.

    accepted ─▶ silent ─▶ new ─▶ begun ◀─▶ continuing ─▶ done

In `silent` and `begun` we wait for the peer. In `new` and `continuing` the peer waits for us.
"""

import asyncio
import socket
import ssl
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from vsmgw.pki import client_hello
from vsmgw.service import heap
from vsmgw.service.clock import Clock

HANDSHAKE_TIMEOUT_S = 10.0
# Each holds about 60 KiB. Past this many, new ones wait, and those that stall make way.
MAX_IN_PROGRESS = 1000
_STALLED_S = 3.0
_FULL_RETRY_S = 0.005
_SLICE_S = 0.003
_ACCEPTS_AT_ONCE = 64
_DISCARDED_BYTES = 1 << 14
_HELLO_BYTES = 4096
# Once this many at a time have ended, their buffers are worth giving back to the system.
_STORM_HANDSHAKES = 50


class _Newcomer:
    """A connection whose handshake is not done."""

    __slots__ = ("address", "fd", "since", "socket")

    def __init__(self, connection: socket.socket, address: str, now: float) -> None:
        self.socket = connection
        self.fd = connection.fileno()
        self.address = address
        # When it was accepted, and later when its handshake began.
        self.since = now


class Handshakes:
    """Turns what arrives at some listening sockets into TLS sockets."""

    def __init__(
        self,
        listeners: Sequence[socket.socket],
        context: ssl.SSLContext,
        room: Callable[[], int],
        on_done: Callable[[ssl.SSLSocket, str], None],
        on_failure: Callable[[str, str, str], None],
        clock: Clock,
        x25519_context: ssl.SSLContext | None = None,
    ) -> None:
        """`room` is how many more connections fit. A failure has a cause, detail and address.

        `x25519_context` is for the clients that it suits.
        """
        self._listeners = listeners
        self._context = context
        self._x25519_context = x25519_context
        self._room = room
        self._on_done = on_done
        self._on_failure = on_failure
        self._clock = clock
        self._loop = asyncio.get_running_loop()
        # All four oldest first.
        self._silent: dict[_Newcomer, None] = {}
        self._begun: dict[_Newcomer, None] = {}
        self._new: deque[_Newcomer] = deque()
        self._continuing: deque[_Newcomer] = deque()
        self._next_turn: asyncio.Handle | None = None
        self._had_storm = False

    def __len__(self) -> int:
        return len(self._silent) + len(self._begun) + len(self._new) + len(self._continuing)

    def _in_progress(self) -> int:
        return len(self._begun) + len(self._continuing)

    def listen(self) -> None:
        for listener in self._listeners:
            self._loop.add_reader(listener, self._accept, listener)

    def _accept(self, listener: socket.socket) -> None:
        for _ in range(_ACCEPTS_AT_ONCE):
            try:
                connection, (host, *_) = listener.accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError as error:
                # Out of descriptors or memory. The next sweep listens again.
                self._loop.remove_reader(listener)
                self._on_failure("overloaded", str(error), "")
                return
            connection.setblocking(False)
            newcomer = _Newcomer(connection, host, self._clock.monotonic())
            self._silent[newcomer] = None
            self._loop.add_reader(newcomer.fd, self._on_ready, newcomer)
            if len(self) > self._room():
                self._make_room(newcomer)

    def _make_room(self, newest: _Newcomer) -> None:
        """Ends the oldest that keeps us waiting. If there is no other, that is the newest."""
        others = self._silent if len(self._silent) > 1 else self._begun
        oldest = next(iter(others), newest)
        self._fail(oldest, "overloaded", "the limit of open files is reached")

    def _stop_waiting_for(self, newcomer: _Newcomer) -> None:
        if not self._loop.remove_reader(newcomer.fd):
            self._loop.remove_writer(newcomer.fd)
        self._silent.pop(newcomer, None)
        self._begun.pop(newcomer, None)

    def _on_ready(self, newcomer: _Newcomer) -> None:
        queue = self._continuing if newcomer in self._begun else self._new
        queue.append(newcomer)
        self._stop_waiting_for(newcomer)
        if self._next_turn is None:
            self._next_turn = self._loop.call_soon(self._take_turn)

    def _take_turn(self) -> None:
        self._next_turn = None
        if self._in_progress() >= _STORM_HANDSHAKES:
            self._had_storm = True
        until = self._clock.monotonic() + _SLICE_S
        while self._continuing or self._new:
            now = self._clock.monotonic()
            if now > until:
                self._next_turn = self._loop.call_soon(self._take_turn)
                return
            if not self._continuing and len(self._begun) >= MAX_IN_PROGRESS:
                oldest = next(iter(self._begun))
                if now - oldest.since < _STALLED_S:
                    self._next_turn = self._loop.call_later(_FULL_RETRY_S, self._take_turn)
                    return
                self._fail(oldest, "overloaded", "too many handshakes at once")
            queue = self._continuing or self._new
            self._step(queue.popleft())

    def _step(self, newcomer: _Newcomer) -> None:
        try:
            if not isinstance(newcomer.socket, ssl.SSLSocket):
                # Time spent in our queue is not the peer's fault.
                newcomer.since = self._clock.monotonic()
                newcomer.socket = self._context_for(newcomer.socket).wrap_socket(
                    newcomer.socket, server_side=True, do_handshake_on_connect=False
                )
            newcomer.socket.do_handshake()
        except ssl.SSLWantReadError:
            self._begun[newcomer] = None
            self._loop.add_reader(newcomer.fd, self._on_ready, newcomer)
        except ssl.SSLWantWriteError:
            self._begun[newcomer] = None
            self._loop.add_writer(newcomer.fd, self._on_ready, newcomer)
        except OSError as error:
            detail = getattr(error, "verify_message", None) or getattr(error, "reason", None)
            self._fail(newcomer, "tls", str(detail or error).lower().replace("_", " "))
        else:
            self._on_done(newcomer.socket, newcomer.address)

    def _context_for(self, connection: socket.socket) -> ssl.SSLContext:
        if self._x25519_context is None:
            return self._context
        with suppress(BlockingIOError):
            if client_hello.suits_x25519(connection.recv(_HELLO_BYTES, socket.MSG_PEEK)):
                return self._x25519_context
        return self._context

    def _fail(self, newcomer: _Newcomer, cause: str, detail: str) -> None:
        self._stop_waiting_for(newcomer)
        # Unread bytes would turn the close into a reset, which can swallow the TLS alert.
        with suppress(OSError):
            socket.socket.recv(newcomer.socket, _DISCARDED_BYTES)
        newcomer.socket.close()
        self._on_failure(cause, detail, newcomer.address)

    def sweep(self, now: float) -> None:
        for newcomer in (*self._silent, *self._begun):
            if now - newcomer.since > HANDSHAKE_TIMEOUT_S:
                self._fail(newcomer, "timeout", f"no handshake within {HANDSHAKE_TIMEOUT_S:g} s")
        self.listen()
        if self._had_storm and self._in_progress() < _STORM_HANDSHAKES and not self._new:
            self._had_storm = False
            self._loop.run_in_executor(None, heap.trim)

    def close(self) -> None:
        for listener in self._listeners:
            self._loop.remove_reader(listener)
        self._listeners = ()
        for newcomer in (*self._silent, *self._begun, *self._new, *self._continuing):
            self._stop_waiting_for(newcomer)
            newcomer.socket.close()
        self._new.clear()
        self._continuing.clear()
