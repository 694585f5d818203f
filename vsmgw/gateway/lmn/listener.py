"""The LMN listener: MQTT over mutual TLS, where an ack follows the commit."""

import asyncio
import math
import selectors
import socket
import ssl
import time
from collections import OrderedDict, deque
from collections.abc import Sequence

from vsmgw.errors import InputError
from vsmgw.gateway.lmn.admission import Admission
from vsmgw.gateway.lmn.committer import Committer, Group
from vsmgw.gateway.lmn.connection import Connection
from vsmgw.gateway.lmn.handshakes import HANDSHAKE_TIMEOUT_S, MAX_IN_PROGRESS, Handshakes
from vsmgw.gateway.lmn.intake import Intake
from vsmgw.gateway.lmn.streams import Decoding
from vsmgw.gateway.metrics import Stats
from vsmgw.metering.times import now_us
from vsmgw.mqtt.packets import Reason
from vsmgw.mqtt.session import Close, Connect, Event, Publish, Reply
from vsmgw.pki.tls import (
    BSI_SESSION_S,
    is_bsi,
    load_identity,
    password_context,
    peer_of,
    server_context,
)
from vsmgw.service import logs
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.token_bucket import TokenBucket
from vsmgw.site.registry import Registry

MAX_CONNECTIONS_PER_METER = 64
# What a message costs in memory while it waits, besides its payload.
_MESSAGE_BYTES = 200
# How long one turn reads before commits, acks and other listeners get theirs.
_SLICE_S = 0.002
_EVENTS_PER_TURN = 128
# A meter may save up its rate for this long, which leaves room for a backfill. A long message
# counts as several.
_BURST_S, _BYTES_PER_MESSAGE, _MIN_PAUSE_S = 50, 1024, 0.05
# Holds a connection that has no event left.
_PAUSE = Reply(b"")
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
        self._strangers: dict[Connection, None] = {}
        self._by_identity: dict[tuple[str, str], list[Connection]] = {}
        self._turn: asyncio.Handle | None = None
        self._reading = False
        self._admission = Admission(view.service, intake)
        self._allowances: dict[tuple[str, str], TokenBucket] = {}
        self._room = lambda: max_connections - len(self._all)
        self._handshakes: list[Handshakes] = []
        view.on_change(self._recheck)
        # Among replicas, a new connection waits until a commit has fetched its meters' states.
        self._claiming: dict[Connection, Group] = {}
        committer.on_room, committer.on_handover = self._wake, self._handed_over

    @property
    def meters_connected(self) -> int:
        return sum(len(group) for (role, _), group in self._by_identity.items() if role != "host")

    def is_connected(self, meter: str) -> bool:
        return ("meter", meter) in self._by_identity

    def start(
        self, by_certificate: Sequence[socket.socket], by_password: Sequence[socket.socket] = ()
    ) -> None:
        view, site = self._view, self._view.site
        identity, rsa = site.identity(view.service), site.rsa_identity(view.service)
        self._listen(by_certificate, view.renewing(server_context(site.ca_cert, identity)))
        if by_password:
            if not rsa.exists():
                raise InputError(f"{rsa} is missing: run `vsmgw configure SITE --passwords`")
            context = view.renewing(password_context(site.ca_cert, identity, rsa))
            view.on_change(lambda _: load_identity(context, rsa))
            self._listen(by_password, context)
        self._reading = True
        self._loop.add_reader(self._selector.fileno(), self._read)

    def _listen(self, listeners: Sequence[socket.socket], context: ssl.SSLContext) -> None:
        def failed(cause: str, detail: str, address: str) -> None:
            self._note(cause, detail=detail, address=address)

        self._handshakes.append(Handshakes(context, self._room, self._arrived, failed))
        self._handshakes[-1].listen(listeners)

    def _note(self, cause: str, **fields: object) -> None:
        self._stats.turned_away.by_cause[cause] += 1
        logs.warning("connection refused", cause=cause, **fields)

    def _end(self, connection: Connection, reason: Reason, cause: str, detail: str = "") -> None:
        peer = connection.peer
        self._note(cause, role=peer.role, id=peer.id, **({"detail": detail} if detail else {}))
        connection.close(connection.session.goodbye(reason))

    def _arrived(self, tls: ssl.SSLSocket, address: str) -> None:
        peer = peer_of(tls.getpeercert())
        connection = Connection(tls, peer, HANDSHAKE_TIMEOUT_S, self._selector, self._left)
        self._all.add(connection)
        if tls.context.verify_mode == ssl.CERT_NONE:
            # Anyone gets this far here, so only so many may linger.
            connection.address, self._strangers[connection] = address, None
            if len(self._strangers) > MAX_IN_PROGRESS:
                self._end(next(iter(self._strangers)), Reason.QUOTA_EXCEEDED, "overloaded")

    def _left(self, connection: Connection) -> None:
        self._all.discard(connection)
        self._strangers.pop(connection, None)
        # Push-back can last for days, in which meters give up and connect again and again.
        self._on_hold.pop(connection, None)
        self._claiming.pop(connection, None)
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
        clock, self._intake.now_us = time.monotonic, now_us()
        began = clock()
        while on_hold and committer.has_room and clock() < began + _SLICE_S:
            connection, _ = on_hold.popitem(last=False)
            if waiting := connection.held:
                connection.hold(None)
                self._handle(connection, waiting)
        end = clock() + _SLICE_S
        if not ready:
            ready.extend([key.data for key, _ in self._selector.select(0)])
        while ready:
            connection = ready.popleft()
            if connection.held:
                connection.send(b"")
            elif events := connection.on_ready():
                connection.heard = began
                self._handle(connection, events)
            if clock() > end:
                break
        committer.submit(began)
        if committer.has_room:
            self._wake()

    def _handle(self, connection: Connection, events: Sequence[Event | Decoding]) -> None:
        group = self._committer.group
        size = group.size
        try:
            left = self._dispatch(connection, events)
        except Exception:
            # A fault of ours. The meter gets no ack and resends; the event loop logs the error.
            connection.close()
            self._committer.submit(time.monotonic())
            raise
        if connection.closed:
            return
        if connection in self._claiming:
            connection.hold(left or [_PAUSE])
            return
        if events[0] is _PAUSE and not left:
            # Charging for it would start the next pause.
            return
        cost = len(events) - len(left) + (group.size - size) // _BYTES_PER_MESSAGE
        if connection.allowance and (wait_s := connection.allowance.spend(cost)) > 0:
            self._stats.throttled.value += 1
            connection.hold(left or [_PAUSE])
            self._loop.call_later(max(wait_s, _MIN_PAUSE_S), self._resume, connection)
        elif left:
            connection.hold(left)
            self._on_hold[connection] = None

    def _resume(self, connection: Connection) -> None:
        if not connection.closed:
            self._on_hold[connection] = None
            self._wake()

    def _dispatch(
        self, connection: Connection, events: Sequence[Event | Decoding]
    ) -> list[Event | Decoding]:
        """Returns the events that must wait: for room, or so that others get a turn."""
        group, limit = self._committer.group, self._committer.max_pending_bytes
        take, commit = self._intake.take, group.commit
        replies, at_once = [], b""
        left: list[Event | Decoding] = []
        for place, event in enumerate(events):
            full = group.size >= limit
            if type(event) is Publish and not full and place < _EVENTS_PER_TURN:
                group.size += len(event.payload) + _MESSAGE_BYTES
                if (sender := connection.sender) is None:
                    replies.append(event.ack)
                elif (outcome := take(sender, event, commit)) is None:
                    replies.append(event.ack)
                    group.messages += 1
                elif isinstance(outcome, Decoding):
                    left = [outcome, *events[place + 1 :]]
                    break
                else:
                    replies.append(connection.session.refusal(event.ack, outcome))
            elif isinstance(event, Decoding) and not full and event.step() and connection.sender:
                group.size += len(event.message.payload)
                group.messages += 1
                reason, ack = (
                    self._intake.finish(connection.sender, event, commit),
                    event.message.ack,
                )
                replies.append(ack if reason is None else connection.session.refusal(ack, reason))
            elif isinstance(event, Reply) and not event.in_turn:
                at_once += event.data
            elif isinstance(event, Reply) and not full:
                group.size += _MESSAGE_BYTES
                replies.append(event.data)
            elif isinstance(event, Connect | Close):
                connection.send(at_once)
                at_once = b""
                self._open_or_close(connection, event)
                if connection.closed or connection in self._claiming:
                    left = list(events[place + 1 :])
                    break
            else:
                left = list(events[place:])
                break
        if at_once:
            connection.send(at_once)
        if replies:
            group.replies[connection] = group.replies.get(connection, b"") + b"".join(replies)
        return left

    def _open_or_close(self, connection: Connection, event: Connect | Close) -> None:
        if isinstance(event, Connect):
            self._connect(connection, event)
        elif event.reason == Reason.SUCCESS:
            connection.close()
        else:
            self._end(connection, event.reason, "protocol", event.detail)

    def _connect(self, connection: Connection, request: Connect) -> None:
        registry, admission = self._view.refresh(), self._admission
        self._strangers.pop(connection, None)
        if connection.address and (objection := admission.log_in(connection, request, registry)):
            self._end(connection, Reason.BAD_PASSWORD, objection, f"from {connection.address}")
            return
        if objection := admission.objection(connection, registry):
            self._end(connection, Reason.NOT_AUTHORIZED, objection)
            return
        identity = connection.peer[:2]
        # Client ids count per identity, so no meter can evict another.
        for other in list(self._by_identity.get(identity, ())):
            if request.client_id and other.client_id == request.client_id:
                other.close(other.session.goodbye(Reason.TAKEN_OVER))
        others = self._by_identity.setdefault(identity, [])
        if len(others) >= MAX_CONNECTIONS_PER_METER:
            self._end(others[0], Reason.QUOTA_EXCEEDED, "too_many", "its oldest connection ends")
        others.append(connection)
        connection.client_id = request.client_id
        connection.patience_s = 1.5 * request.keep_alive_s or math.inf
        connection.sender = sender = admission.sender(connection.peer, registry)
        if identity not in self._allowances:
            meters = max(len(sender.relayed or ()), 1) if sender else 1
            rate = self._view.site.config.gateway.messages_per_s * meters
            self._allowances[identity] = TokenBucket(rate, rate * _BURST_S)
        connection.allowance = self._allowances[identity]
        connection.send(connection.session.welcome(b"vsmgw-%x" % id(connection)))
        if self._committer.shared and sender and (names := sender.meters()):
            self._claiming[connection] = group = self._committer.group
            group.size += len(names.keys() - group.claims.keys())
            group.claims |= names

    def _handed_over(self, group: Group) -> None:
        """Before the group's acks go out. Fenced meters get none, and so send again."""
        for connection in list(self._all) if (fenced := group.commit.fenced) else ():
            if connection.sender and not fenced.isdisjoint(connection.sender.meters()):
                connection.close(connection.session.goodbye(Reason.TAKEN_OVER))
        self._intake.adopt(group.claimed)
        for connection in [each for each, its in self._claiming.items() if its is group]:
            del self._claiming[connection]
            self._resume(connection)

    def _recheck(self, registry: Registry, ended_before_s: float = math.inf) -> None:
        for connection in [each for each in self._all if each.peer.expires_s < ended_before_s]:
            if connection.client_id is None:
                continue
            if why := self._admission.objection(connection, registry):
                self._end(connection, Reason.NOT_AUTHORIZED, why)
            elif connection.peer.role == "relay":
                connection.sender = self._admission.sender(connection.peer, registry)

    async def sweep(self) -> None:
        """Ends connections that have gone silent, or whose certificate has run out."""
        site = self._view.site
        session_s = site.config.network.session_s or (is_bsi(site.ca_cert) and BSI_SESSION_S)
        limit_s = session_s and max(session_s - 2 * _SWEEP_S, _SWEEP_S)
        while True:
            for _ in range(_EXPIRY_CHECK_SWEEPS):
                before = time.monotonic()
                await asyncio.sleep(_SWEEP_S)
                # If this process was stalled, the silence is its own.
                if (now := time.monotonic()) - before > 2 * _SWEEP_S:
                    continue
                for handshakes in self._handshakes:
                    handshakes.sweep(now)
                for late in [c for c in self._all if now - c.heard > c.patience_s and not c.held]:
                    self._end(late, Reason.KEEP_ALIVE_TIMEOUT, "timeout")
                for old in [c for c in self._all if c.began < now - limit_s] if limit_s else ():
                    old.close(old.session.goodbye(Reason.MAXIMUM_CONNECT_TIME))
            self._recheck(self._view.registry, time.time())

    def stop_reading(self) -> None:
        if self._reading:
            self._reading = False
            self._loop.remove_reader(self._selector.fileno())
        for handshakes in self._handshakes:
            handshakes.close()

    def close(self) -> None:
        self.stop_reading()
        for connection in list(self._all):
            connection.close(connection.session.goodbye(Reason.SHUTTING_DOWN))
        self._selector.close()
