"""Time as a collaborator, so that a test can run hours of a state machine without waiting."""

import asyncio
import time
from contextlib import suppress

from vsmgw.metering import times


class Clock:
    """Tells the time and waits. This one is the system's, and is taken at its word.

    A gateway host has a subclass that doubts it (vsmgw/gateway/clock.py), and tests have another.
    """

    # Bound directly, because hot paths call these two.
    now_us = staticmethod(times.now_us)
    monotonic = staticmethod(time.monotonic)

    def earliest_us(self) -> int:
        """A time that has surely come."""
        return self.now_us()

    def latest_us(self) -> int:
        """A time that has surely not passed."""
        return self.now_us()

    def proven_us(self) -> int:
        """A time that is sure enough to delete by."""
        return self.now_us()

    def is_doubtful(self) -> bool:
        """Whether `now_us` may be far off."""
        return False

    def wants_witness(self) -> bool:
        """Whether `hear_meter` is worth calling."""
        return False

    def hear_meter(self, meter: str, time_us: int) -> None:
        """Notes the time that a meter gave a reading which has just arrived."""

    def hear_concentrator(self, time_us: int) -> None:
        """Notes the concentrator's present time."""

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def wait(self, event: asyncio.Event, timeout_s: float | None) -> None:
        """Returns when the event is set or the time is up, whichever comes first."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await event.wait()


SYSTEM_CLOCK = Clock()
