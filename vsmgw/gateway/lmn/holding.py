"""The rules for holding a connection and resuming it. The package's docstring has their table."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable

from vsmgw.gateway.lmn.committer import Group
from vsmgw.gateway.lmn.connection import Connection, Work
from vsmgw.gateway.metrics import Stats

# Shorter pauses would cost more in timers than they save.
MIN_PAUSE_S = 0.05


class Holds:
    """Decides whether a connection is held, and knows what each held one waits for.

    A held connection is in one place: in `_claiming`, in a timer, or in `queue`.
    """

    def __init__(self, stats: Stats, on_queued: Callable[[], None]) -> None:
        """`on_queued` asks the reader for a turn."""
        # Those that wait only for room and for their turn, oldest first.
        self.queue: OrderedDict[Connection, None] = OrderedDict()
        # Those that wait for the commit of a group, which claims their meters.
        self._claiming: dict[Connection, Group] = {}
        self._stats = stats
        self._on_queued = on_queued
        self._loop = asyncio.get_running_loop()

    def hold_if_needed(self, connection: Connection, left: list[Work], cost: int) -> None:
        """Call this whenever some of a connection's events have been handled.

        `left` are those that met a full group, or the end of their turn. `cost` is what the others
        count against the rate. The first rule that applies decides.
        """
        if connection in self._claiming:
            # Claim: ended by `claims_committed`.
            connection.hold(left)
        elif connection.rate_limit and (wait_s := connection.rate_limit.spend(cost)) > 0:
            # Rate: ended by the timer.
            connection.hold(left)
            self._stats.throttled.value += 1
            self._loop.call_later(max(wait_s, MIN_PAUSE_S), self._enqueue, connection)
        elif left:
            # No room, or fair turn: ended by `resume_next`.
            connection.hold(left)
            self.queue[connection] = None

    def await_claim(self, connection: Connection, group: Group) -> None:
        """Marks it to be held until the group's commit has fetched its meters' states.

        Another replica may have changed them, and its messages must not be judged by old ones.
        """
        self._claiming[connection] = group

    def awaits_claim(self, connection: Connection) -> bool:
        return connection in self._claiming

    def claims_committed(self, group: Group) -> None:
        claimed = [each for each, its_group in self._claiming.items() if its_group is group]
        for connection in claimed:
            del self._claiming[connection]
            self._enqueue(connection)

    def _enqueue(self, connection: Connection) -> None:
        if not connection.closed:
            self.queue[connection] = None
            self._on_queued()

    def resume_next(self) -> tuple[Connection, list[Work]]:
        """Ends the oldest hold in the queue. The caller must handle the events that waited."""
        connection, _ = self.queue.popitem(last=False)
        return connection, connection.resume()

    def forget(self, connection: Connection) -> None:
        """Call this when a connection has closed.

        A hold can last for days, in which each new connection of a meter ends its last one. The
        closed ones must not pile up here.
        """
        self.queue.pop(connection, None)
        self._claiming.pop(connection, None)
