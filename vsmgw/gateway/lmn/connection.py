"""One meter's TLS connection.

It is a bare SSLSocket, since asyncio's TLS transport needs ten times the memory.
"""

import selectors
import ssl
import time
from collections.abc import Callable
from contextlib import suppress

from vsmgw.gateway.lmn.intake import Sender
from vsmgw.gateway.lmn.streams import Decoding
from vsmgw.mqtt.session import Event, Session
from vsmgw.pki.tls import Peer
from vsmgw.service.token_bucket import TokenBucket

# One TLS record. A read of this size leaves nothing behind that the selector could not see.
_RECORD_BYTES = 16384


class Connection:
    """It is not read while it has events on hold or bytes unsent, which bounds its memory."""

    __slots__ = (
        "_interest",
        "_on_close",
        "_selector",
        "_unsent",
        "address",
        "allowance",
        "began",
        "client_id",
        "closed",
        "heard",
        "held",
        "password",
        "patience_s",
        "peer",
        "sender",
        "session",
        "socket",
    )

    def __init__(
        self,
        socket: ssl.SSLSocket,
        peer: Peer,
        patience_s: float,
        selector: selectors.BaseSelector,
        on_close: Callable[["Connection"], None],
    ) -> None:
        self.socket, self.peer, self.session = socket, peer, Session()
        self.sender: Sender | None = None
        self.allowance: TokenBucket | None = None
        # Only on the password listener: where it comes from, and the digest it logged in with.
        self.address: str | None = None
        self.password: bytes | None = None
        # None until its CONNECT is accepted.
        self.client_id: bytes | None = None
        self.heard, self.patience_s = time.monotonic(), patience_s
        self.began = self.heard
        self.held: list[Event | Decoding] | None = None
        self.closed = False
        self._selector, self._on_close = selector, on_close
        self._unsent, self._interest = b"", 0
        self._watch()

    def _watch(self) -> None:
        wanted = selectors.EVENT_WRITE if self._unsent else selectors.EVENT_READ
        if self.closed or (self.held and not self._unsent):
            wanted = 0
        if wanted != self._interest:
            if self._interest:
                self._selector.unregister(self.socket)
            if wanted:
                self._selector.register(self.socket, wanted, self)
            self._interest = wanted

    def hold(self, events: list[Event | Decoding] | None) -> None:
        self.held, self.heard = events, time.monotonic()
        self._watch()

    def on_ready(self) -> list[Event]:
        if self._unsent:
            self.send(b"")
            return []
        try:
            data = self.socket.read(_RECORD_BYTES)
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return []
        except (OSError, ValueError):
            data = b""
        if not data:
            self.close()
            return []
        return self.session.feed(data)

    def send(self, data: bytes) -> None:
        if self.closed:
            return
        data = self._unsent + data
        try:
            while data:
                data = data[self.socket.write(data) :]
        except (ssl.SSLWantWriteError, ssl.SSLWantReadError):
            pass
        except OSError:
            # The peer is gone, but what it sent before may still wait to be read.
            data = b""
        if data or self._unsent:
            self._unsent = data
            self._watch()

    def close(self, last_words: bytes = b"") -> None:
        if self.closed:
            return
        self.send(last_words)
        self.closed = True
        self._watch()
        # Sends TLS's close_notify, and does not wait for the peer's.
        with suppress(OSError, ValueError):
            self.socket.unwrap()
        self.socket.close()
        self._on_close(self)
