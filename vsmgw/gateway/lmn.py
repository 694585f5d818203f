"""The LMN listener: MQTT over mutual TLS, where an ack follows the commit."""

import asyncio
import math
import selectors
import socket
import ssl
import time
from collections import OrderedDict, deque
from collections.abc import Sequence

from vsmgw.gateway.committer import Committer
from vsmgw.gateway.connection import Connection
from vsmgw.gateway.handshakes import HANDSHAKE_TIMEOUT_S, Handshakes
from vsmgw.gateway.intake import Intake, Sender
from vsmgw.gateway.stats import Stats
from vsmgw.mqtt.packets import Reason
from vsmgw.mqtt.session import Close, Connect, Event, Publish, Reply
from vsmgw.pki.tls import peer_of, server_context
from vsmgw.service import logs
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.registry import Registry

MAX_CONNECTIONS_PER_METER = 64
# What a message costs in memory while it waits, besides its payload.
_MESSAGE_BYTES = 200
# How long one turn reads before commits, acks and other listeners get theirs.
_SLICE_S = 0.002
_SWEEP_S = 1.0
_EXPIRY_CHECK_SWEEPS = 30


class Lmn:
    def __init__(
        self,
        view: SiteView,
        intake: Intake,
        committer: Committer,
        stats: Stats,
        max_connections: int,
    ) -> None:
        self._view, self._intake, self._committer, self._stats = view, intake, committer, stats
        self._loop = asyncio.get_running_loop()
        # A selector of its own saves the event loop's overhead on each message.
        self._selector = selectors.DefaultSelector()
        self._ready: deque[Connection] = deque()
        self._on_hold: OrderedDict[Connection, None] = OrderedDict()
        self._all: set[Connection] = set()
        self._by_identity: dict[tuple[str, str], list[Connection]] = {}
        self._turn: asyncio.Handle | None = None
        self._reading = False
        context = server_context(view.site.ca_cert, view.site.identity(view.service))
        self._handshakes = Handshakes(
            view.renewing(context),
            lambda: max_connections - len(self._all),
            self._arrived,
            lambda cause, detail, address: self._note(cause, detail=detail, address=address),
        )
        view.on_change(self._recheck)
        committer.on_room = self._wake

    @property
    def meters_connected(self) -> int:
        return sum(len(group) for (role, _), group in self._by_identity.items() if role == "meter")

    def start(self, listeners: Sequence[socket.socket]) -> None:
        self._reading = True
        self._loop.add_reader(self._selector.fileno(), self._read)
        self._handshakes.listen(listeners)

    def _note(self, cause: str, **fields: object) -> None:
        self._stats.turned_away.by_cause[cause] += 1
        logs.warning("connection refused", cause=cause, **fields)

    def _end(self, connection: Connection, reason: Reason, cause: str, detail: str = "") -> None:
        peer = connection.peer
        self._note(cause, role=peer.role, id=peer.id, **({"detail": detail} if detail else {}))
        connection.close(connection.session.goodbye(reason))

    def _arrived(self, tls: ssl.SSLSocket, _address: str) -> None:
        peer = peer_of(tls.getpeercert())
        self._all.add(Connection(tls, peer, HANDSHAKE_TIMEOUT_S, self._selector, self._left))

    def _left(self, connection: Connection) -> None:
        self._all.discard(connection)
        # Push-back can last for days, in which meters give up and connect again and again.
        self._on_hold.pop(connection, None)
        if connection.client_id is not None:
            identity = connection.peer[:2]
            self._by_identity[identity].remove(connection)
            if not self._by_identity[identity]:
                del self._by_identity[identity]

    def _wake(self) -> None:
        if self._on_hold:
            self._turn = self._turn or self._loop.call_soon(self._next_turn)

    def _next_turn(self) -> None:
        self._turn = None
        if self._reading:
            self._read()

    def _read(self) -> None:
        committer, ready, on_hold = self._committer, self._ready, self._on_hold
        began = time.monotonic()
        end = began + _SLICE_S
        while on_hold and committer.group.size < committer.max_pending_bytes:
            connection, _ = on_hold.popitem(last=False)
            if events := connection.held:
                connection.hold(None)
                self._handle(connection, events)
            if time.monotonic() > end:
                self._wake()
                break
        if not ready:
            ready.extend([key.data for key, _ in self._selector.select(0)])
        while ready:
            connection = ready.popleft()
            if not connection.held and (events := connection.on_ready()):
                connection.heard = began
                self._handle(connection, events)
            elif connection.held:
                connection.send(b"")
            if time.monotonic() > end:
                break
        committer.submit(began)

    def _handle(self, connection: Connection, events: list[Event]) -> None:
        try:
            self._dispatch(connection, events)
        except Exception:
            # A fault of ours. The meter gets no ack and resends; the event loop logs the error.
            connection.close()
            self._committer.submit(time.monotonic())
            raise

    def _dispatch(self, connection: Connection, events: list[Event]) -> None:
        group, limit = self._committer.group, self._committer.max_pending_bytes
        take, commit = self._intake.take, group.commit
        replies = []
        for place, event in enumerate(events):
            if type(event) is Publish and group.size < limit:
                group.size += len(event.payload) + _MESSAGE_BYTES
                if (sender := connection.sender) is None:
                    replies.append(event.ack)
                elif (reason := take(sender, event, commit)) is None:
                    replies.append(event.ack)
                    group.messages += 1
                else:
                    replies.append(connection.session.refusal(event.ack, reason))
            elif isinstance(event, Connect):
                self._connect(connection, event)
            elif isinstance(event, Close):
                if event.reason == Reason.SUCCESS:
                    connection.close()
                else:
                    self._end(connection, event.reason, "protocol", event.detail)
            elif isinstance(event, Reply) and not event.in_turn:
                connection.send(event.data)
            elif isinstance(event, Reply) and group.size < limit:
                group.size += _MESSAGE_BYTES
                replies.append(event.data)
            else:
                connection.hold(events[place:])
                self._on_hold[connection] = None
                break
            if connection.closed:
                break
        if replies:
            group.replies[connection] = group.replies.get(connection, b"") + b"".join(replies)

    def _objection(self, connection: Connection, registry: Registry) -> str | None:
        peer, host = connection.peer, self._view.service
        # The supervisor probes with the host's own certificate. What it sends is only answered.
        if (peer.role, peer.id) == ("host", host):
            return registry.objection(peer, "host", time.time())
        if objection := registry.objection(peer, "meter", time.time()):
            return objection
        gateway = registry.gateways[registry.meters[peer.id].gateway]
        return None if gateway.host == host else "other_host"

    def _connect(self, connection: Connection, request: Connect) -> None:
        registry, peer = self._view.refresh(), connection.peer
        if objection := self._objection(connection, registry):
            self._end(connection, Reason.NOT_AUTHORIZED, objection)
            return
        # Client ids count per identity, so no meter can evict another.
        for other in list(self._by_identity.get(peer[:2], ())):
            if request.client_id and other.client_id == request.client_id:
                other.close(other.session.goodbye(Reason.TAKEN_OVER))
        others = self._by_identity.setdefault(peer[:2], [])
        if len(others) >= MAX_CONNECTIONS_PER_METER:
            self._end(others[0], Reason.QUOTA_EXCEEDED, "too_many", "its oldest connection ends")
        others.append(connection)
        connection.client_id = request.client_id
        connection.patience_s = 1.5 * request.keep_alive_s or math.inf
        if peer.role == "meter":
            connection.sender = Sender(peer.id, registry.meters[peer.id].gateway)
        connection.send(connection.session.welcome(b"vsmgw-%x" % id(connection)))

    def _recheck(self, registry: Registry, ended_before_s: float = math.inf) -> None:
        for connection in [each for each in self._all if each.peer.expires_s < ended_before_s]:
            if connection.client_id is not None and (why := self._objection(connection, registry)):
                self._end(connection, Reason.NOT_AUTHORIZED, why)

    async def sweep(self) -> None:
        """Ends connections that have gone silent, or whose certificate has run out."""
        while True:
            for _ in range(_EXPIRY_CHECK_SWEEPS):
                before = time.monotonic()
                await asyncio.sleep(_SWEEP_S)
                # If this process was stalled, the silence is its own.
                if (now := time.monotonic()) - before > 2 * _SWEEP_S:
                    continue
                self._handshakes.sweep(now)
                for late in [c for c in self._all if now - c.heard > c.patience_s and not c.held]:
                    self._end(late, Reason.KEEP_ALIVE_TIMEOUT, "timeout")
            self._recheck(self._view.registry, time.time())

    def stop_reading(self) -> None:
        if self._reading:
            self._reading = False
            self._handshakes.close()
            self._loop.remove_reader(self._selector.fileno())

    def close(self) -> None:
        self.stop_reading()
        for connection in list(self._all):
            connection.close(connection.session.goodbye(Reason.SHUTTING_DOWN))
        self._selector.close()
