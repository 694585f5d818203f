"""Ends what has lasted too long: handshakes, silences, TLS sessions and certificates."""

import itertools
import math
from collections.abc import Sequence

from vsmgw.gateway.lmn.admission import Admission
from vsmgw.gateway.lmn.connections import Connections
from vsmgw.gateway.lmn.handshakes import Handshakes
from vsmgw.mqtt.packets import Reason
from vsmgw.pki.tls import BSI_SESSION_S, is_bsi
from vsmgw.service.clock import Clock
from vsmgw.site import Site

_SWEEP_S = 1.0
_SWEEPS_PER_EXPIRY_CHECK = 30


class Timeouts:
    """Looks at all connections once a second, which is cheaper than a timer for each."""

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
        for number in itertools.count(1):
            before = self._clock.monotonic()
            await self._clock.sleep(_SWEEP_S)
            now = self._clock.monotonic()
            # If this process was stalled, the silence is its own.
            was_stalled = now - before > 2 * _SWEEP_S
            if not was_stalled:
                self._sweep(now, max_age_s)
            if number % _SWEEPS_PER_EXPIRY_CHECK == 0:
                self._admission.recheck_expired()

    def _sweep(self, now: float, max_age_s: float) -> None:
        for handshakes in self._handshakes:
            handshakes.sweep(now)
        for connection in self._connections:
            # A held connection is not read, so its silence says nothing.
            if now - connection.heard_at > connection.max_silence_s and connection.held is None:
                self._connections.refuse(connection, Reason.KEEP_ALIVE_TIMEOUT, "timeout")
            elif now - connection.opened_at > max_age_s:
                connection.end(Reason.MAXIMUM_CONNECT_TIME)


def _max_age_s(site: Site) -> float:
    """A little less than the longest TLS session, so that a late sweep still keeps to that."""
    session_s = site.config.network.session_s
    if not session_s and is_bsi(site.ca_cert):
        session_s = BSI_SESSION_S
    if not session_s:
        return math.inf
    return max(session_s - 2 * _SWEEP_S, _SWEEP_S)
