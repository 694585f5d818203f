"""Who may connect to the LMN side, and for whom it then speaks."""

import time

from vsmgw.gateway.lmn.connection import Connection
from vsmgw.gateway.lmn.intake import Intake, Sender
from vsmgw.mqtt.session import Connect
from vsmgw.pki import passwords
from vsmgw.pki.tls import Peer
from vsmgw.service.token_bucket import Attempts
from vsmgw.site.registry import Registry

_NEVER_S = 1 << 62


class Admission:
    def __init__(self, host: str, intake: Intake) -> None:
        self._host, self._intake = host, intake
        self._attempts = Attempts()

    def log_in(self, connection: Connection, request: Connect, registry: Registry) -> str | None:
        """On the password listener."""
        name = (request.username or b"").decode()
        meter = registry.meters.get(name)
        found = passwords.digest(request.password or b"")
        right = meter is not None and passwords.matches(meter.password, found)
        why = self._attempts.objection(connection.address or "", name if meter else "", right=right)
        if why is None:
            connection.peer, connection.password = Peer("meter", name, 0, _NEVER_S), found
        return why

    def objection(self, connection: Connection, registry: Registry) -> str | None:
        peer = connection.peer
        # The supervisor probes with the host's own certificate. What it sends is only answered.
        if (peer.role, peer.id) == ("host", self._host):
            return registry.objection(peer, "host", time.time())
        if connection.password is not None:
            meter = registry.meters.get(peer.id)
            if meter is None or meter.cert.revoked or meter.password != connection.password:
                return "revoked"
        elif why := registry.objection(
            peer, "relay" if peer.role == "relay" else "meter", time.time()
        ):
            return why
        gateways = (registry.meters[name].gateway for name in _meters(peer, registry))
        return (
            None if all(registry.gateways[g].host == self._host for g in gateways) else "other_host"
        )

    def sender(self, peer: Peer, registry: Registry) -> Sender | None:
        if peer.role == "relay":
            return self._intake.relay(peer.id, _meters(peer, registry))
        return self._intake.sender(peer.id) if peer.role == "meter" else None


def _meters(peer: Peer, registry: Registry) -> list[str]:
    names = registry.relays[peer.id].meters if peer.role == "relay" else [peer.id]
    return [name for name in names if not registry.meters[name].cert.revoked]
