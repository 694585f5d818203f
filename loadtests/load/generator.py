"""The load generator.

It is open-loop: a reading is due at its time, whatever the server does, and its latency counts
from then. A stalled server therefore cannot hide behind fewer requests.

All meters' sockets are in one selector of its own, which the event loop watches as a single file.
`run` makes readings due, and `_read` takes the acks and refills each meter's window. Both run
for every reading, so they keep values in local names and call as little as they can.
"""

import asyncio
import itertools
import random
import selectors
import time
from array import array
from collections import deque
from collections.abc import Callable, Sequence

import msgspec
import numpy as np

from loadtests.load.client import Client, Meter
from loadtests.load.latency import Latencies, Timeline
from loadtests.load.meters import MODELS
from loadtests.load.schedule import Rhythm, Schedule
from loadtests.load.series import Series
from vsmgw.errors import VsmgwError
from vsmgw.metering.times import now_us
from vsmgw.pki.tls import meter_context
from vsmgw.service.listeners import raise_descriptor_limit
from vsmgw.site import Site
from vsmgw.site.layout import Address

# `_read` hands the event loop back after this long.
_SLICE_S = 0.002
_TIMELINE_INTERVAL_S = 0.5
_TIMER_INTERVAL_S = 0.05
# A meter retries after a random time in this range. There is no back-off, which would count as
# downtime of the server.
_RETRY_S = (0.02, 0.06)
_CONNECT_TIMEOUT_S = 120
_SPARE_DESCRIPTORS = 64
_UNLIMITED = 1 << 60
# Past either, the generator and not the server may be what limits the result.
_BUSY_SHARE = 0.9
_LATE_MS = 10


def meters_of(
    site: Site,
    address_of: Callable[[str], Address | list[Address]],
    names: Sequence[str] | None = None,
    advance: Callable[[], None] = lambda: None,
) -> list[Meter]:
    """`address_of` takes a host's name, and gives its address or, as DNS may, several."""
    registry = site.registry()
    meters = []
    addresses: dict[str, list[Address]] = {}
    for name in registry.meters if names is None else names:
        gateway = registry.meters[name].gateway
        host = registry.gateways[gateway].host
        if host not in addresses:
            found = address_of(host)
            addresses[host] = found if isinstance(found, list) else [found]
        context = meter_context(site.ca_cert, *site.client("meter", name))
        first, *others = addresses[host]
        meters.append(Meter(gateway, name, first, context, tuple(others)))
        advance()
    return meters


def in_formats(meters: Sequence[Meter], formats: Sequence[str]) -> list[Meter]:
    """The meters get the formats in turn."""
    return [meter._replace(format=name) for meter, name in zip(meters, itertools.cycle(formats))]


def cpu_warning(share_of_core: float) -> str | None:
    if share_of_core > _BUSY_SHARE:
        return f"the generator used {share_of_core:.0%} of a core, and may be the bottleneck"
    return None


class LoadResult(msgspec.Struct):
    """What one `Generator.run` gave. Latency is known only where there was a schedule."""

    series: Series
    rate: float | None
    latencies: Latencies = msgspec.field(default_factory=Latencies)
    # By how much the generator itself sent readings later than they were due.
    lateness: Latencies = msgspec.field(default_factory=Latencies)
    timeline: Timeline = msgspec.field(default_factory=Timeline)
    seconds: float = 0
    # Until the load ended, without the wait for the last acks.
    acknowledged_in_time: int = 0
    never_sent: int = 0
    cpu_share: float = 0

    @property
    def acknowledged(self) -> int:
        return sum(self.series.acknowledged)

    @property
    def acks_per_s(self) -> float:
        return self.acknowledged_in_time / max(self.seconds, 1e-9)

    @property
    def warning(self) -> str | None:
        if warning := cpu_warning(self.cpu_share):
            return warning
        late_ms = self.lateness.summary_ms().get("p99", 0)
        if late_ms > _LATE_MS:
            return f"the generator itself ran late (p99 {late_ms:.0f} ms), which adds to latency"
        return None


class Generator:
    """Many meters that connect, send seeded readings, and come back when they are cut off."""

    def __init__(
        self,
        meters: Sequence[Meter],
        seed: int,
        window: int = 20,
        retry_s: tuple[float, float] = _RETRY_S,
        *,
        keep_alive_s: int | None = None,
        connect_timeout_s: float | None = None,
    ) -> None:
        """Without the two limits, a meter waits for a silent server for as long as TCP does."""
        limit = raise_descriptor_limit()
        if len(meters) + _SPARE_DESCRIPTORS > limit:
            raise VsmgwError(f"{len(meters):,} meters need more open files than {limit:,}")
        self.window = window
        self.connected = 0
        self.reconnects = 0
        # Of the latest `run`. It fills up while that goes on.
        self.result: LoadResult | None = None
        self._last_error = "no answer"
        self._retry_s = retry_s
        self._seed = seed
        self._random = random.Random(seed)
        self._loop = asyncio.get_running_loop()
        self._selector = selectors.DefaultSelector()
        self._clients = [
            Client(meter, number, self._selector, keep_alive_s)
            for number, meter in enumerate(meters)
        ]
        self._names = [(meter.gateway, meter.id) for meter in meters]
        self._models = [MODELS[meter.format](meter.id, seed) for meter in meters]
        self._series = self._new_series(0, 1)
        # The clients whose sockets have something for `_read`.
        self._ready: deque[Client] = deque()
        self._has_schedule = False
        self._closed = False
        # Since the last point of the timeline.
        self._recent_latencies_us = array("q")
        self._recent_acks = 0
        # From the monotonic clock to the readings' time.
        self._offset_us = 0
        self._lost_at: dict[Client, float] = {}
        self._offline_s = 0.0
        self._loop.add_reader(self._selector.fileno(), self._read)
        self._connect_timeout_s = connect_timeout_s or float("inf")
        if keep_alive_s or connect_timeout_s:
            self._run_timers()

    def _new_series(
        self, start_us: int, interval_us: int, rhythm: Rhythm = Rhythm.SPREAD
    ) -> Series:
        schedule = Schedule(len(self._names), self._seed, start_us, interval_us, rhythm)
        return Series(self._names, self._models, schedule)

    @property
    def clients(self) -> Sequence[Client]:
        return self._clients

    @property
    def acknowledged(self) -> int:
        """In the latest `run`, so far."""
        return self.result.acknowledged if self.result else 0

    @property
    def offline_s(self) -> float:
        """How long the average meter has been without a session, since it first had one."""
        waiting_s = sum(time.monotonic() - since for since in self._lost_at.values())
        return (self._offline_s + waiting_s) / len(self._clients)

    def _run_timers(self) -> None:
        if self._closed:
            return
        now = time.monotonic()
        acknowledged = self._series.acknowledged
        for client in self._clients:
            try:
                if client.open:
                    client.keep_alive(now, acknowledged[client.number])
                elif client.socket and now - client.connecting_since > self._connect_timeout_s:
                    raise TimeoutError("no session within the connect timeout")
            except OSError as error:
                self._lose(client, error)
        self._loop.call_later(_TIMER_INTERVAL_S, self._run_timers)

    def _connect(self, client: Client) -> None:
        if client.socket is None and not self._closed:
            try:
                client.connect()
            except OSError as error:
                self._lose(client, error)

    def _lose(self, client: Client, error: OSError | None) -> None:
        """Closes its connection. After an error, it soon makes a new one."""
        if client.open:
            self.connected -= 1
            self._lost_at[client] = time.monotonic()
        client.close()
        if error is not None:
            self._last_error = str(error)
            self._loop.call_later(self._random.uniform(*self._retry_s), self._connect, client)

    def _read(self) -> None:
        ready = self._ready
        series = self._series
        window = self.window
        acknowledged = series.acknowledged
        slice_end = time.monotonic() + _SLICE_S
        if not ready:
            ready.extend([key.data for key, _ in self._selector.select(0)])
        while ready and (now := time.monotonic()) < slice_end:
            client = ready.popleft()
            meter = client.number
            acks_before = acknowledged[meter]
            try:
                if not client.open:
                    self._continue_handshake(client, acks_before)
                    if not client.open:
                        continue
                elif new_acks := client.take_acks(acks_before):
                    acknowledged[meter] += new_acks
                    self._recent_acks += new_acks
                    if self._has_schedule:
                        time_us = int(now * 1e6) + self._offset_us
                        for number in range(acks_before, acks_before + new_acks):
                            due_us = series.schedule.due_us(meter, number)
                            self._recent_latencies_us.append(time_us - due_us)
                client.publish(series, window)
            except OSError as error:
                self._lose(client, error)

    def _continue_handshake(self, client: Client, acknowledged: int) -> None:
        if client.socket is not None:
            client.handshake()
        if not client.open:
            return
        client.begin_session(acknowledged)
        self.connected += 1
        lost_at = self._lost_at.pop(client, None)
        if lost_at is not None:
            self.reconnects += 1
            self._offline_s += time.monotonic() - lost_at

    def _publish(self, client: Client) -> None:
        if client.open:
            try:
                client.publish(self._series, self.window)
            except OSError as error:
                self._lose(client, error)

    async def connect(
        self, timeout_s: float = _CONNECT_TIMEOUT_S, at_once: int | None = None
    ) -> None:
        """All at once, or with at most so many in a handshake.

        From here on, a meter that loses its connection makes a new one.
        """
        deadline = time.monotonic() + timeout_s
        begun = 0
        while self.connected < len(self._clients):
            allowed = self.connected + (at_once or len(self._clients))
            for client in self._clients[begun:allowed]:
                self._connect(client)
            begun = max(begun, allowed)
            if time.monotonic() > deadline:
                missing = len(self._clients) - self.connected
                raise VsmgwError(f"{missing:,} meters could not connect: {self._last_error}")
            await asyncio.sleep(0.005)

    async def send_one(self) -> Series:
        """One reading from each meter, as soon as it can connect. Returns after the last ack."""
        series = self._new_series(now_us(), 1)
        self._series = series
        for client in self._clients:
            client.due = 1
        await self.connect()
        deadline = time.monotonic() + _CONNECT_TIMEOUT_S
        while not all(series.acknowledged):
            if time.monotonic() > deadline:
                raise VsmgwError("a first reading was not acknowledged")
            await asyncio.sleep(0.001)
        return series

    def disconnect(self, address: Address | None = None) -> int:
        """Cuts all connections, or those of the meters with this address. Returns how many."""
        chosen = [client for client in self._clients if client.socket]
        if address is not None:
            chosen = [client for client in chosen if client.meter.address == address]
        for client in chosen:
            self._lose(client, None)
        self._ready.clear()
        return len(chosen)

    def reconnect(self, address: Address | None = None) -> int:
        count = self.disconnect(address)
        for client in self._clients:
            self._connect(client)
        return count

    async def run(
        self, rate: float | None, stop: "float | asyncio.Event", rhythm: Rhythm = Rhythm.SPREAD
    ) -> LoadResult:
        """Sends `rate` readings a second, or without one as many as the windows allow.

        It stops after `stop` seconds, or when that event is set. Follow it with `drain`.
        Each meter sends once in `meters / rate` seconds, at a point that `rhythm` decides.
        """
        series = await self._begin_series(rate, rhythm)
        schedule = series.schedule
        result = LoadResult(series, rate)
        self.result = result
        began = self._monotonic_s(series.start_us)
        if isinstance(stop, asyncio.Event):
            stop_event = stop
            end = float("inf")
        else:
            stop_event = asyncio.Event()
            end = began + stop
        await asyncio.sleep(began - time.monotonic())

        cpu_before_s = time.process_time()
        for client in self._clients:
            client.rewind(0)
            client.due = 0 if rate else _UNLIMITED
            self._publish(client)
        last_point = began
        next_turn = 0
        lateness_us = array("q")
        while (now := time.monotonic()) < end and not stop_event.is_set():
            if now - last_point > _TIMELINE_INTERVAL_S:
                self._add_timeline_point(result, now - last_point)
                result.lateness.add(lateness_us)
                last_point = now
                lateness_us = array("q")
            if not rate:
                await asyncio.sleep(min(0.05, end - now))
                continue
            time_us = int(now * 1e6) + self._offset_us
            turns_due = schedule.turns_by(time_us)
            if turns_due > next_turn:
                lateness_us.append(time_us - schedule.time_of_turn(next_turn))
                self._send_turns(next_turn, turns_due)
                next_turn = turns_due
            next_due = self._monotonic_s(schedule.time_of_turn(next_turn))
            await asyncio.sleep(min(next_due - time.monotonic(), 0.05))
        if rate:
            # What fell due during the last sleep.
            end_us = series.start_us + round((min(now, end) - began) * 1e6)
            self._send_turns(next_turn, schedule.turns_by(end_us - 1))

        result.seconds = now - began
        result.acknowledged_in_time = result.acknowledged
        result.cpu_share = (time.process_time() - cpu_before_s) / max(result.seconds, 1e-9)
        result.lateness.add(lateness_us)
        if not rate:
            self._give_up_unsent()
        return result

    async def _begin_series(self, rate: float | None, rhythm: Rhythm) -> Series:
        if self._series.sent != self._series.acknowledged:
            # Acks for the old readings would be taken for those of the new ones.
            self.disconnect()
            await self.connect()
        meters = len(self._clients)
        interval_us = max(1, round(meters * 1e6 / rate)) if rate else 1
        # Making the series takes a moment, which must not count as latency.
        head_start_us = 20_000 + 2 * meters
        start_us = max(now_us() + head_start_us, self._series.end_us)
        self._series = self._new_series(start_us, interval_us, rhythm)
        self._offset_us = now_us() - time.monotonic_ns() // 1000
        self._has_schedule = bool(rate)
        self._recent_acks = 0
        return self._series

    def _monotonic_s(self, reading_time_us: int) -> float:
        return (reading_time_us - self._offset_us) / 1e6

    def _send_turns(self, first: int, end: int) -> None:
        clients = self._clients
        meters = len(clients)
        # A meter's latest turn makes its earlier readings due as well.
        for turn in range(max(first, end - meters), end):
            client = clients[turn % meters]
            client.due = turn // meters + 1
            self._publish(client)

    def _give_up_unsent(self) -> None:
        for client in self._clients:
            client.due = self._series.sent[client.number]

    def _add_timeline_point(self, result: LoadResult, elapsed_s: float | None) -> None:
        values = {}
        if elapsed_s is not None:
            values["acks_per_s"] = self._recent_acks / elapsed_s
        if self._recent_latencies_us:
            result.latencies.add(self._recent_latencies_us)
            p50_ms, p99_ms = np.percentile(self._recent_latencies_us, (50, 99)) / 1000
            values["p50_ms"] = float(p50_ms)
            values["p99_ms"] = float(p99_ms)
        result.timeline.add(time.time(), **values)
        self._recent_latencies_us = array("q")
        self._recent_acks = 0

    async def drain(self, timeout_s: float) -> None:
        """Waits for the acks of what is due. Halfway, it gives up on what is not sent yet."""
        result = self.result
        assert result is not None
        for _ in range(2):
            deadline = time.monotonic() + timeout_s / 2
            due = sum(client.due for client in self._clients)
            while result.acknowledged < due and time.monotonic() < deadline:
                await asyncio.sleep(0.01)
            result.never_sent += due - sum(self._series.sent)
            self._give_up_unsent()
        self._add_timeline_point(result, None)
        result.series.drained_us = now_us()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._loop.remove_reader(self._selector.fileno())
            for client in self._clients:
                client.close()
            self._selector.close()
