"""Outages as meters see them. It looks at the generator's counts, and so is not in its way."""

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
    """A wait is an outage if it is longer than `slow_s`, or if it took a new connection."""

    def __init__(self, load: Generator, slow_s: float) -> None:
        self.outages: list[Outage] = []
        # When each meter last got an ack.
        self.served = [0.0] * len(load.clients)
        self._load, self._slow_s = load, slow_s
        self._counts = [0] * len(load.clients)
        self._sessions = [client.sessions for client in load.clients]

    async def run(self) -> None:
        """When it is cancelled, those who still wait have an outage up to then."""
        while self._load.stretch is None:
            await asyncio.sleep(0)
        series = self._load.stretch.series
        try:
            while True:
                self.look(series, time.time())
                await asyncio.sleep(_TICK_S)
        finally:
            for client in self._load.clients:
                if client.due > self._counts[client.number]:
                    self._note(series, client.number, time.time(), reconnected=False)

    def reconnect_meters(self) -> None:
        """On purpose, so this one new connection is an outage only if it is slow."""
        self._sessions = [client.sessions + 1 for client in self._load.clients]
        self._load.reconnect()

    def look(self, series: Series, now: float) -> None:
        for client, count in zip(self._load.clients, series.acknowledged, strict=True):
            if count != self._counts[meter := client.number]:
                reconnected = client.sessions > self._sessions[meter] and count > client.resumed
                if reconnected:
                    self._sessions[meter] = client.sessions
                self._note(series, meter, now, reconnected)
                self._counts[meter], self.served[meter] = count, now

    def _note(self, series: Series, meter: int, now: float, reconnected: bool) -> None:
        due = (series.first_us[meter] + self._counts[meter] * series.interval_us) / 1e6
        start = min(max(due, self.served[meter]), now)
        if reconnected or now - start > self._slow_s:
            self.outages.append(Outage(meter, start, now, reconnected))
