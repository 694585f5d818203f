"""A journal in memory and a clock that never waits, for tests of the gateway's state machines."""

import asyncio
import math
import sqlite3
import time
from collections import Counter
from contextlib import ExitStack
from unittest.mock import patch

import msgspec

from vsmgw.service.clock import Clock
from vsmgw.site import CONCENTRATOR
from vsmgw.storage.digests import catch_up
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Backlog, MeterState, PackedState, Page, Parked
from vsmgw.storage.schema import SchemaState
from vsmgw.storage.sqlite import record_tables, schema
from vsmgw.storage.sqlite.database import Database
from vsmgw.storage.sqlite.records import SqliteRecords

_BOOT_S = 1000.0


def packed(states):
    """For a `Commit`."""
    return {meter: PackedState.of(state) for meter, state in states.items()}


class FakeClock(Clock):
    """Time that stands still while any task can run, and then jumps to the next timer.

    Inside `with FakeClock() as clock`, it is the time of the running event loop and of the `time`
    module, so `asyncio.sleep` and `asyncio.timeout` take no real time either. It does not wait for
    threads or other processes: use it with parts that live on the event loop alone.
    """

    def __init__(self, start_us=None):
        self._start_us = time.time_ns() // 1000 if start_us is None else start_us
        self._monotonic_s = _BOOT_S
        self._patches = ExitStack()

    def __enter__(self):
        selector = asyncio.get_running_loop()._selector
        real_select = selector.select

        def select(timeout_s=None):
            if timeout_s is None:
                return real_select(None)
            ready = real_select(0)
            if not ready:
                # Rounding must not leave the clock just short of the timer.
                self._monotonic_s = math.nextafter(self._monotonic_s + timeout_s, math.inf)
            return ready

        self._patches.enter_context(patch.object(selector, "select", select))
        self._patches.enter_context(patch("time.monotonic", self.monotonic))
        self._patches.enter_context(patch("time.time", lambda: self.now_us() / 1e6))
        self._patches.enter_context(patch("time.time_ns", lambda: self.now_us() * 1000))
        return self

    def __exit__(self, *_):
        self._patches.close()

    @property
    def elapsed_s(self):
        return self._monotonic_s - _BOOT_S

    def now_us(self):
        return self._start_us + round(self.elapsed_s * 1e6)

    def monotonic(self):
        return self._monotonic_s

    async def advance(self, seconds=0):
        """Runs all that is due within `seconds`, in order, until every task waits again."""
        await asyncio.sleep(seconds)
        await asyncio.sleep(1e-7)

    def stall(self, seconds):
        """Lets time pass while nothing runs, as in a process that is stopped."""
        self._monotonic_s += seconds


class _InlineDatabase:
    """SQLite in memory and without threads. It lets the real queries serve as the records."""

    def __init__(self, check_available):
        self._check_available = check_available
        self._db = sqlite3.connect(":memory:")
        schema.apply(self._db, schema.JOURNAL, SchemaState(0))

    async def write(self, work, *args, **kwargs):
        await asyncio.sleep(0)
        self._check_available()
        with self._db:
            return work(self._db, *args, **kwargs)

    read = write
    rows = Database.rows
    value = Database.value

    def close(self):
        self._db.close()


class MemoryJournal:
    """A `Journal` that keeps everything, and that a test can look into, stall and break.

    Set `problem` to a text, and every call fails with it. Clear `disk_ready`, and `append` waits.
    """

    id = "memory"

    def __init__(self, recipients=(CONCENTRATOR,), coordinator=None):
        self.coordinator = coordinator
        self.problem = None
        self.disk_ready = asyncio.Event()
        self.disk_ready.set()
        self.commits = []
        self.entries = []
        self.rejected = []
        self._received_us = []
        self._states = {}
        self._cursors = dict.fromkeys(recipients, 0)
        self._parked = {recipient: [] for recipient in recipients}
        self._last_parked_id = 0
        self._database = _InlineDatabase(self._check_available)
        self.records = SqliteRecords(self._database)

    def _check_available(self):
        if self.problem is not None:
            raise UnavailableError(self.problem)

    async def append(self, commit):
        await self.disk_ready.wait()
        await self._database.write(record_tables.add_commit, commit)
        self.commits.append(commit)
        self._add_entries(commit.entries, commit.received_us)
        self.rejected += commit.rejected
        for meter, state in commit.states.items():
            self._states[meter] = state.data
        for new in commit.digests or ():
            state = msgspec.msgpack.decode(self._states[new.meter], type=MeterState)
            catch_up(state, [new])
            self._states[new.meter] = msgspec.msgpack.encode(state)

    def _add_entries(self, entries, received_us):
        self.entries += entries
        self._received_us += [received_us] * len(entries)

    async def meter_states(self):
        self._check_available()
        decode = msgspec.msgpack.Decoder(MeterState).decode
        return {meter: decode(state) for meter, state in self._states.items()}

    async def tail(self):
        return len(self.entries)

    def has_news(self, recipient):
        return self._cursors[recipient] < len(self.entries)

    async def read(self, recipient, limit, after=None):
        self._check_available()
        after = max(self._cursors[recipient], after or 0)
        entries = self.entries[after : after + limit]
        upto = after + len(entries)
        arrivals = list(Counter(self._received_us[after:upto]).items())
        return Page(
            after, upto, after == 0, entries, arrivals, len(msgspec.msgpack.encode(entries))
        )

    async def advance(self, recipient, to, refused=()):
        self._check_available()
        parked = self._parked[recipient]
        for entry, cause in refused:
            if all(each.entry != entry for each in parked):
                self._last_parked_id += 1
                parked.append(Parked(self._last_parked_id, entry, cause))
        self._cursors[recipient] = to

    async def parked(self, recipient, after_id, limit):
        self._check_available()
        return [each for each in self._parked[recipient] if each.id > after_id][:limit]

    async def unpark(self, recipient, delivered):
        self._check_available()
        self._parked[recipient] = [
            each for each in self._parked[recipient] if each not in delivered
        ]
        self._add_entries([each.entry for each in delivered], time.time_ns() // 1000)

    async def backlog(self, recipient):
        self._check_available()
        waiting_us = self._received_us[self._cursors[recipient] :]
        oldest_us = waiting_us[0] if waiting_us else None
        return Backlog(len(waiting_us), oldest_us, len(self._parked[recipient]))

    async def history(self, gateway, after, before_us, limit):
        self._check_available()
        first_copies = {}
        for entry in self.entries:
            its_gateway, meter, time_us, _ = entry
            if its_gateway == gateway and after < (time_us, meter) and time_us < before_us:
                first_copies.setdefault((time_us, meter), entry)
        return [first_copies[key] for key in sorted(first_copies)[:limit]]

    async def histories(self, gateways, from_us, before_us, limit):
        found = {}
        for gateway in gateways:
            entries = await self.history(gateway, (from_us, ""), before_us, limit + 1)
            limit -= len(entries)
            if limit < 0:
                break
            found[gateway] = entries
        return found

    async def maintain(self, proven_us):
        return False

    async def quota_problems(self):
        return []

    def loss(self):
        return None

    def sizes(self):
        return {"file": 0, "quota": 1 << 40}

    async def close(self):
        self._database.close()
