"""Where bytes come from: a serial port, a TCP connection, or a pipe or file."""

import os
import re
import select
import socket
import stat
from abc import ABC, abstractmethod
from pathlib import Path
from typing import NamedTuple, Self
from urllib.parse import urlsplit

from vsmgw.errors import InputError

CHUNK_BYTES = 4096
_CONNECT_TIMEOUT_S = 5
# TCP notices a peer that has lost power after 20 + 3 * 5 seconds.
_KEEP_ALIVE = {"TCP_KEEPIDLE": 20, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}
# A server can also hang while its TCP still answers.
_MAX_SILENCE_S = 60


class BreakError(Exception):
    """The source is away, and may come back. The message, if any, says what to check."""


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Raises ValueError unless the text is HOST:PORT."""
        url = urlsplit(f"//{text}")
        if not url.hostname or not url.port or url.netloc != text or "@" in text:
            raise ValueError(text)
        # The resolver would refuse an empty or overlong label with a UnicodeError.
        url.hostname.encode("idna")
        return cls(url.hostname, url.port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Source(ABC):
    """A stream of bytes that can break off and be opened again."""

    # Whether its bytes wait while the reader does. If not, they are gone unless they are read.
    can_wait = False
    # Whether its frames may come as the meter sends them.
    is_live = True
    # What to check when nothing comes, and when what comes is no frame.
    silence_advice: str
    noise_advice: str

    def __init__(self, name: str) -> None:
        self.name = name

    @abstractmethod
    def open(self) -> None:
        """Raises BreakError."""

    @abstractmethod
    def read(self, timeout_s: float) -> bytes:
        """Empty after that much silence. Raises BreakError, or EOFError if no more will come."""

    @abstractmethod
    def close(self) -> None:
        """Also if it is not open."""

    def describe(self) -> str:
        return self.name


class Duplex(Source):
    """A source that leads to the meter itself, so that the meter can be asked."""

    @abstractmethod
    def write(self, data: bytes) -> None:
        """Returns when the bytes have left. Raises BreakError."""


class Pipe(Source):
    """Standard input, a named pipe or a file."""

    can_wait = True
    silence_advice = "Check the program that writes to it"
    noise_advice = "`vsmgw decode` says more about a capture"

    def __init__(self, path: str) -> None:
        super().__init__("standard input" if path == "-" else path)
        try:
            # Without O_NONBLOCK, opening a named pipe would wait for its writer.
            flags = os.O_RDONLY | os.O_NONBLOCK
            self._descriptor = os.dup(0) if path == "-" else os.open(path, flags)
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror}") from None
        self.is_live = not stat.S_ISREG(os.fstat(self._descriptor).st_mode)

    def open(self) -> None:
        """It is opened once, when it is made."""

    def read(self, timeout_s: float) -> bytes:
        if not is_readable(self._descriptor, timeout_s):
            return b""
        try:
            data = os.read(self._descriptor, CHUNK_BYTES)
        except BlockingIOError:
            return b""
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror}") from None
        if not data:
            raise EOFError
        return data

    def close(self) -> None:
        os.close(self._descriptor)


class TcpPort(Duplex):
    """A serial port on another machine, as ser2net offers it."""

    silence_advice = (
        "Check the device and the speed in the server's settings, and the head or cable there"
    )
    noise_advice = (
        "Check the speed and parity in the server's settings, and that it speaks raw TCP, "
        "not telnet or RFC 2217"
    )

    def __init__(self, address: Address) -> None:
        super().__init__(f"tcp://{address}")
        self._address = address
        self._socket: socket.socket | None = None
        self._silent_s = 0.0

    def open(self) -> None:
        try:
            self._socket = socket.create_connection(self._address, _CONNECT_TIMEOUT_S)
        except OSError as error:
            raise BreakError(
                f"cannot connect to {self.name} ({error.strerror or error}). "
                "Check the address, and that ser2net runs there"
            ) from None
        self._silent_s = 0
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in _KEEP_ALIVE.items():
            if hasattr(socket, option):
                self._socket.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)

    def read(self, timeout_s: float) -> bytes:
        assert self._socket is not None
        if not is_readable(self._socket.fileno(), timeout_s):
            self._silent_s += timeout_s
            if self._silent_s > _MAX_SILENCE_S:
                # Nothing is said, since the meter may just be a slow one.
                raise BreakError
            return b""
        self._silent_s = 0
        try:
            data = self._socket.recv(CHUNK_BYTES)
        except OSError:
            raise self._dropped() from None
        if not data:
            raise self._dropped()
        return data

    def write(self, data: bytes) -> None:
        assert self._socket is not None
        try:
            self._socket.sendall(data)
        except OSError:
            raise self._dropped() from None

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def _dropped(self) -> BreakError:
        return BreakError(
            f"the connection to {self.name} has ended. Check the network, that the server's "
            "port is plugged in, and that no other client uses it"
        )


def is_readable(descriptor: int, timeout_s: float) -> bool:
    readable, _, _ = select.select([descriptor], [], [], timeout_s)
    return bool(readable)


def refuse_mistyped(path: str) -> None:
    """A missing path is awaited only where a port can appear: an adapter's, or a pty's link."""
    if path == "-" or os.path.lexists(path):
        return
    if re.fullmatch(r"[^/]+:[0-9]+", path):
        raise InputError(f"{path}: no such file. For a server, write tcp://{path}")
    if Path(path).is_relative_to("/dev"):
        return
    if not Path(path).is_absolute():
        raise InputError(f"{path}: no such file. To wait for a port, give its absolute path")
    if not Path(path).parent.is_dir():
        raise InputError(f"{path}: there is no folder {Path(path).parent}")


def is_pipe(path: str) -> bool:
    """What is not there yet is taken for a serial port that will be plugged in."""
    if path in ("-", os.devnull):
        return True
    try:
        mode = Path(path).stat().st_mode
    except OSError:
        return False
    if stat.S_ISDIR(mode):
        raise InputError(f"{path} is a folder, not a serial port or a file")
    return not stat.S_ISCHR(mode)
