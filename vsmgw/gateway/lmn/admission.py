"""Who may connect to the LMN side, and for whom it then speaks."""

import math

import msgspec

from vsmgw import __version__
from vsmgw.gateway.lmn.committer import Committer
from vsmgw.gateway.lmn.connection import Connection
from vsmgw.gateway.lmn.connections import Connections
from vsmgw.gateway.lmn.holding import Holds
from vsmgw.gateway.lmn.meter_states import MeterStates, Sender
from vsmgw.metering.times import format_time
from vsmgw.mqtt import stamps
from vsmgw.mqtt.packets import Reason
from vsmgw.mqtt.session import Connect
from vsmgw.pki import passwords
from vsmgw.pki.tls import Peer
from vsmgw.protocol.probing import GREETING, PROBE, Greeting
from vsmgw.service.build import running_build
from vsmgw.service.clock import Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.token_bucket import Attempts, TokenBucket
from vsmgw.site.registry import Registry

# A meter may save up its rate for this long, which leaves room for a backfill.
BURST_S = 50
# MQTT gives a client half its keep-alive again before it counts as gone.
_KEEP_ALIVE_FACTOR = 1.5
_NEVER_S = 1 << 62


class Admission:
    """Answers each CONNECT, and ends connections whose right to stay has run out."""

    def __init__(
        self,
        view: SiteView,
        meters: MeterStates,
        connections: Connections,
        committer: Committer,
        holds: Holds,
        clock: Clock,
    ) -> None:
        self._view = view
        self._meters = meters
        self._connections = connections
        self._committer = committer
        self._holds = holds
        self._clock = clock
        self._attempts = Attempts(clock)
        # By identity, so that connecting again gives no new burst.
        self._rate_limits: dict[tuple[str, str], TokenBucket] = {}

    def admit(self, connection: Connection, request: Connect) -> None:
        """Welcomes the connection, or closes it."""
        registry = self._view.refresh()
        address = connection.login_address
        if address and (cause := self._log_in(connection, address, request, registry)):
            self._note_refusal((request.username or b"").decode(), cause)
            self._connections.refuse(connection, Reason.BAD_PASSWORD, cause, f"from {address}")
            return
        if cause := self._objection(connection, registry):
            for meter in _meters_behind(connection.peer, registry):
                self._note_refusal(meter, cause)
            self._connections.refuse(connection, Reason.NOT_AUTHORIZED, cause)
            return
        for meter in _meters_behind(connection.peer, registry):
            self._meters.refusals.note_admitted(meter)
        is_observer = connection.peer.role == PROBE
        # The concentrator looks after the probe's certificate.
        if not is_observer:
            self._view.certificates.note(connection.peer)
        self._connections.register(connection, request.client_id)
        connection.max_silence_s = _KEEP_ALIVE_FACTOR * request.keep_alive_s or math.inf
        connection.sender = self._sender(connection.peer, registry)
        connection.rate_limit = self._rate_limit(connection)
        assigned_id = b"vsmgw-%x" % id(connection)
        told = self._greeting(registry) if is_observer else self._time_property(request)
        connection.send(connection.session.welcome(assigned_id, told))
        if self._committer.has_replicas and connection.sender is not None:
            self._claim(connection, connection.sender.gateways_by_meter())

    def _note_refusal(self, meter: str, cause: str) -> None:
        seen_us = self._meters.last_seen_us(meter) or 0
        self._meters.refusals.note(meter, "connections", cause, seen_us)

    def _greeting(self, registry: Registry) -> tuple[str, str]:
        gateways = len(registry.gateways_of(self._view.service))
        greeting = Greeting(__version__, running_build(), gateways)
        return GREETING, msgspec.json.encode(greeting).decode()

    def _time_property(self, request: Connect) -> tuple[str, str] | None:
        """For a reader that has no clock of its own to trust."""
        if not stamps.asks_for_time(request.user_properties) or self._clock.is_doubtful():
            return None
        return stamps.TIME, format_time(self._clock.now_us())

    def recheck_changed(self, registry: Registry) -> None:
        """After the registry has changed."""
        for connection in self._connections.concerning(self._view.touched_meters()):
            self._recheck(connection, registry)

    def recheck_expiry(self, connection: Connection) -> None:
        if connection.peer.expires_s < self._now_s():
            self._recheck(connection, self._view.registry)

    def _recheck(self, connection: Connection, registry: Registry) -> None:
        if not connection.is_admitted:
            return
        if cause := self._objection(connection, registry):
            self._connections.refuse(connection, Reason.NOT_AUTHORIZED, cause)
        elif connection.peer.role == "relay":
            # It may have gained or lost meters.
            connection.sender = self._sender(connection.peer, registry)

    def _log_in(
        self, connection: Connection, address: str, request: Connect, registry: Registry
    ) -> str | None:
        """Gives the connection its meter's identity, or returns why not."""
        name = (request.username or b"").decode()
        meter = registry.meters.get(name)
        digest = passwords.digest(request.password or b"")
        is_right = meter is not None and passwords.matches(meter.password, digest)
        # Unknown names share one count, so that making them up fills no table.
        cause = self._attempts.objection(address, name if meter else "", right=is_right)
        if cause is None:
            connection.peer = Peer("meter", name, 0, _NEVER_S)
            connection.password_digest = digest
        return cause

    def _objection(self, connection: Connection, registry: Registry) -> str | None:
        """Why this peer may not be connected, if there is a reason."""
        peer = connection.peer
        host = self._view.service
        # The supervisor probes with the host's own certificate. What it sends is only answered.
        if connection.identity == ("host", host):
            return registry.objection(peer, "host", self._now_s())
        if peer.role == PROBE:
            return registry.objection(peer, PROBE, self._now_s())
        if connection.password_digest is not None:
            meter = registry.meters.get(peer.id)
            if meter is None or meter.cert.revoked or meter.password != connection.password_digest:
                return "revoked"
        else:
            role = "relay" if peer.role == "relay" else "meter"
            if cause := registry.objection(peer, role, self._now_s()):
                return cause
        for name in _active_meters(peer, registry):
            gateway = registry.gateways[registry.meters[name].gateway]
            if gateway.host != host:
                return "other_host"
        return None

    def _sender(self, peer: Peer, registry: Registry) -> Sender | None:
        if peer.role == "relay":
            return self._meters.relay(peer.id, _active_meters(peer, registry))
        if peer.role == "meter":
            return self._meters.sender(peer.id)
        return None

    def _rate_limit(self, connection: Connection) -> TokenBucket:
        """A relay has the rate of all its meters."""
        identity = connection.identity
        if identity not in self._rate_limits:
            rate = self._view.site.config.gateway.messages_per_s
            if connection.sender is not None and connection.sender.relayed:
                rate *= len(connection.sender.relayed)
            self._rate_limits[identity] = TokenBucket(rate, rate * BURST_S, self._clock)
        return self._rate_limits[identity]

    def _claim(self, connection: Connection, gateways_by_meter: dict[str, str]) -> None:
        if gateways_by_meter:
            group = self._committer.group
            group.add_claims(gateways_by_meter)
            self._holds.await_claim(connection, group)

    def _now_s(self) -> float:
        return self._clock.now_us() / 1e6


def _meters_behind(peer: Peer, registry: Registry) -> list[str]:
    """Those that the peer would speak for. It may be one that the registry does not know."""
    if peer.role == "relay" and peer.id in registry.relays:
        return registry.relays[peer.id].meters
    return [peer.id] if peer.role == "meter" else []


def _active_meters(peer: Peer, registry: Registry) -> list[str]:
    names = registry.relays[peer.id].meters if peer.role == "relay" else [peer.id]
    return [name for name in names if not registry.meters[name].cert.revoked]
