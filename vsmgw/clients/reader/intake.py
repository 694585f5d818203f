"""Decides which frames go into the spool, and what happens when it has no room."""

import secrets
from collections.abc import Callable

from vsmgw.clients.reader.clock import ReaderClock, Stamp
from vsmgw.clients.reader.console import Console, Counts
from vsmgw.clients.reader.framing import Frame
from vsmgw.clients.reader.queue import NoRoomError
from vsmgw.clients.reader.records import MAX_FRAME_BYTES, Record
from vsmgw.clients.reader.spool import Spool
from vsmgw.clients.reader.thinning import Stamped, Thinner
from vsmgw.metering.periods import MINUTE_US, QUARTER_US

# For each meter and cause: this many broken frames at once, and then one in each interval.
BROKEN_BURST = 10
BROKEN_EVERY_US = 10 * MINUTE_US
_ID_BYTES = 12


class Intake:
    """Spools the frames of a source that cannot wait, such as a serial port.

    When a queue is nearly full, only the quarter-hours' frames go in, so that a long outage still
    leaves the bills whole. When it is full, new frames are lost, and never the spooled ones.
    """

    def __init__(
        self,
        spool: Spool,
        clock: ReaderClock,
        every_us: int | None,
        counts: Counts,
        console: Console,
    ) -> None:
        self._spool = spool
        self._clock = clock
        self._every_us = every_us
        self._counts = counts
        self._console = console
        self._thinner = Thinner()
        # By meter and cause, the boot time at which a whole burst is allowed again.
        self._burst_back_us: dict[tuple[str, str], int] = {}

    def take(self, frame: Frame, arrival: Stamp) -> None:
        item = Stamped(frame, self._clock.unique(arrival))
        is_short_of_room = self._is_short_of_room(frame.meter)
        if frame.is_broken:
            self._counts.broken += 1
            if frame.data and not is_short_of_room and self._may_forward(item):
                self._store([*self._thinner.release(), item])
            return
        self._counts.read[frame.meter] += 1
        span_us = QUARTER_US if is_short_of_room else self._every_us
        if span_us is None:
            self._store([*self._thinner.release(), item])
        else:
            self._store(self._thinner.take(item, span_us))
            self._counts.thinned = self._thinner.dropped

    def release_overdue(self) -> None:
        self._store(self._thinner.release_overdue(self._clock.boot_us()))

    def release(self) -> None:
        self._store(self._thinner.release())

    def _may_forward(self, item: Stamped) -> bool:
        problem = item.frame.problem
        assert problem is not None
        key = (item.frame.meter, problem.cause)
        now_us = item.stamp.boot_us
        back_us = max(self._burst_back_us.get(key, now_us), now_us) + BROKEN_EVERY_US
        if back_us - now_us > BROKEN_BURST * BROKEN_EVERY_US:
            return False
        if key not in self._burst_back_us:
            self._console.say(f"{item.frame.meter}: a broken frame: {problem.detail}")
        self._burst_back_us[key] = back_us
        return True

    def _is_short_of_room(self, meter: str) -> bool:
        if not self._spool.queues[meter].is_nearly_full():
            self._console.resolve(f"reserve {meter}", f"{meter}: the spool has room again")
            return False
        self._console.say_once(
            f"reserve {meter}",
            f"{meter}: THE SPOOL IS NEARLY FULL, so only each quarter-hour's frame is kept. "
            "Bring the gateway back, or raise --spool-size",
        )
        return True

    def _store(self, items: list[Stamped]) -> None:
        for frame, stamp in items:
            frame_id = secrets.token_bytes(_ID_BYTES)
            record = Record(frame_id, stamp, frame.format.topic, frame.data[:MAX_FRAME_BYTES])
            subject = f"room {frame.meter}"
            try:
                self._append(frame.meter, record)
            except NoRoomError as error:
                self._counts.lost += 1
                text = f"{frame.meter}: NEW FRAMES ARE LOST, because {error}. The spooled ones stay"
                self._console.say_once(subject, text)
            else:
                self._counts.spooled += 1
                self._console.resolve(subject, f"{frame.meter}: frames are spooled again")

    def _append(self, meter: str, record: Record) -> None:
        self._spool.queues[meter].append(record)


class WaitingIntake(Intake):
    """Spools the frames of a file or a pipe, which loses nothing while the reader waits."""

    def __init__(
        self,
        spool: Spool,
        clock: ReaderClock,
        every_us: int | None,
        counts: Counts,
        console: Console,
        wait_for_room: Callable[[str], bool],
    ) -> None:
        """`wait_for_room` waits a moment, or returns False if this meter will get none."""
        super().__init__(spool, clock, every_us, counts, console)
        self._wait_for_room = wait_for_room

    def _is_short_of_room(self, meter: str) -> bool:
        return False

    def _append(self, meter: str, record: Record) -> None:
        while True:
            try:
                return super()._append(meter, record)
            except NoRoomError as error:
                if not self._wait_for_room(meter):
                    raise
                self._console.say_once("waiting", f"{error}, so reading waits for room")
