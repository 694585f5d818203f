"""One relayed connection, on bare sockets: an idle one holds no buffer and no task."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress

# At most this much waits in the balancer for each direction. The sender is not read meanwhile.
CHUNK_BYTES = 16 << 10
# The kernel would otherwise let each buffer of a stalled connection grow to megabytes.
_KERNEL_BUFFER_BYTES = 64 << 10


def tune(end: socket.socket) -> None:
    """Call it before a socket connects. What a listener accepts inherits its socket options."""
    end.setblocking(False)
    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _KERNEL_BUFFER_BYTES)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _KERNEL_BUFFER_BYTES)


class Link:
    """Copies bytes both ways between a client and a replica. Each direction ends by itself.

    A direction waits either for its source to have bytes, or for its target to take the rest of
    them, never for both. So a slow reader holds its sender back.
    """

    __slots__ = ("_client", "_is_quiet", "_loop", "_on_close", "_open_directions", "_replica")

    def __init__(
        self, client: socket.socket, replica: socket.socket, on_close: Callable[["Link"], None]
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._client = client
        self._replica = replica
        self._on_close = on_close
        self._open_directions = 2
        # Nothing has happened since the last sweep.
        self._is_quiet = False
        self._loop.add_reader(client.fileno(), self._read, client, replica)
        self._loop.add_reader(replica.fileno(), self._read, replica, client)

    def _read(self, source: socket.socket, target: socket.socket) -> None:
        try:
            data = source.recv(CHUNK_BYTES)
        except BlockingIOError:
            return
        except OSError:
            self.close()
            return
        if not data:
            self._end_direction(source, target)
        elif unsent := self._send(source, target, data):
            self._loop.remove_reader(source.fileno())
            self._loop.add_writer(target.fileno(), self._write, source, target, unsent)

    def _write(self, source: socket.socket, target: socket.socket, data: bytes) -> None:
        self._loop.remove_writer(target.fileno())
        unsent = self._send(source, target, data)
        if unsent:
            self._loop.add_writer(target.fileno(), self._write, source, target, unsent)
        elif unsent is not None:
            self._loop.add_reader(source.fileno(), self._read, source, target)

    def _send(self, source: socket.socket, target: socket.socket, data: bytes) -> bytes | None:
        """Returns what the target did not take, or None if this direction has ended."""
        self._is_quiet = False
        try:
            sent = target.send(data)
        except BlockingIOError:
            return data
        except OSError:
            # What the target sent before it went may still wait in the other direction.
            self._end_direction(source, target)
            return None
        return data[sent:]

    def _end_direction(self, source: socket.socket, target: socket.socket) -> None:
        self._loop.remove_reader(source.fileno())
        with suppress(OSError):
            target.shutdown(socket.SHUT_WR)
        self._is_quiet = False
        self._open_directions -= 1
        if self._open_directions == 0:
            self.close()

    def sweep(self) -> None:
        """Closes it if one direction has ended, and nothing has moved since the last sweep."""
        if self._open_directions == 1 and self._is_quiet:
            self.close()
        self._is_quiet = True

    def close(self) -> None:
        for end in (self._client, self._replica):
            self._loop.remove_reader(end.fileno())
            self._loop.remove_writer(end.fileno())
            end.close()
        self._on_close(self)
