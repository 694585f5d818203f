"""Sends the spool to the gateway, in order, and lets go of a frame only after its PUBACK.

| PUBACK    | The gateway                  | The frame                                         |
|-----------|------------------------------|---------------------------------------------------|
| Success   | has stored it                | is done                                           |
| 0x99      | gets no reading from it      | is done, and counted                              |
| Any other | does not take it from us     | stays, with all later ones of its meter. It is    |
|           |                              | tried again from time to time, and others go on.  |
"""

import time
from collections import deque
from dataclasses import dataclass

from paho.mqtt.reasoncodes import ReasonCode

from vsmgw.backoff import Backoff
from vsmgw.clients.reader.clock import ReaderClock
from vsmgw.clients.reader.connection import MAX_IN_FLIGHT, Connection, Gateway, LinkError
from vsmgw.clients.reader.console import Console, Counts
from vsmgw.clients.reader.flag import Flag
from vsmgw.clients.reader.queue import Position, Queue
from vsmgw.clients.reader.spool import Spool

_QUARANTINED = 0x99
_NOT_AUTHORIZED = 0x87
_MAX_IN_FLIGHT_BYTES = 256 << 10
# How long a new frame may wait to be noticed.
_POLL_S = 0.1
# Only a new connection tells the gateway's time. Without it, the reader asks again sooner.
_SESSION_S = 4 * 3600
_SESSION_WITHOUT_TIME_S = 600
_UNSETTLED_SESSION_S = 60


@dataclass(slots=True)
class _Sent:
    """A record that waits for its PUBACK, or damaged bytes that wait for their turn."""

    end: Position
    size: int = 0
    is_done: bool = False


class _Lane:
    """How far one meter's queue has been sent on this connection."""

    def __init__(self, meter: str, queue: Queue) -> None:
        self.meter = meter
        self.queue = queue
        self.sent: deque[_Sent] = deque()
        # While the gateway refuses this meter: when to try one frame again.
        self.retry_at: float | None = None
        self.backoff = Backoff(2, 600)

    def start_over(self) -> None:
        self.sent.clear()
        if self.retry_at is not None:
            self.retry_at = time.monotonic()

    def allowance(self) -> int:
        if self.retry_at is None:
            return MAX_IN_FLIGHT - len(self.sent)
        return 1 if not self.sent and time.monotonic() >= self.retry_at else 0

    def position(self) -> Position:
        return self.sent[-1].end if self.sent else self.queue.acked

    def advance(self) -> None:
        end = None
        while self.sent and self.sent[0].is_done:
            end = self.sent.popleft().end
        if end is not None:
            self.queue.acknowledge(end)


class Delivery:
    """Keeps a connection to the gateway, and the spool flowing through it."""

    def __init__(
        self, gateway: Gateway, spool: Spool, clock: ReaderClock, counts: Counts, console: Console
    ) -> None:
        self.is_connected = False
        self._gateway = gateway
        self._spool = spool
        self._clock = clock
        self._counts = counts
        self._console = console
        self._lanes = {meter: _Lane(meter, queue) for meter, queue in spool.queues.items()}
        self._turns = deque(self._lanes.values())
        self._in_flight: dict[int, tuple[_Lane, _Sent]] = {}
        self._backoff = Backoff(0.25, 10)

    def is_refused(self, meter: str) -> bool:
        return self._lanes[meter].retry_at is not None

    def has_work(self) -> bool:
        """Whether frames wait, other than those that the gateway refuses."""
        lanes = self._lanes.values()
        return any(lane.retry_at is None and lane.queue.waiting_bytes() for lane in lanes)

    def run(self, stop: Flag) -> None:
        while not stop.is_set():
            connection = Connection(self._gateway, self._spool.client_id, self._clock)
            try:
                connection.open()
                self._serve(connection, stop)
                continue
            except LinkError as error:
                self._console.say_once("gateway", f"{error}. Frames wait in the spool")
                self._console.resolve("connected")
            finally:
                self.is_connected = False
                connection.close()
            stop.wait(self._backoff.next_delay_s())

    def _serve(self, connection: Connection, stop: Flag) -> None:
        self.is_connected = True
        self._console.resolve("gateway")
        text = f"connected to {self._gateway.address} as {self._gateway.identity}"
        self._console.say_once("connected", text)
        self._in_flight.clear()
        for lane in self._lanes.values():
            lane.start_over()
        began_at = time.monotonic()
        while not stop.is_set() and time.monotonic() - began_at < self._session_s(connection):
            self._send(connection)
            self._receive(connection)
        while self._in_flight:
            self._receive(connection)

    def _session_s(self, connection: Connection) -> float:
        if self._clock.is_unsettled():
            return _UNSETTLED_SESSION_S
        return _SESSION_S if connection.was_told_time else _SESSION_WITHOUT_TIME_S

    def _send(self, connection: Connection) -> None:
        # No meter's backlog keeps the others waiting.
        self._turns.rotate()
        free_bytes = _MAX_IN_FLIGHT_BYTES - sum(sent.size for _, sent in self._in_flight.values())
        for lane in self._turns:
            limit = min(lane.allowance(), MAX_IN_FLIGHT - len(self._in_flight))
            if limit <= 0 or free_bytes <= 0:
                continue
            for record, end in lane.queue.read(lane.position(), limit):
                sent = _Sent(end)
                lane.sent.append(sent)
                if record is None:
                    self._skip_damage(sent)
                    continue
                sent.size = len(record.frame)
                self._in_flight[connection.send(lane.meter, record)] = (lane, sent)
                free_bytes -= sent.size
                if free_bytes <= 0:
                    break
            lane.advance()

    def _skip_damage(self, sent: _Sent) -> None:
        sent.is_done = True
        self._counts.damaged += 1
        text = "the spool has a damaged record, as after a power cut. It is skipped"
        self._console.say_once("damage", text)

    def _receive(self, connection: Connection) -> None:
        lanes = set()
        for packet_id, reason in connection.receive(_POLL_S):
            self._backoff.reset()
            lane, sent = self._in_flight.pop(packet_id)
            # What followed a refused frame will be sent again, whatever its answer is.
            if any(each is sent for each in lane.sent):
                self._settle(lane, sent, reason)
                lanes.add(lane)
        for lane in lanes:
            lane.advance()

    def _settle(self, lane: _Lane, sent: _Sent, reason: ReasonCode) -> None:
        if reason.value == _QUARANTINED:
            self._counts.quarantined += 1
            self._console.say_once(
                "quarantine",
                "the gateway got no reading from a frame. `vsmgw quarantine SITE` there says why, "
                "or `vsmgw status SITE` if the frame has another radio id than its meter. "
                "An encrypted frame needs the meter's key (`vsmgw meter key`)",
            )
        elif reason.is_failure:
            self._hold_back(lane, reason)
            return
        else:
            self._counts.delivered += 1
        sent.is_done = True
        lane.retry_at = None
        lane.backoff.reset()
        self._console.resolve(f"refused {lane.meter}", f"{lane.meter}: the gateway takes it now")

    def _hold_back(self, lane: _Lane, reason: ReasonCode) -> None:
        lane.advance()
        lane.sent.clear()
        lane.retry_at = time.monotonic() + lane.backoff.next_delay_s()
        if lane.meter not in self._spool.meters:
            advice = "No --meter names it: rename that folder to the right meter, or delete it"
        elif reason.value == _NOT_AUTHORIZED:
            advice = "Check its id, and that `vsmgw relay` has given it to this relay"
        else:
            advice = "Check that the gateway's release is as new as the reader's"
        self._console.say_once(
            f"refused {lane.meter}",
            f"{lane.meter}: the gateway refuses its frames ({reason}), "
            f"so they stay in {lane.queue.folder}. {advice}",
        )
