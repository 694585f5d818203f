"""Waits for a condition by polling it."""

import asyncio
import time
from collections.abc import Callable

from vsmgw.errors import VsmgwError

_POLL_S = 0.02


async def until(condition: Callable[[], object], timeout_s: float) -> bool:
    """Returns whether the condition came true in time."""
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() >= deadline:
            return False
        await asyncio.sleep(_POLL_S)
    return True


def block_until(
    condition: Callable[[], object], timeout_s: float, complaint: str, poll_s: float = _POLL_S
) -> None:
    """Raises `complaint` unless the condition comes true in time."""
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            raise VsmgwError(f"{complaint} within {timeout_s} s")
        time.sleep(poll_s)
