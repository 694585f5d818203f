"""Builds the parts of the LMN side, and is what the rest of the host sees of them."""

import selectors
import socket
import ssl
from collections.abc import Sequence

from vsmgw.errors import InputError
from vsmgw.gateway.lmn.admission import Admission
from vsmgw.gateway.lmn.committer import Committer, Group
from vsmgw.gateway.lmn.connections import Connections
from vsmgw.gateway.lmn.dispatcher import Dispatcher
from vsmgw.gateway.lmn.handshakes import Handshakes
from vsmgw.gateway.lmn.holding import Holds
from vsmgw.gateway.lmn.intake import Intake
from vsmgw.gateway.lmn.reader import Reader
from vsmgw.gateway.lmn.timeouts import Timeouts
from vsmgw.gateway.metrics import Stats
from vsmgw.gateway.pace import Pace
from vsmgw.mqtt.packets import Reason
from vsmgw.pki.tls import load_identity, password_context, server_context, x25519_context
from vsmgw.service.clock import SYSTEM_CLOCK, Clock
from vsmgw.service.lifecycle import SiteView


class Lmn:
    """The MQTT server for meters. `start` it, and run `sweep()` and `committer.run(lmn)`."""

    def __init__(
        self,
        view: SiteView,
        intake: Intake,
        committer: Committer,
        stats: Stats,
        max_connections: int,
        pace: Pace,
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        self._view = view
        self._meters = intake.meters
        self._committer = committer
        self._max_connections = max_connections
        self._clock = clock
        # A selector of its own saves the event loop's overhead on each message.
        self._selector = selectors.DefaultSelector()
        # One for each kind of listener.
        self._handshakes: list[Handshakes] = []
        self._holds = holds = Holds(stats, on_queued=self._wake_reader)
        self._connections = connections = Connections(self._selector, holds, stats, clock)
        admission = Admission(view, intake.meters, connections, committer, holds, clock)
        dispatcher = Dispatcher(intake, committer, admission, connections, holds)
        self._reader = Reader(self._selector, holds, dispatcher, intake, committer, pace, clock)
        self._timeouts = Timeouts(view.site, connections, self._handshakes, admission, clock)
        view.on_change(admission.recheck_changed)

    @property
    def meters_connected(self) -> int:
        return self._connections.count_of_meters()

    def is_connected(self, meter: str) -> bool:
        return self._connections.has_meter(meter)

    def start(
        self, by_certificate: Sequence[socket.socket], by_password: Sequence[socket.socket] = ()
    ) -> None:
        site = self._view.site
        identity = site.identity(self._view.service)
        context = self._view.renewing(server_context(site.ca_cert, identity))
        on_x25519 = x25519_context(site.ca_cert, identity)
        if on_x25519 is not None:
            self._view.renewing(on_x25519)
        self._listen(by_certificate, context, on_x25519)
        if by_password:
            self._listen(by_password, self._password_context())
        self._reader.start()

    def _password_context(self) -> ssl.SSLContext:
        view = self._view
        rsa_identity = view.site.rsa_identity(view.service)
        if not rsa_identity.exists():
            raise InputError(f"{rsa_identity} is missing: run `vsmgw configure SITE --passwords`")
        identity = view.site.identity(view.service)
        context = view.renewing(password_context(view.site.ca_cert, identity, rsa_identity))
        view.on_change(lambda _: load_identity(context, rsa_identity))
        return context

    def _listen(
        self,
        listeners: Sequence[socket.socket],
        context: ssl.SSLContext,
        on_x25519: ssl.SSLContext | None = None,
    ) -> None:
        def room() -> int:
            return self._max_connections - len(self._connections)

        def on_failure(cause: str, detail: str, address: str) -> None:
            self._connections.report_refusal(cause, detail=detail, address=address)

        handshakes = Handshakes(
            listeners, context, room, self.serve, on_failure, self._clock, on_x25519
        )
        self._handshakes.append(handshakes)
        handshakes.listen()

    def serve(self, tls: ssl.SSLSocket, address: str) -> None:
        """Takes over a socket whose handshake is done."""
        self._connections.add(tls, address)

    async def sweep(self) -> None:
        await self._timeouts.run()

    def on_handover(self, group: Group) -> None:
        """Ends the connections of meters that were lost, and resumes those that were claimed.

        A meter that another replica has taken gets no acks here, and so sends again there.
        """
        if fenced := group.commit.fenced:
            for connection in self._connections:
                sender = connection.sender
                if sender is not None and not fenced.isdisjoint(sender.gateways_by_meter()):
                    connection.end(Reason.TAKEN_OVER)
        self._meters.adopt(group.claimed)
        self._holds.claims_committed(group)

    def on_room(self) -> None:
        self._reader.wake()

    def _wake_reader(self) -> None:
        """The holds need this before the reader, which needs them, is built."""
        self._reader.wake()

    def stop_reading(self) -> None:
        """Takes nothing more in, and submits the meters' states with the last commit."""
        self._stop_listening()
        group = self._committer.group
        self._meters.save_all(group.commit)
        group.size_bytes += len(group.commit.states)
        self._committer.note_arrivals(self._clock.monotonic())
        self._committer.submit()

    def _stop_listening(self) -> None:
        self._reader.stop()
        for handshakes in self._handshakes:
            handshakes.close()

    def close(self) -> None:
        self._stop_listening()
        for connection in self._connections:
            connection.end(Reason.SHUTTING_DOWN)
        self._selector.close()
