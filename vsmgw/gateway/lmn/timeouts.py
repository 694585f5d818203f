"""Ends what has lasted too long: handshakes, silences, TLS sessions and certificates."""

import math
from collections.abc import Sequence

from vsmgw.gateway.lmn.admission import Admission
from vsmgw.gateway.lmn.connection import Connection
from vsmgw.gateway.lmn.connections import Connections
from vsmgw.gateway.lmn.handshakes import Handshakes
from vsmgw.mqtt.packets import Reason
from vsmgw.pki.tls import BSI_SESSION_S, is_bsi
from vsmgw.service.clock import Clock
from vsmgw.site import Site

_SWEEP_S = 1.0
# A certificate ends by the wall clock, which may be set at any time.
_EXPIRY_CHECK_S = 30


class Timeouts:
    """Looks once a second at the connections that may be due, which is cheaper than timers."""

    def __init__(
        self,
        site: Site,
        connections: Connections,
        handshakes: Sequence[Handshakes],
        admission: Admission,
        clock: Clock,
    ) -> None:
        self._site = site
        self._connections = connections
        self._handshakes = handshakes
        self._admission = admission
        self._clock = clock

    async def run(self) -> None:
        max_age_s = _max_age_s(self._site)
        while True:
            before = self._clock.monotonic()
            await self._clock.sleep(_SWEEP_S)
            now = self._clock.monotonic()
            # If this process was stalled, the silence is its own.
            was_stalled = now - before > 2 * _SWEEP_S
            if not was_stalled:
                self._sweep(now, max_age_s)

    def _sweep(self, now: float, max_age_s: float) -> None:
        for handshakes in self._handshakes:
            handshakes.sweep(now)
        for connection in self._connections.due(now):
            # A held connection is not read, so its silence says nothing.
            if now - connection.heard_at > connection.max_silence_s and connection.held is None:
                self._connections.refuse(connection, Reason.KEEP_ALIVE_TIMEOUT, "timeout")
            elif now - connection.opened_at > max_age_s:
                connection.end(Reason.MAXIMUM_CONNECT_TIME)
            else:
                self._admission.recheck_expiry(connection)
            # Its CONNECT will say how long it may be silent. Until then it stays due.
            if connection.is_admitted and not connection.closed:
                self._connections.put_off(connection, _next_look(connection, now, max_age_s))


def _next_look(connection: Connection, now: float, max_age_s: float) -> float:
    silent_at = connection.heard_at + connection.max_silence_s
    return min(silent_at, connection.opened_at + max_age_s, now + _EXPIRY_CHECK_S)


def _max_age_s(site: Site) -> float:
    """A little less than the longest TLS session, so that a late sweep still keeps to that."""
    session_s = site.config.network.session_s
    if not session_s and is_bsi(site.ca_cert):
        session_s = BSI_SESSION_S
    if not session_s:
        return math.inf
    return max(session_s - 2 * _SWEEP_S, _SWEEP_S)
