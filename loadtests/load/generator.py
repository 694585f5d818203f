"""The load generator. It is open-loop: a reading is due at its time, whatever the server does,
and its latency counts from then. A stalled server therefore cannot hide behind fewer requests."""

import asyncio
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
from loadtests.load.series import Series
from vsmgw.errors import VsmgwError
from vsmgw.metering.times import now_us
from vsmgw.pki.tls import client_context
from vsmgw.service.listeners import raise_descriptor_limit
from vsmgw.site import Site
from vsmgw.site.layout import Address

_SLICE_S, _BOOKKEEPING_S, _TIMERS_S = 0.002, 0.5, 0.05
_RETRY_S = (0.02, 0.06)
_CONNECT_TIMEOUT_S = 120
_UNLIMITED = 1 << 60
# Past either, the generator and not the server may be what limits the result.
_BUSY_SHARE, _LATE_MS = 0.9, 10


def meters_of(
    site: Site,
    address_of: Callable[[str], Address | list[Address]],
    names: Sequence[str] | None = None,
    advance: Callable[[], None] = lambda: None,
) -> list[Meter]:
    """`address_of` takes a host's name, and gives its address or, as DNS may, several."""
    registry, meters = site.registry(), []
    addresses: dict[str, list[Address]] = {}
    for name in registry.meters if names is None else names:
        gateway = registry.meters[name].gateway
        if (host := registry.gateways[gateway].host) not in addresses:
            found = address_of(host)
            addresses[host] = found if isinstance(found, list) else [found]
        context = client_context(site.ca_cert, *site.client("meter", name))
        first, *others = addresses[host]
        meters.append(Meter(gateway, name, first, context, tuple(others)))
        advance()
    return meters


class Stretch(msgspec.Struct):
    """What one stretch of load gave. Latency is known only where there was a schedule."""

    series: Series
    rate: float | None
    latencies: Latencies = msgspec.field(default_factory=Latencies)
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
    def warning(self) -> str | None:
        late_ms = self.lateness.summary_ms().get("p99", 0)
        if self.cpu_share > _BUSY_SHARE:
            return f"the generator used {self.cpu_share:.0%} of a core, and may be the bottleneck"
        if late_ms > _LATE_MS:
            return f"the generator itself ran late (p99 {late_ms:.0f} ms), which adds to latency"
        return None


class Generator:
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
        if len(meters) + 64 > (limit := raise_descriptor_limit()):
            raise VsmgwError(f"{len(meters):,} meters need more open files than {limit:,}")
        self.window, self.reconnects, self.connected = window, 0, 0
        self.stretch: Stretch | None = None
        self.last_error, self._retry_s = "no answer", retry_s
        self._seed, self._random = seed, random.Random(seed)
        self._loop, self._selector = asyncio.get_running_loop(), selectors.DefaultSelector()
        self._clients = [Client(m, n, self._selector, keep_alive_s) for n, m in enumerate(meters)]
        self._names = [(meter.gateway, meter.id) for meter in meters]
        self._series = Series(self._names, seed, 0, 1)
        self._ready: deque[Client] = deque()
        self._micros = array("q")
        self._timed, self._acks, self._closed = False, 0, False
        # From the monotonic clock to the readings' time.
        self._offset_us = 0
        self._lost_at: dict[Client, float] = {}
        self._offline_s = 0.0
        self._loop.add_reader(self._selector.fileno(), self._read)
        self._connect_timeout_s = connect_timeout_s or float("inf")
        if keep_alive_s or connect_timeout_s:
            self._run_timers()

    @property
    def clients(self) -> Sequence[Client]:
        return self._clients

    @property
    def offline_s(self) -> float:
        """How long the average meter has been without a session, since it first had one."""
        waiting_s = sum(time.monotonic() - since for since in self._lost_at.values())
        return (self._offline_s + waiting_s) / len(self._clients)

    def _run_timers(self) -> None:
        if self._closed:
            return
        now, acknowledged = time.monotonic(), self._series.acknowledged
        for client in self._clients:
            try:
                if client.open:
                    client.keep_alive(now, acknowledged[client.number])
                elif client.socket and now - client.since > self._connect_timeout_s:
                    raise TimeoutError("no session within the connect timeout")
            except OSError as error:
                self._lose(client, error)
        self._loop.call_later(_TIMERS_S, self._run_timers)

    def _connect(self, client: Client) -> None:
        if client.socket is None and not self._closed:
            try:
                client.connect()
            except OSError as error:
                self._lose(client, error)

    def _lose(self, client: Client, error: OSError | None) -> None:
        if client.open:
            self.connected -= 1
            self._lost_at[client] = time.monotonic()
        client.close()
        if error is not None:
            self.last_error = str(error)
            self._loop.call_later(self._random.uniform(*self._retry_s), self._connect, client)

    def _read(self) -> None:
        ready, series, window = self._ready, self._series, self.window
        acknowledged, end = series.acknowledged, time.monotonic() + _SLICE_S
        if not ready:
            ready.extend([key.data for key, _ in self._selector.select(0)])
        while ready and (now := time.monotonic()) < end:
            client = ready.popleft()
            number, before = client.number, acknowledged[client.number]
            try:
                if not client.open:
                    self._greet(client, before)
                    if not client.open:
                        continue
                elif count := client.take_acks(before):
                    acknowledged[number] += count
                    self._acks += count
                    if self._timed:
                        step = series.interval_us
                        age = int(now * 1e6) + self._offset_us - series.first_us[number]
                        first = age - before * step
                        self._micros.extend(range(first, first - count * step, -step))
                client.publish(series, window)
            except OSError as error:
                self._lose(client, error)

    def _greet(self, client: Client, acknowledged: int) -> None:
        if client.socket is not None:
            client.handshake()
        if client.open:
            client.rewind(acknowledged)
            client.sessions, client.resumed = client.sessions + 1, acknowledged
            self.connected += 1
            if (since := self._lost_at.pop(client, None)) is not None:
                self.reconnects += 1
                self._offline_s += time.monotonic() - since

    def _publish(self, client: Client) -> None:
        if client.open:
            try:
                client.publish(self._series, self.window)
            except OSError as error:
                self._lose(client, error)

    async def connect(self, timeout_s: float = _CONNECT_TIMEOUT_S) -> None:
        """All at once. From here on, a meter that loses its connection makes a new one."""
        deadline = time.monotonic() + timeout_s
        for client in self._clients:
            self._connect(client)
        while self.connected < len(self._clients):
            if time.monotonic() > deadline:
                missing = len(self._clients) - self.connected
                raise VsmgwError(f"{missing:,} meters could not connect: {self.last_error}")
            await asyncio.sleep(0.005)

    async def send_one(self) -> Series:
        """One reading from each meter, as soon as it can connect. Returns after the last ack."""
        self._series = series = Series(self._names, self._seed, now_us(), 1)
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
        chosen = [c for c in self._clients if c.socket and address in (None, c.meter.address)]
        for client in chosen:
            self._lose(client, None)
        self._ready.clear()
        return len(chosen)

    def reconnect(self, address: Address | None = None) -> int:
        count = self.disconnect(address)
        for client in self._clients:
            self._connect(client)
        return count

    async def run(self, rate: float | None, stop: "float | asyncio.Event") -> Stretch:
        """Send `rate` readings a second, or as many as the windows allow, for some seconds or
        until an event. Follow it with `drain`."""
        clients, count = self._clients, len(self._clients)
        if any(map(int.__ne__, self._series.sent, self._series.acknowledged)):
            # Their acks would be taken for those of the new readings.
            self.disconnect()
            await self.connect()
        interval_us = max(1, round(count * 1e6 / rate)) if rate else 1
        # Making the series takes a moment, which must not count as latency.
        start_us = max(now_us() + 20_000 + 2 * count, self._series.end_us)
        self._series = series = Series(self._names, self._seed, start_us, interval_us)
        self._offset_us = now_us() - time.monotonic_ns() // 1000
        self.stretch = stretch = Stretch(series, rate)
        self._timed, self._acks = bool(rate), 0
        began = (start_us - self._offset_us) / 1e6
        await asyncio.sleep(began - time.monotonic())
        cpu_s, booked, turn, late = time.process_time(), began, 0, array("q")
        for client in clients:
            client.rewind(0)
            client.due = 0 if rate else _UNLIMITED
            self._publish(client)
        end = float("inf") if isinstance(stop, asyncio.Event) else began + stop
        while (now := time.monotonic()) < end and not (
            isinstance(stop, asyncio.Event) and stop.is_set()
        ):
            if now - booked > _BOOKKEEPING_S:
                self._book(stretch, now - booked)
                stretch.lateness.add(late)
                booked, late = now, array("q")
            if not rate:
                await asyncio.sleep(min(0.05, end - now))
                continue
            time_us = int(now * 1e6) + self._offset_us
            if (due := series.turns_by(time_us)) > turn:
                late.append(time_us - series.time_of_turn(turn))
                for each in range(max(turn, due - count), due):
                    client = clients[each % count]
                    client.due = each // count + 1
                    self._publish(client)
                turn = due
            next_s = (series.time_of_turn(turn) - self._offset_us) / 1e6
            await asyncio.sleep(min(next_s - time.monotonic(), 0.05))
        stretch.seconds, stretch.acknowledged_in_time = now - began, stretch.acknowledged
        stretch.cpu_share = (time.process_time() - cpu_s) / max(stretch.seconds, 1e-9)
        stretch.lateness.add(late)
        if not rate:
            for client in clients:
                client.due = series.sent[client.number]
        return stretch

    def _book(self, stretch: Stretch, seconds: float | None) -> None:
        values = {} if seconds is None else {"acks_per_s": self._acks / seconds}
        if self._micros:
            stretch.latencies.add(self._micros)
            middle, high = np.percentile(self._micros, (50, 99)) / 1000
            values |= {"p50_ms": float(middle), "p99_ms": float(high)}
        stretch.timeline.add(time.time(), **values)
        self._micros, self._acks = array("q"), 0

    async def drain(self, timeout_s: float) -> None:
        """Wait for the acks of what is due. Halfway, give up on what has not been sent yet."""
        stretch, series = self.stretch, self._series
        assert stretch is not None
        for _ in range(2):
            deadline = time.monotonic() + timeout_s / 2
            due = sum(client.due for client in self._clients)
            while stretch.acknowledged < due and time.monotonic() < deadline:
                await asyncio.sleep(0.01)
            stretch.never_sent += due - sum(series.sent)
            for client in self._clients:
                client.due = series.sent[client.number]
        self._book(stretch, None)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._loop.remove_reader(self._selector.fileno())
            for client in self._clients:
                client.close()
            self._selector.close()
