"""Notices when this process did not run: it was frozen, starved, or its machine slept."""

import asyncio
import time

_TICK_S = 0.1
# A tick that comes later than this was held up.
_LATEST_TICK_S = 0.4


def _now_s() -> float:
    """On Linux, the monotonic clock stands still while the machine sleeps."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class StallWatch:
    """Adds up the time that the process has missed."""

    def __init__(self) -> None:
        self._missed_s = 0.0
        self._ticked_at = _now_s()

    def missed_s(self) -> float:
        """So far. It includes a stall that has only just ended."""
        self._tick()
        return self._missed_s

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_TICK_S)
            self._tick()

    def _tick(self) -> None:
        now = _now_s()
        if now - self._ticked_at > _LATEST_TICK_S:
            self._missed_s += now - self._ticked_at
        self._ticked_at = now
