"""The load generator: a `LoadSource` that sends from this process.

`send` makes readings due, and `_read` takes the acks and refills each meter's window. Both run
for every reading, so they keep values in local names and call as little as they can.
"""

import asyncio
import itertools
import random
import time
from array import array
from collections.abc import Callable, Sequence

import numpy as np

from loadtests.load.client import Client, Credentials, Meter, Poller
from loadtests.load.result import Samples
from loadtests.load.schedule import SteadySchedule
from loadtests.load.series import Series
from loadtests.load.source import CONNECT_TIMEOUT_S, LoadSource, Sending, Stop
from vsmgw.errors import VsmgwError
from vsmgw.metering.times import now_us
from vsmgw.service.listeners import raise_descriptor_limit
from vsmgw.site import Site
from vsmgw.site.layout import Address

# `_read` hands the event loop back after this long, and looks at the clock after so many sockets.
_SLICE_S = 0.002
_SOCKETS_AT_ONCE = 32
_TIMER_INTERVAL_S = 0.05
# A run looks this often whether it is to stop.
_LONGEST_SLEEP_US = 50_000
# A meter retries after a random time in this range. There is no back-off, which would count as
# downtime of the server.
_RETRY_S = (0.02, 0.06)
SPARE_DESCRIPTORS = 64
_UNLIMITED = 1 << 60


def meters_of(
    site: Site,
    address_of: Callable[[str], Address | list[Address]],
    names: Sequence[str] | None = None,
    advance: Callable[[], None] = lambda: None,
    *,
    preload: bool = True,
) -> list[Meter]:
    """`address_of` takes a host's name, and gives its address or, as DNS may, several.

    Certificates take a while to load. Leave out the `preload` if other processes will use them.
    """
    registry = site.registry()
    meters = []
    addresses: dict[str, list[Address]] = {}
    for name in registry.meters if names is None else names:
        gateway = registry.meters[name].gateway
        host = registry.gateways[gateway].host
        if host not in addresses:
            found = address_of(host)
            addresses[host] = found if isinstance(found, list) else [found]
        credentials = Credentials(site.ca_cert, *site.client("meter", name))
        if preload:
            credentials.context()
        first, *others = addresses[host]
        meters.append(Meter(gateway, name, first, credentials, tuple(others)))
        advance()
    return meters


def in_formats(meters: Sequence[Meter], formats: Sequence[str]) -> list[Meter]:
    """The meters get the formats in turn."""
    return [meter._replace(format=name) for meter, name in zip(meters, itertools.cycle(formats))]


class _CpuMeter:
    """The share of a core that this process has used since it was made."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._cpu_before_s = time.process_time()

    def share(self) -> float:
        elapsed_s = max(time.monotonic() - self._began, 1e-9)
        return (time.process_time() - self._cpu_before_s) / elapsed_s


class Generator(LoadSource):
    """It also tells campaigns how each single meter fares."""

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
        if len(meters) + SPARE_DESCRIPTORS > limit:
            raise VsmgwError(f"{len(meters):,} meters need more open files than {limit:,}")
        super().__init__(meters, seed)
        self.window = window
        self.connected = 0
        self.reconnects = 0
        self._last_error = "no answer"
        self._retry_s = retry_s
        self._random = random.Random(seed)
        self._loop = asyncio.get_running_loop()
        self._poller = Poller()
        self._clients = [
            Client(meter, number, self._poller, keep_alive_s) for number, meter in enumerate(meters)
        ]
        self._is_paced = False
        self._closed = False
        # Since the last samples were taken, their rows one after the other.
        self._acks_us = array("q")
        self._turns_us = array("q")
        self._cpu_meter = _CpuMeter()
        # From the monotonic clock to the readings' time.
        self._offset_us = 0
        self._lost_at: dict[Client, float] = {}
        self._offline_s = 0.0
        self._loop.add_reader(self._poller.epoll.fileno(), self._read)
        self._connect_timeout_s = connect_timeout_s or float("inf")
        if keep_alive_s or connect_timeout_s:
            self._run_timers()

    @property
    def clients(self) -> Sequence[Client]:
        return self._clients

    @property
    def series(self) -> Series:
        return self._series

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
        clients = self._poller.clients
        series = self._series
        window = self.window
        acknowledged = series.acknowledged
        slice_end = time.monotonic() + _SLICE_S
        while True:
            ready = self._poller.epoll.poll(0, _SOCKETS_AT_ONCE)
            for descriptor, _ in ready:
                client = clients[descriptor]
                meter = client.number
                acks_before = acknowledged[meter]
                if not client.open:
                    self._continue_handshake(client, acks_before)
                    # A handshake is slow. The other sockets stay ready.
                    if time.monotonic() > slice_end:
                        return
                    continue
                try:
                    if new_acks := client.take_acks(acks_before):
                        acknowledged[meter] += new_acks
                        if self._is_paced:
                            self._note_acks(meter, range(acks_before, acks_before + new_acks))
                    client.publish(series, window)
                except OSError as error:
                    self._lose(client, error)
            if len(ready) < _SOCKETS_AT_ONCE or time.monotonic() > slice_end:
                return

    def _now_us(self) -> int:
        return time.monotonic_ns() // 1000 + self._offset_us

    def _note_acks(self, meter: int, numbers: range) -> None:
        time_us = self._now_us()
        schedule = self._series.schedule
        for number in numbers:
            self._acks_us.append(schedule.due_us(meter, number))
            self._acks_us.append(time_us)

    def _continue_handshake(self, client: Client, acknowledged: int) -> None:
        try:
            client.handshake()
        except OSError as error:
            self._lose(client, error)
        if not client.open:
            return
        client.begin_session(acknowledged)
        self.connected += 1
        lost_at = self._lost_at.pop(client, None)
        if lost_at is not None:
            self.reconnects += 1
            self._offline_s += time.monotonic() - lost_at
        self._publish(client)

    def _publish(self, client: Client) -> None:
        if client.open:
            try:
                client.publish(self._series, self.window)
            except OSError as error:
                self._lose(client, error)

    async def connect(
        self, timeout_s: float = CONNECT_TIMEOUT_S, at_once: int | None = None
    ) -> None:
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
        series = self.series_for(SteadySchedule(len(self._clients), self._seed, now_us(), 1))
        self._series = series
        for client in self._clients:
            client.due = 1
        await self.connect()
        deadline = time.monotonic() + CONNECT_TIMEOUT_S
        while not all(series.acknowledged):
            if time.monotonic() > deadline:
                raise VsmgwError("a first reading was not acknowledged")
            await asyncio.sleep(0.001)
        return series

    def _cut(self, address: Address | None) -> int:
        chosen = [client for client in self._clients if client.socket]
        if address is not None:
            chosen = [client for client in chosen if client.meter.address == address]
        for client in chosen:
            self._lose(client, None)
        return len(chosen)

    def disconnect(self) -> None:
        self._cut(None)

    def reconnect(self, address: Address | None = None) -> int:
        """Renews all connections, or those of the meters with this address. Returns how many."""
        count = self._cut(address)
        for client in self._clients:
            self._connect(client)
        return count

    async def send(self, series: Series, stop: Stop, *, is_paced: bool) -> Sending:
        self._series = series
        self._is_paced = is_paced
        self._offset_us = now_us() - time.monotonic_ns() // 1000
        for client in self._clients:
            client.rewind(0)
            client.due = 0
        if isinstance(stop, asyncio.Event):
            stop_event = stop
            end_us = _UNLIMITED
        else:
            stop_event = asyncio.Event()
            end_us = series.start_us + round(stop * 1e6)
        await self._sleep_until(series.start_us)

        cpu_meter = _CpuMeter()
        if is_paced:
            await self._follow_schedule(end_us, stop_event)
        else:
            await self._fill_windows(end_us, stop_event)
        seconds = (self._now_us() - series.start_us) / 1e6
        return Sending(seconds, sum(series.acknowledged), cpu_meter.share())

    async def _sleep_until(self, time_us: int) -> None:
        await asyncio.sleep((time_us - self._now_us()) / 1e6)

    async def _fill_windows(self, end_us: int, stop: asyncio.Event) -> None:
        for client in self._clients:
            client.due = _UNLIMITED
            self._publish(client)
        while (time_us := self._now_us()) < end_us and not stop.is_set():
            await self._sleep_until(min(end_us, time_us + _LONGEST_SLEEP_US))
        self._give_up_unsent()

    async def _follow_schedule(self, end_us: int, stop: asyncio.Event) -> None:
        schedule = self._series.schedule
        next_turn = 0
        while True:
            time_us = self._now_us()
            turns_due = schedule.turns_by(min(time_us, end_us - 1))
            self._send_turns(next_turn, turns_due)
            next_turn = turns_due
            if time_us >= end_us or stop.is_set():
                return
            next_due_us = schedule.time_of_turn(next_turn)
            await self._sleep_until(min(next_due_us, end_us, time_us + _LONGEST_SLEEP_US))

    def _send_turns(self, first: int, end: int) -> None:
        clients = self._clients
        schedule = self._series.schedule
        # A meter's latest turn makes its earlier readings due as well.
        for turn in range(max(first, end - len(clients)), end):
            number, meter = divmod(turn, len(clients))
            client = clients[meter]
            self._turns_us.append(schedule.due_us(meter, client.due))
            self._turns_us.append(self._now_us())
            client.due = number + 1
            self._publish(client)

    def _give_up_unsent(self) -> None:
        for client in self._clients:
            client.due = self._series.sent[client.number]

    def _due(self) -> int:
        return sum(client.due for client in self._clients)

    async def await_acks(self, timeout_s: float) -> int:
        series = self._series
        never_sent = 0
        for _ in range(2):
            deadline = time.monotonic() + timeout_s / 2
            due = self._due()
            while sum(series.acknowledged) < due and time.monotonic() < deadline:
                await asyncio.sleep(0.01)
            never_sent += due - sum(series.sent)
            self._give_up_unsent()
        return never_sent

    async def take_samples(self) -> Samples:
        due = self._due() if self._is_paced else sum(self._series.sent)
        samples = Samples(
            self._cpu_meter.share(),
            due - sum(self._series.acknowledged),
            np.asarray(self._acks_us).reshape(-1, 2),
            np.asarray(self._turns_us).reshape(-1, 2),
        )
        self._cpu_meter = _CpuMeter()
        self._acks_us = array("q")
        self._turns_us = array("q")
        return samples

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._loop.remove_reader(self._poller.epoll.fileno())
            for client in self._clients:
                client.close()
            self._poller.epoll.close()
