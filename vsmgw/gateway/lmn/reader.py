"""Reads the meters' connections in short turns."""

import asyncio
import selectors
from collections import deque

from vsmgw.gateway.lmn.committer import Committer
from vsmgw.gateway.lmn.connection import Connection
from vsmgw.gateway.lmn.dispatcher import Dispatcher
from vsmgw.gateway.lmn.holding import Holds
from vsmgw.gateway.lmn.intake import Intake
from vsmgw.service.clock import Clock

# How long each half of a turn may take before commits, acks and other listeners get theirs.
_SLICE_S = 0.002


class Reader:
    """Gives connections their turns: first those that were held, then those with new bytes.

    A turn begins when a socket is ready, or when `wake` finds a held connection in the queue.
    """

    def __init__(
        self,
        selector: selectors.DefaultSelector,
        holds: Holds,
        dispatcher: Dispatcher,
        intake: Intake,
        committer: Committer,
        clock: Clock,
    ) -> None:
        self._selector = selector
        self._holds = holds
        self._dispatcher = dispatcher
        self._intake = intake
        self._committer = committer
        self._monotonic = clock.monotonic
        self._loop = asyncio.get_running_loop()
        # Those that the selector has named, and that no turn has reached yet.
        self._ready: deque[Connection] = deque()
        self._is_woken = False
        self._is_reading = False

    def start(self) -> None:
        self._is_reading = True
        self._loop.add_reader(self._selector.fileno(), self._take_turn)

    def stop(self) -> None:
        if self._is_reading:
            self._is_reading = False
            self._loop.remove_reader(self._selector.fileno())

    def wake(self) -> None:
        if self._holds.queue and not self._is_woken:
            self._is_woken = True
            self._loop.call_soon(self._on_woken)

    def _on_woken(self) -> None:
        self._is_woken = False
        if self._is_reading:
            self._take_turn()

    def _take_turn(self) -> None:
        began = self._monotonic()
        self._intake.begin_turn()
        try:
            if self._holds.queue:
                self._resume_held(until=began + _SLICE_S)
            self._read_ready(began)
        finally:
            self._committer.submit(began)
        # Without room, the end of the commit in flight wakes us.
        if self._holds.queue and self._committer.has_room:
            self.wake()

    def _resume_held(self, until: float) -> None:
        while self._holds.queue and self._committer.has_room and self._monotonic() < until:
            connection, events = self._holds.resume_next()
            if events:
                self._dispatcher.handle(connection, events)

    def _read_ready(self, began: float) -> None:
        ready = self._ready
        monotonic = self._monotonic
        until = monotonic() + _SLICE_S
        if not ready:
            ready.extend([key.data for key, _ in self._selector.select(0)])
        while ready:
            connection = ready.popleft()
            if events := connection.on_ready():
                connection.heard_at = began
                self._dispatcher.handle(connection, events)
            if monotonic() > until:
                break
