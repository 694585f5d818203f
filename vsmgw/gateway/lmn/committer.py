"""Group commit: one commit is in flight, and the next holds whatever arrived meanwhile.

The reader says when a group is ready. A commit that fails is tried again until it succeeds, and its
acks wait.
"""

import asyncio
from collections.abc import Callable, Mapping
from typing import Protocol

from vsmgw.backoff import Backoff
from vsmgw.gateway.metrics import Stats
from vsmgw.service import logs
from vsmgw.service.clock import SYSTEM_CLOCK, Clock
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Commit, Journal, MeterState

_FIRST_RETRY_S = 0.02
_LONGEST_RETRY_S = 0.5


class Waiter(Protocol):
    """A connection that waits for its acks."""

    def send(self, data: bytes) -> None: ...


class Group:
    """What the next commit will hold, and the replies that wait for it."""

    __slots__ = (
        "arrivals",
        "claimed",
        "claims",
        "commit",
        "is_observed",
        "messages",
        "replies",
        "size_bytes",
    )

    def __init__(self, commit: Commit) -> None:
        self.commit = commit
        self.replies: dict[Waiter, bytes] = {}
        # An estimate of its memory. Whatever is added must raise it: zero means nothing to do.
        self.size_bytes = 0
        self.messages = 0
        # An observer's ping is committed even if no meter sends, or it would not see the store.
        self.is_observed = False
        # For the ack latency: each turn's time, and how many messages had arrived by its end.
        self.arrivals: list[tuple[float, int]] = []
        # Among replicas: meters that have just connected, with their gateways, then their states.
        self.claims: dict[str, str] = {}
        self.claimed: dict[str, MeterState] = {}

    @property
    def must_append(self) -> bool:
        commit = self.commit
        has_data = bool(commit.entries or commit.rejected or commit.states or commit.digests)
        return has_data or self.is_observed

    def add_claims(self, gateways_by_meter: Mapping[str, str]) -> None:
        self.size_bytes += len(gateways_by_meter.keys() - self.claims.keys())
        self.claims |= gateways_by_meter


class CommitListener(Protocol):
    """What the connections' side must hear of commits."""

    def on_handover(self, group: Group) -> None:
        """The group has claimed meters, or lost some to another replica. Its acks go out next."""

    def on_room(self) -> None:
        """A new group is open, so held connections may go on."""


class Committer:
    """Writes each group to the journal, and then sends its acks."""

    def __init__(
        self,
        journal: Journal,
        stats: Stats,
        max_group_bytes: int,
        on_commit: Callable[[], None],
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        """`on_commit` is called whenever new readings are on disk."""
        self.has_replicas = journal.coordinator is not None
        # The open group. Add to it, and then call `note_arrivals` and `submit`.
        self.group = self._new_group()
        self.max_group_bytes = max_group_bytes
        # Why commits fail, while they do.
        self.problem: str | None = None
        self._journal = journal
        self._stats = stats
        self._on_commit = on_commit
        self._clock = clock
        self._backoff = Backoff(_FIRST_RETRY_S, _LONGEST_RETRY_S, jitter=0)
        self._has_work = asyncio.Event()
        self._is_idle = asyncio.Event()
        self._is_idle.set()
        self._attempt_began: float | None = None

    @property
    def has_room(self) -> bool:
        return self.group.size_bytes < self.max_group_bytes

    def note_arrivals(self, arrived: float) -> None:
        """Call after adding to `group`, with the monotonic time at which that was read."""
        group = self.group
        if not group.size_bytes:
            return
        if group.arrivals:
            _, timed_messages = group.arrivals[-1]
            if group.messages == timed_messages:
                # It has no new message to time.
                return
        else:
            age_us = int((self._clock.monotonic() - arrived) * 1e6)
            group.commit.received_us = self._clock.now_us() - age_us
        group.arrivals.append((arrived, group.messages))

    def submit(self) -> None:
        """Has the open group written as soon as the disk is free."""
        if self.group.size_bytes:
            self._is_idle.clear()
            self._has_work.set()

    def stuck_s(self) -> float:
        """How long the present attempt has taken."""
        return 0 if self._attempt_began is None else self._clock.monotonic() - self._attempt_began

    async def drained(self) -> None:
        """Returns once all that was submitted is on disk and acknowledged."""
        await self._is_idle.wait()

    async def run(self, listener: CommitListener) -> None:
        in_flight = self._close_group()
        writing = self._start_writing(in_flight)
        while True:
            await writing
            written = in_flight
            # The disk works on the next group while this one's acks go out.
            in_flight = self._close_group()
            writing = self._start_writing(in_flight)
            # Lets that task begin.
            await asyncio.sleep(0)
            if written.claims or written.commit.fenced:
                listener.on_handover(written)
            self._acknowledge(written)
            listener.on_room()
            if not in_flight.size_bytes:
                if not self._has_work.is_set():
                    self._is_idle.set()
                await self._has_work.wait()

    def _close_group(self) -> Group:
        """Returns the open group, and opens a new one."""
        self._has_work.clear()
        closed = self.group
        self.group = self._new_group()
        return closed

    def _new_group(self) -> Group:
        return Group(Commit(digests=None if self.has_replicas else []))

    def _start_writing(self, group: Group) -> "asyncio.Future[None]":
        if group.must_append or group.claims:
            return asyncio.create_task(self._write(group), name="commit")
        nothing = asyncio.get_running_loop().create_future()
        nothing.set_result(None)
        return nothing

    async def _write(self, group: Group) -> None:
        must_append = group.must_append
        while True:
            self._attempt_began = self._clock.monotonic()
            try:
                if must_append:
                    await self._journal.append(group.commit)
                    self._stats.commit.observe(self.stuck_s())
                    # If the claim fails, the next attempt must not store the readings again.
                    must_append = False
                if group.claims and (coordinator := self._journal.coordinator):
                    group.claimed = await coordinator.claim(group.claims)
                break
            except UnavailableError as error:
                self._stats.commit_errors.value += 1
                if self.problem != str(error):
                    logs.error("not acknowledging", detail=str(error))
                self.problem = str(error)
            finally:
                self._attempt_began = None
            await self._clock.sleep(self._backoff.next_delay_s())
        if self.problem is not None:
            logs.info("acknowledging again")
            self.problem = None
            self._backoff.reset()

    def _acknowledge(self, group: Group) -> None:
        if group.commit.entries:
            self._stats.accepted.value += len(group.commit.entries)
            self._on_commit()
        for waiter, replies in group.replies.items():
            waiter.send(replies)
        now = self._clock.monotonic()
        counted = 0
        for arrived, messages in group.arrivals:
            if messages > counted:
                self._stats.ack.observe(now - arrived, messages - counted)
            counted = messages
