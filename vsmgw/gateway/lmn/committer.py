"""Group commit: one commit is in flight, and the next holds whatever arrived meanwhile.

There is no timer. A commit that fails is tried again until it succeeds, and its acks wait.
"""

import asyncio
import time
from collections.abc import Callable
from typing import Protocol

from vsmgw.gateway.metrics import Stats
from vsmgw.metering.times import now_us
from vsmgw.service import logs
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Commit, Journal, MeterState

_FIRST_RETRY_S, _LAST_RETRY_S = 0.02, 0.5


class Waiter(Protocol):
    def send(self, data: bytes) -> None: ...


class Group:
    """What the next commit will hold, and the replies that wait for it."""

    __slots__ = ("arrivals", "claimed", "claims", "commit", "messages", "replies", "size")

    def __init__(self) -> None:
        self.commit = Commit()
        self.replies: dict[Waiter, bytes] = {}
        self.size = self.messages = 0
        # (time, how many messages had arrived by then)
        self.arrivals: list[tuple[float, int]] = []
        # Among replicas: meters that have just connected, with their gateways, then their states.
        self.claims: dict[str, str] = {}
        self.claimed: dict[str, MeterState] = {}

    @property
    def has_data(self) -> bool:
        return bool(self.commit.entries or self.commit.rejected or self.commit.states)


class Committer:
    def __init__(self, journal: Journal, stats: Stats, max_pending_bytes: int) -> None:
        self.group = Group()
        self.max_pending_bytes = max_pending_bytes
        self.problem: str | None = None
        self.on_room: Callable[[], None] = lambda: None
        self.on_commit: Callable[[], None] = lambda: None
        self.on_handover: Callable[[Group], None] = lambda _: None
        self.shared = journal.peers is not None
        self._journal, self._stats = journal, stats
        self._work, self._idle = asyncio.Event(), asyncio.Event()
        self._idle.set()
        self._attempt_began: float | None = None

    @property
    def has_room(self) -> bool:
        return self.group.size < self.max_pending_bytes

    def submit(self, arrived: float) -> None:
        """Call after adding to `group`, with the monotonic time at which that was read."""
        group = self.group
        if group.size and group.messages > (group.arrivals[-1][1] if group.arrivals else -1):
            if not group.arrivals:
                group.commit.received_us = now_us() - int((time.monotonic() - arrived) * 1e6)
            group.arrivals.append((arrived, group.messages))
            self._idle.clear()
            self._work.set()

    def stuck_s(self) -> float:
        """How long the present attempt has taken."""
        return 0 if self._attempt_began is None else time.monotonic() - self._attempt_began

    async def drained(self) -> None:
        await self._idle.wait()

    async def run(self) -> None:
        group = self._take()
        writing = self._start(group)
        while True:
            await writing
            done, group = group, self._take()
            # The disk works on the next group while this one's acks go out.
            writing = self._start(group)
            await asyncio.sleep(0)
            self._finish(done)
            self.on_room()
            if not group.size:
                if not self._work.is_set():
                    self._idle.set()
                await self._work.wait()

    def _take(self) -> Group:
        self._work.clear()
        group, self.group = self.group, Group()
        return group

    def _start(self, group: Group) -> "asyncio.Future[None]":
        if group.has_data or group.claims:
            return asyncio.create_task(self._write(group), name="commit")
        nothing = asyncio.get_running_loop().create_future()
        nothing.set_result(None)
        return nothing

    async def _write(self, group: Group) -> None:
        delay_s, written = _FIRST_RETRY_S, not group.has_data
        while True:
            self._attempt_began = time.monotonic()
            try:
                if not written:
                    await self._journal.append(group.commit)
                    self._stats.commit.observe(self.stuck_s())
                    written = True
                if group.claims and (peers := self._journal.peers):
                    group.claimed = await peers.claim(group.claims)
                break
            except UnavailableError as error:
                self._stats.commit_errors.value += 1
                if self.problem != str(error):
                    logs.error("not acknowledging", detail=str(error))
                self.problem = str(error)
            finally:
                self._attempt_began = None
            await asyncio.sleep(delay_s)
            delay_s = min(2 * delay_s, _LAST_RETRY_S)
        if self.problem is not None:
            logs.info("acknowledging again")
            self.problem = None

    def _finish(self, group: Group) -> None:
        if group.claims or group.commit.fenced:
            self.on_handover(group)
        if group.commit.entries:
            self._stats.accepted.value += len(group.commit.entries)
            self.on_commit()
        for waiter, replies in group.replies.items():
            waiter.send(replies)
        now, before = time.monotonic(), 0
        for arrived, messages in group.arrivals:
            if messages > before:
                self._stats.ack.observe(now - arrived, messages - before)
            before = messages
