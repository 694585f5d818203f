"""Time as a collaborator, so that a test can run hours of a state machine without waiting."""

import asyncio
import time
from contextlib import suppress

from vsmgw.metering import times


class Clock:
    """Tells the time and waits. This one is the system's; tests have a subclass."""

    # Bound directly, because hot paths call these two.
    now_us = staticmethod(times.now_us)
    monotonic = staticmethod(time.monotonic)

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def wait(self, event: asyncio.Event, timeout_s: float | None) -> None:
        """Returns when the event is set or the time is up, whichever comes first."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await event.wait()


SYSTEM_CLOCK = Clock()
