"""One emulated meter: it sends what is due, and keeps each message until it is acknowledged."""

import asyncio
import math
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass

from meter_emulator.dialer import Dialer
from meter_emulator.directory import Directory, Entry
from meter_emulator.ledger import Ledger
from meter_emulator.link import Link, LinkDown, connect
from meter_emulator.messages import Message
from meter_emulator.schedule import Schedule
from meter_emulator.sources import Source
from vsmgw.backoff import Backoff
from vsmgw.errors import InputError, VsmgwError

# With this many unacknowledged, a meter makes no more. It loses none by that, since any past
# reading can be worked out later.
BUFFER = 32
_CONNECT_TIMEOUT_S = 20
# The jitter keeps a host's meters from coming back all at once.
_FIRST_RETRY_S = 0.15
_LONGEST_RETRY_S = 3.0
_RETRY_JITTER = 2 / 3
# Long enough for a gateway to learn of a meter that was just added or renewed.
_REFUSAL_LIMIT_S = 3.0


class Revoked(VsmgwError):
    """The meter has left the site."""


@dataclass
class _Unacknowledged:
    message: Message
    sent: bool = False


class Meter:
    """Sends one meter's messages on schedule, and connects again until it gives up."""

    def __init__(
        self,
        entry: Entry,
        source: Source,
        schedule: Schedule,
        directory: Directory,
        dialer: Dialer,
        ledger: Ledger,
        give_up_s: float,
    ) -> None:
        self.entry = entry
        self.source = source
        self._schedule = schedule
        self._directory = directory
        self._dialer = dialer
        self._ledger = ledger
        self._give_up_s = give_up_s
        self._certificate = entry.cert.read_bytes()
        self._context = entry.tls_context()
        self._times = enumerate(schedule.times())
        self._next = next(self._times, None)
        self._buffer: deque[_Unacknowledged] = deque()
        self._wake = asyncio.Event()
        self._began = 0.0
        # The time of the latest reading that it has made.
        self.clock_us = schedule.start_us
        self._has_connected = False
        # When the gateway last failed to serve, or infinity if it has served since.
        self._failing_since = math.inf
        # The same for a run of failures in which the gateway refused us.
        self._refused_since = math.inf
        self._backoff = Backoff(_FIRST_RETRY_S, _LONGEST_RETRY_S, jitter=_RETRY_JITTER)

    def stop(self) -> None:
        """Make no more readings, and end once those made are acknowledged."""
        self._next = None
        self._wake.set()

    @property
    def _done(self) -> bool:
        return self._next is None and not self._buffer

    async def run(self) -> None:
        self._began = time.monotonic()
        while not self._done:
            tried_at = time.monotonic()
            try:
                if self._failing_since < math.inf:
                    self._look_up()
                async with connect(
                    self._dialer,
                    self.entry.address,
                    self._context,
                    self.entry.meter,
                    window=BUFFER,
                    timeout_s=min(_CONNECT_TIMEOUT_S, self._give_up_s),
                ) as link:
                    tried_at = math.inf
                    with self._ledger.connection(again=self._has_connected):
                        self._has_connected = True
                        await self._serve(link)
            except LinkDown as failure:
                # The wait for an answer that never came was part of the outage.
                self._failing_since = min(self._failing_since, tried_at)
                await self._back_off(failure)

    def _look_up(self) -> None:
        """The gateway may have moved, and the certificate may have been renewed or revoked."""
        try:
            entry = self._directory.look_up(self.entry.meter)
            if entry is None:
                raise Revoked(f"the certificate of meter {self.entry.meter} has been revoked")
            # A meter keeps the key that it has begun to encrypt with.
            self.entry = entry._replace(context=self.entry.context)
            # Loading a key at every attempt would take the processor from a starting gateway.
            certificate = entry.cert.read_bytes()
            if certificate != self._certificate:
                self._context = entry.tls_context()
                self._certificate = certificate
        except (InputError, OSError) as error:
            # Its files may be half-way through a change.
            raise LinkDown(str(error)) from None

    async def _back_off(self, failure: LinkDown) -> None:
        now = time.monotonic()
        self._failing_since = min(self._failing_since, now)
        if failure.refused:
            self._refused_since = min(self._refused_since, now)
        else:
            self._refused_since = math.inf
        end = min(self._failing_since + self._give_up_s, self._refused_since + _REFUSAL_LIMIT_S)
        left_s = end - now
        if left_s <= 0:
            raise VsmgwError(
                f"meter {self.entry.meter} gave up on gateway {self.entry.gateway} at "
                f"{self.entry.address} after {now - self._failing_since:.0f} s: {failure}; "
                "see `vsmgw status` and `vsmgw up`"
            )
        self._ledger.trouble(self.entry, str(failure))
        await self._sleep(min(left_s, self._backoff.next_delay_s()))

    async def _serve(self, link: Link) -> None:
        link.closed.add_done_callback(self._on_event)
        # One for each message at the buffer's head. A gateway acknowledges in that order.
        acks: deque[asyncio.Task[None]] = deque()
        waiting_since = time.monotonic()
        try:
            while True:
                now = time.monotonic()
                if self._collect(acks) or not self._buffer:
                    waiting_since = now
                    self._note_served()
                if self._done:
                    return
                if link.closed.done() or (acks and acks[0].done()):
                    raise LinkDown("the connection was lost")
                patience_s = min(waiting_since, self._failing_since) + self._give_up_s - now
                if acks and patience_s <= 0:
                    self._failing_since = min(waiting_since, self._failing_since)
                    raise LinkDown("it acknowledges nothing")
                due_in_s = self._fill_buffer()
                if self._done:
                    # Its last reports gave nothing to send.
                    return
                while len(acks) < len(self._buffer):
                    acks.append(self._publish(link, self._buffer[len(acks)]))
                await self._sleep(min(due_in_s, patience_s) if acks else due_in_s)
        finally:
            link.closed.remove_done_callback(self._on_event)
            for ack in acks:
                ack.cancel()

    def _note_served(self) -> None:
        if self._failing_since < math.inf:
            self._ledger.recovered(self.entry)
        self._failing_since = math.inf
        self._refused_since = math.inf

    def _collect(self, acks: deque[asyncio.Task[None]]) -> bool:
        """Takes acknowledged messages out of the buffer. Returns whether there were any."""
        acknowledged = []
        while acks and acks[0].done() and acks[0].exception() is None:
            acks.popleft()
            acknowledged.append(self._buffer.popleft().message)
        if acknowledged:
            self._backoff.reset()
            self._ledger.acknowledged(self.entry, acknowledged)
        return bool(acknowledged)

    def _fill_buffer(self) -> float:
        """Returns the seconds until more is due."""
        while self._next is not None and len(self._buffer) < BUFFER:
            number, time_us = self._next
            due_in_s = self._schedule.due_in_s(
                time_us, time.monotonic() - self._began, follows_clock=self.source.follows_clock
            )
            if due_in_s > 0:
                return due_in_s
            self._buffer.extend(map(_Unacknowledged, self.source.messages(number, time_us)))
            self.clock_us = time_us
            self._next = next(self._times, None)
        return math.inf

    def _publish(self, link: Link, item: _Unacknowledged) -> asyncio.Task[None]:
        self._ledger.sent(self.entry, item.message, again=item.sent)
        item.sent = True
        topic = item.message.topic(self.entry.meter)
        ack = asyncio.create_task(link.publish(topic, item.message.payload, qos=1))
        ack.add_done_callback(self._on_event)
        return ack

    def _on_event(self, future: asyncio.Future[None]) -> None:
        if not future.cancelled():
            future.exception()  # Seen: asyncio would log it otherwise.
            self._wake.set()

    async def _sleep(self, seconds: float) -> None:
        self._wake.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(None if seconds == math.inf else seconds):
                await self._wake.wait()
