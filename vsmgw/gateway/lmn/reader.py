"""Reads the meters' connections in short turns, and rests between ticks.

A *sweep* is as many turns as it takes to read all connections that have bytes. Its messages make
one commit. If there were any, the reader then rests until a tick has passed since the sweep began
(see `gateway.pace`), while TCP keeps what arrives. So a message to a quiet host waits for nothing.

A meter that waits for each ack, as in a backfill, would get only one for each tick. It shows by
sending in tick after tick. While any meter does, the reader *hurries*: it takes no rest, and each
turn's messages go to the disk at once.
"""

import asyncio
import selectors
from collections import deque

from vsmgw.gateway.lmn.committer import Committer
from vsmgw.gateway.lmn.connection import Connection
from vsmgw.gateway.lmn.dispatcher import Dispatcher
from vsmgw.gateway.lmn.holding import Holds
from vsmgw.gateway.lmn.intake import Intake
from vsmgw.gateway.pace import Pace
from vsmgw.service.clock import Clock

# How long each half of a turn may take before commits, acks and other listeners get theirs.
_SLICE_S = 0.002
# A connection that is read again within a tick and this much has followed up at once.
_FOLLOW_UP_SLACK_S = 0.015
# Fewer in a row are no sign, since any new connection sends a CONNECT and then a message.
FOLLOW_UPS_TO_HURRY = 3
# Each look at the selector gives every connection one read.
_LOOKS_PER_TURN = 3


class Reader:
    """Gives connections their turns: first those that were held, then those with new bytes.

    A turn begins when a socket is ready or a rest ends, or when `wake` finds a held connection.
    """

    def __init__(
        self,
        selector: selectors.DefaultSelector,
        holds: Holds,
        dispatcher: Dispatcher,
        intake: Intake,
        committer: Committer,
        pace: Pace,
        clock: Clock,
    ) -> None:
        self._selector = selector
        self._holds = holds
        self._dispatcher = dispatcher
        self._intake = intake
        self._committer = committer
        self._pace = pace
        self._monotonic = clock.monotonic
        self._loop = asyncio.get_running_loop()
        # Those that the selector has named, and that no turn has reached yet.
        self._ready: deque[Connection] = deque()
        self._is_reading = False
        # Whether the event loop watches the selector.
        self._is_listening = False
        # The next turn, if one is planned: after a rest, or as soon as others have had theirs.
        self._rest: asyncio.Handle | None = None
        self._soon: asyncio.Handle | None = None
        self._sweep_began: float | None = None
        self._hurry_until = 0.0

    def start(self) -> None:
        self._is_reading = True
        self._listen()

    def stop(self) -> None:
        self._is_reading = False
        self._stop_listening()
        self._cancel_planned_turn()

    def wake(self) -> None:
        if self._holds.queue:
            self._go_on_soon()

    def _listen(self) -> None:
        if not self._is_listening:
            self._is_listening = True
            self._loop.add_reader(self._selector.fileno(), self._take_turn)

    def _stop_listening(self) -> None:
        if self._is_listening:
            self._is_listening = False
            self._loop.remove_reader(self._selector.fileno())

    def _go_on_soon(self) -> None:
        if self._is_reading and self._soon is None:
            self._soon = self._loop.call_soon(self._take_turn)

    def _cancel_planned_turn(self) -> None:
        if self._rest is not None:
            self._rest.cancel()
            self._rest = None
        if self._soon is not None:
            self._soon.cancel()
            self._soon = None

    def _take_turn(self) -> None:
        self._cancel_planned_turn()
        began = self._monotonic()
        if self._sweep_began is None:
            self._sweep_began = began
        self._intake.begin_turn()
        has_read_all = False
        try:
            if self._holds.queue:
                self._resume_held(until=began + _SLICE_S)
            has_read_all = self._read_ready(began)
        finally:
            self._committer.note_arrivals(began)
            self._end_turn(self._sweep_began, has_read_all=has_read_all)
        # Without room, the end of the commit in flight wakes us.
        if self._holds.queue and self._committer.has_room:
            self._go_on_soon()

    def _end_turn(self, sweep_began: float, *, has_read_all: bool) -> None:
        """Goes on with the sweep, or submits its commit and then rests or listens."""
        now = self._monotonic()
        sweep_s = now - sweep_began
        committer = self._committer
        is_hurrying = now < self._hurry_until
        # Under load a sweep has no end, since more arrives all the time.
        is_overdue = sweep_s >= self._pace.shortest_tick_s / 2
        must_commit = is_hurrying or is_overdue or not committer.has_room
        if not has_read_all and not must_commit:
            self._go_on_soon()
            return
        self._sweep_began = None
        committer.submit()
        rest_s = self._pace.tick_s - sweep_s
        has_earned_rest = has_read_all and committer.group.messages > 0
        if has_earned_rest and not is_hurrying and rest_s > 0:
            self._stop_listening()
            self._rest = self._loop.call_later(rest_s, self._take_turn)
        else:
            self._listen()

    def _resume_held(self, until: float) -> None:
        while self._holds.queue and self._committer.has_room and self._monotonic() < until:
            connection, events = self._holds.resume_next()
            if events:
                self._dispatcher.handle(connection, events)

    def _read_ready(self, began: float) -> bool:
        """Returns whether no connection is left with bytes. This is the hot path."""
        ready = self._ready
        monotonic = self._monotonic
        handle = self._dispatcher.handle
        follow_up_since = began - self._follow_up_s()
        until = monotonic() + _SLICE_S
        for _ in range(_LOOKS_PER_TURN):
            if not ready:
                ready.extend([key.data for key, _ in self._selector.select(0)])
            if not ready:
                return True
            while ready:
                connection = ready.popleft()
                if events := connection.on_ready():
                    if connection.heard_at > follow_up_since:
                        self._note_follow_up(connection, began)
                    else:
                        connection.follow_ups = 0
                    connection.heard_at = began
                    handle(connection, events)
                if monotonic() > until:
                    return False
            if began < self._hurry_until:
                break
        return False

    def _follow_up_s(self) -> float:
        return self._pace.tick_s + _FOLLOW_UP_SLACK_S

    def _note_follow_up(self, connection: Connection, now: float) -> None:
        connection.follow_ups += 1
        if connection.follow_ups >= FOLLOW_UPS_TO_HURRY:
            self._hurry_until = now + self._follow_up_s()
