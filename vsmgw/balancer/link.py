"""One relayed connection, on bare sockets: an idle one holds no buffer and no task."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress

# At most this much waits in the door for each direction. The sender is not read meanwhile.
CHUNK_BYTES = 16 << 10
# The kernel would otherwise let each buffer of a stalled connection grow to megabytes.
_KERNEL_BYTES = 64 << 10


def tune(end: socket.socket) -> None:
    """Before it connects. What a listener accepts inherits all but the first."""
    end.setblocking(False)
    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _KERNEL_BYTES)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _KERNEL_BYTES)


class Link:
    """Direction 0 is from the client, and 1 from the replica. Each ends by itself."""

    __slots__ = ("_ends", "_loop", "_on_close", "_open", "_quiet")

    def __init__(
        self, client: socket.socket, replica: socket.socket, on_close: Callable[["Link"], None]
    ) -> None:
        self._loop, self._ends = asyncio.get_running_loop(), (client, replica)
        self._on_close, self._open, self._quiet = on_close, 2, False
        for way in (0, 1):
            self._loop.add_reader(self._ends[way].fileno(), self._read, way)

    def _read(self, way: int) -> None:
        try:
            data = self._ends[way].recv(CHUNK_BYTES)
        except BlockingIOError:
            return
        except OSError:
            self.close()
            return
        if not data:
            self._finish(way)
        elif rest := self._send(way, data):
            self._loop.remove_reader(self._ends[way].fileno())
            self._loop.add_writer(self._ends[1 - way].fileno(), self._write, way, rest)

    def _write(self, way: int, data: bytes) -> None:
        target = self._ends[1 - way].fileno()
        self._loop.remove_writer(target)
        if rest := self._send(way, data):
            self._loop.add_writer(target, self._write, way, rest)
        elif rest is not None:
            self._loop.add_reader(self._ends[way].fileno(), self._read, way)

    def _send(self, way: int, data: bytes) -> bytes | None:
        """What is left of it, or None if this direction has ended."""
        self._quiet = False
        try:
            return data[self._ends[1 - way].send(data) :]
        except BlockingIOError:
            return data
        except OSError:
            # The peer's last words may still wait in the other direction.
            self._finish(way)
            return None

    def _finish(self, way: int) -> None:
        self._loop.remove_reader(self._ends[way].fileno())
        with suppress(OSError):
            self._ends[1 - way].shutdown(socket.SHUT_WR)
        self._open, self._quiet = self._open - 1, False
        if not self._open:
            self.close()

    def sweep(self) -> None:
        """Closes it if one direction has ended, and nothing has moved since the last sweep."""
        if self._open == 1 and self._quiet:
            self.close()
        self._quiet = True

    def close(self) -> None:
        for end in self._ends:
            self._loop.remove_reader(end.fileno())
            self._loop.remove_writer(end.fileno())
            end.close()
        self._on_close(self)
