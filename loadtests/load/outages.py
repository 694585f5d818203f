"""Outages as meters see them. They are found by polling the generator's counts of acks."""

import asyncio
import time
from typing import NamedTuple

from loadtests.load.generator import Generator
from loadtests.load.series import Series

_TICK_S = 0.01


class Outage(NamedTuple):
    """A meter's wait for an ack, from when a reading was due. Times are Unix seconds."""

    meter: int
    start: float
    end: float
    reconnected: bool


class OutageObserver:
    """Finds the meters' outages: waits that are longer than `slow_s`, or took a new connection."""

    def __init__(self, load: Generator, slow_s: float) -> None:
        self.outages: list[Outage] = []
        self._load = load
        self._slow_s = slow_s
        # For each meter, at the last look.
        self._last_ack_at = [0.0] * len(load.clients)
        self._acks = [0] * len(load.clients)
        self._sessions = [client.sessions for client in load.clients]

    async def run(self) -> None:
        """When it is cancelled, the meters that still wait have an outage up to then."""
        while self._load.result is None:
            await asyncio.sleep(0)
        series = self._load.result.series
        try:
            while True:
                self.look(series, time.time())
                await asyncio.sleep(_TICK_S)
        finally:
            for client in self._load.clients:
                if client.due > self._acks[client.number]:
                    self._end_wait(series, client.number, time.time(), reconnected=False)

    def all_served_since(self, moment: float) -> bool:
        return min(self._last_ack_at) > moment

    def reconnect_meters(self) -> None:
        """Reconnects all meters. That connection counts as an outage only if it is slow."""
        self._sessions = [client.sessions + 1 for client in self._load.clients]
        self._load.reconnect()

    def look(self, series: Series, now: float) -> None:
        """Ends the wait of each meter that has had an ack since the last look."""
        for client, acks in zip(self._load.clients, series.acknowledged, strict=True):
            meter = client.number
            if acks == self._acks[meter]:
                continue
            has_new_session = client.sessions > self._sessions[meter]
            reconnected = has_new_session and acks > client.acks_before_session
            if reconnected:
                self._sessions[meter] = client.sessions
            self._end_wait(series, meter, now, reconnected=reconnected)
            self._acks[meter] = acks
            self._last_ack_at[meter] = now

    def _end_wait(self, series: Series, meter: int, now: float, *, reconnected: bool) -> None:
        due = series.schedule.due_us(meter, self._acks[meter]) / 1e6
        start = min(max(due, self._last_ack_at[meter]), now)
        if reconnected or now - start > self._slow_s:
            self.outages.append(Outage(meter, start, now, reconnected))
