"""One meter's TLS connection.

It is a bare SSLSocket, since asyncio's TLS transport needs ten times the memory.
"""

import selectors
import ssl
from collections.abc import Callable
from contextlib import suppress

from vsmgw.gateway.lmn.meter_states import Sender
from vsmgw.gateway.lmn.streams import Decoding
from vsmgw.mqtt.packets import Reason
from vsmgw.mqtt.session import Event, Session
from vsmgw.pki.tls import Peer
from vsmgw.service.clock import Clock
from vsmgw.service.token_bucket import TokenBucket

# What can wait with a held connection: an MQTT event, or a long message that is partly decoded.
Work = Event | Decoding

CONNECT_TIMEOUT_S = 10.0
# One TLS record. A read of this size leaves nothing behind that the selector could not see.
_RECORD_BYTES = 16384


class Connection:
    """A socket with its MQTT session, and what the gateway knows of the peer.

    It is not read while it is held or has bytes unsent, which bounds its memory.
    """

    __slots__ = (
        "_clock",
        "_interest",
        "_on_close",
        "_selector",
        "_unsent",
        "client_id",
        "closed",
        "follow_ups",
        "heard_at",
        "held",
        "login_address",
        "max_silence_s",
        "opened_at",
        "password_digest",
        "peer",
        "rate_limit",
        "sender",
        "session",
        "socket",
    )

    def __init__(
        self,
        socket: ssl.SSLSocket,
        peer: Peer,
        selector: selectors.BaseSelector,
        clock: Clock,
        on_close: Callable[["Connection"], None],
    ) -> None:
        self.socket = socket
        self.peer = peer
        self.session = Session()
        self.closed = False
        # While it is held, the events that wait, which may be none. Otherwise None.
        self.held: list[Work] | None = None
        self.opened_at = clock.monotonic()
        self.heard_at = self.opened_at
        # How often in a row it has sent again at once. See `reader`.
        self.follow_ups = 0
        self.max_silence_s = CONNECT_TIMEOUT_S
        # Set when its CONNECT is admitted. A probe gets no sender.
        self.client_id: bytes | None = None
        self.sender: Sender | None = None
        self.rate_limit: TokenBucket | None = None
        # Only on the password listener: where it comes from, and what it logged in with.
        self.login_address: str | None = None
        self.password_digest: bytes | None = None
        self._selector = selector
        self._clock = clock
        self._on_close = on_close
        self._unsent = b""
        self._interest = 0
        self._update_interest()

    @property
    def identity(self) -> tuple[str, str]:
        return self.peer.role, self.peer.id

    @property
    def is_admitted(self) -> bool:
        return self.client_id is not None

    def _update_interest(self) -> None:
        """Tells the selector what to watch for. This is where a hold stops the reading."""
        if self.closed:
            wanted = 0
        elif self._unsent:
            wanted = selectors.EVENT_WRITE
        elif self.held is not None:
            wanted = 0
        else:
            wanted = selectors.EVENT_READ
        if wanted != self._interest:
            if self._interest:
                self._selector.unregister(self.socket)
            if wanted:
                self._selector.register(self.socket, wanted, self)
            self._interest = wanted

    def hold(self, events: list[Work]) -> None:
        self.held = events
        self._update_interest()

    def resume(self) -> list[Work]:
        """Returns the events that waited. The keep-alive starts afresh."""
        events = self.held or []
        self.held = None
        self.heard_at = self._clock.monotonic()
        self._update_interest()
        return events

    def on_ready(self) -> list[Event]:
        """Sends what is unsent, or else reads. Returns the events that are complete."""
        if self._unsent or self.held is not None:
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
            self._update_interest()

    def end(self, reason: Reason) -> None:
        """Closes it, and tells the client why if its version of MQTT has a way to."""
        self.send(self.session.goodbye(reason))
        self.close()

    def close(self) -> None:
        if self.closed:
            return
        # A last try for what is unsent.
        self.send(b"")
        self.closed = True
        self._update_interest()
        # Sends TLS's close_notify, and does not wait for the peer's.
        with suppress(OSError, ValueError):
            self.socket.unwrap()
        self.socket.close()
        self._on_close(self)
