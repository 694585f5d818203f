"""The open connections, and the limits on how many there may be."""

import selectors
import ssl
from collections.abc import Iterable, Iterator

from vsmgw.gateway.lmn.connection import Connection
from vsmgw.gateway.lmn.holding import Holds
from vsmgw.gateway.metrics import Stats
from vsmgw.mqtt.packets import Reason
from vsmgw.pki.tls import peer_of
from vsmgw.service import logs
from vsmgw.service.clock import Clock

MAX_CONNECTIONS_PER_METER = 64
# Anyone gets through the password listener's handshake, so only so many may linger after it.
MAX_NOT_LOGGED_IN = 1000


class Connections:
    """Keeps every connection from the end of its handshake until it closes."""

    def __init__(
        self, selector: selectors.BaseSelector, holds: Holds, stats: Stats, clock: Clock
    ) -> None:
        self._selector = selector
        self._holds = holds
        self._stats = stats
        self._clock = clock
        # Each with the second, on the monotonic clock, in which its timeouts are next looked at.
        self._all: dict[Connection, int] = {}
        self._by_second: dict[int, dict[Connection, None]] = {}
        # Both oldest first.
        self._not_logged_in: dict[Connection, None] = {}
        self._by_identity: dict[tuple[str, str], list[Connection]] = {}
        self._admitted_count = 0
        # Those among them that are no meter: relays and probes.
        self._other_identities: set[tuple[str, str]] = set()
        # Bound once, or each connection would carry a method object of its own.
        self._on_close = self._remove

    def __len__(self) -> int:
        return len(self._all)

    def __iter__(self) -> Iterator[Connection]:
        """Over a copy, so that the caller may close some."""
        return iter(list(self._all))

    def count_of_meters(self) -> int:
        """Relays count too, and probes do not."""
        probes = [(role, name) for role, name in self._other_identities if role != "relay"]
        return self._admitted_count - sum(len(self._by_identity[each]) for each in probes)

    def concerning(self, meters: Iterable[str]) -> list[Connection]:
        """The admitted connections of these meters, and all that are not a meter's own."""
        identities = self._other_identities | {("meter", meter) for meter in meters}
        return [each for identity in identities for each in self._by_identity.get(identity, ())]

    def has_meter(self, meter: str) -> bool:
        return ("meter", meter) in self._by_identity

    def due(self, now: float) -> list[Connection]:
        """Those whose timeouts are to be looked at. Each stays due until it is put off."""
        seconds = [second for second in self._by_second if second <= now]
        return [connection for second in seconds for connection in self._by_second[second]]

    def put_off(self, connection: Connection, until: float) -> None:
        """It is next due at this time, or up to a second earlier."""
        if connection in self._all:
            self._unschedule(connection)
        second = int(until)
        self._all[connection] = second
        self._by_second.setdefault(second, {})[connection] = None

    def _unschedule(self, connection: Connection) -> None:
        second = self._all[connection]
        del self._by_second[second][connection]
        if not self._by_second[second]:
            del self._by_second[second]

    def add(self, tls: ssl.SSLSocket, address: str) -> None:
        peer = peer_of(tls.getpeercert())
        connection = Connection(tls, peer, self._selector, self._clock, self._on_close)
        self.put_off(connection, connection.opened_at)
        needs_password = tls.context.verify_mode == ssl.CERT_NONE
        if needs_password:
            connection.login_address = address
            self._not_logged_in[connection] = None
            if len(self._not_logged_in) > MAX_NOT_LOGGED_IN:
                oldest = next(iter(self._not_logged_in))
                self.refuse(oldest, Reason.QUOTA_EXCEEDED, "overloaded")

    def register(self, connection: Connection, client_id: bytes) -> None:
        """Files an admitted connection under its identity, and ends those that it replaces."""
        self._not_logged_in.pop(connection, None)
        identity = connection.identity
        # Client ids count for each identity, so no meter can evict another.
        for other in list(self._by_identity.get(identity, ())):
            if client_id and other.client_id == client_id:
                other.end(Reason.TAKEN_OVER)
        others = self._by_identity.setdefault(identity, [])
        if len(others) >= MAX_CONNECTIONS_PER_METER:
            self.refuse(others[0], Reason.QUOTA_EXCEEDED, "too_many", "its oldest connection ends")
        others.append(connection)
        connection.client_id = client_id
        self._admitted_count += 1
        if connection.peer.role != "meter":
            self._other_identities.add(identity)

    def refuse(self, connection: Connection, reason: Reason, cause: str, detail: str = "") -> None:
        """Ends it. `reason` is for the client, and `cause` for the metrics and the log."""
        fields = {"role": connection.peer.role, "id": connection.peer.id}
        if detail:
            fields["detail"] = detail
        self.report_refusal(cause, **fields)
        connection.end(reason)

    def report_refusal(self, cause: str, **fields: object) -> None:
        self._stats.turned_away.by_cause[cause] += 1
        logs.warning("connection refused", cause=cause, **fields)

    def _remove(self, connection: Connection) -> None:
        self._unschedule(connection)
        del self._all[connection]
        self._not_logged_in.pop(connection, None)
        self._holds.forget(connection)
        if connection.is_admitted:
            identity = connection.identity
            self._by_identity[identity].remove(connection)
            self._admitted_count -= 1
            if not self._by_identity[identity]:
                del self._by_identity[identity]
                self._other_identities.discard(identity)
