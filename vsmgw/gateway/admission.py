"""Who may connect to the LMN side, and for whom it then speaks."""

import time

from vsmgw.gateway.connection import Connection
from vsmgw.gateway.intake import Intake, Sender
from vsmgw.mqtt.session import Connect
from vsmgw.pki import passwords
from vsmgw.pki.tls import Peer
from vsmgw.service.allowance import Allowance
from vsmgw.site.registry import Registry

FREE_ATTEMPTS, ATTEMPT_EVERY_S = 5, 60
_MAX_TRACKED = 10_000
_NEVER_S = 1 << 62


class Admission:
    def __init__(self, host: str, intake: Intake) -> None:
        self._host, self._intake = host, intake
        self._failures: dict[tuple[str, str], Allowance] = {}

    def log_in(self, connection: Connection, request: Connect, registry: Registry) -> str | None:
        """On the password listener. Attempts count by address, so a stranger locks nobody out."""
        name = (request.username or b"").decode()
        meter = registry.meters.get(name)
        key = (connection.address or "", name if meter else "")
        found = passwords.digest(request.password or b"")
        # Not even the right password is told apart while locked out.
        if key in self._failures and self._failures[key].spend(0) > 0:
            return "locked_out"
        if meter and passwords.matches(meter.password, found):
            connection.peer, connection.password = Peer("meter", name, 0, _NEVER_S), found
            self._failures.pop(key, None)
            return None
        if len(self._failures) >= _MAX_TRACKED:
            del self._failures[next(iter(self._failures))]
        fresh = Allowance(1 / ATTEMPT_EVERY_S, FREE_ATTEMPTS - 1)
        self._failures.setdefault(key, fresh).spend(1)
        return "bad_password"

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
