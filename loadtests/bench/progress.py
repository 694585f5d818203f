"""Shows how a load is going: a live line on a terminal, and otherwise a line now and then.

It reads only the generator's own counters, so that the servers under test do no work for it.
"""

import asyncio
import shutil
import sys
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

from loadtests.bench.results import number
from loadtests.load.source import LoadSource
from vsmgw.cli.common import printable, say

_LIVE_INTERVAL_S = 1.0
_SPARSE_INTERVAL_S = 10.0
_ERASE_LINE = "\r\x1b[K"


class Progress(NamedTuple):
    """How far a load has got."""

    acknowledged: int
    # Readings that are due or sent, and have no ack yet.
    backlog: int
    # Of the latest acks. A load without a schedule has none.
    p99_ms: float | None = None


def progress_of(generator: LoadSource) -> Progress:
    load = generator.result
    if load is None:
        return Progress(0, 0)
    _, p99s_ms = load.timeline.series("p99_ms")
    return Progress(load.acknowledged, load.backlog, p99s_ms[-1] if p99s_ms else None)


def _describe(progress: Progress, rate: float, elapsed_s: float, seconds: float) -> str:
    parts = [f"{elapsed_s:.0f} of {number(seconds)} s", f"{number(rate)} acks/s"]
    if progress.p99_ms is not None:
        parts.append(f"ack p99 {number(progress.p99_ms)} ms")
    parts.append(f"backlog {progress.backlog:,}")
    return ", ".join(parts)


def _overwrite_line(text: str) -> None:
    # A line that wraps could not be erased.
    width = shutil.get_terminal_size().columns - 1
    sys.stderr.write(_ERASE_LINE + text[:width])
    sys.stderr.flush()


async def _report(case: str, seconds: float, look: Callable[[], Progress]) -> None:
    is_live = sys.stderr.isatty()
    show = _overwrite_line if is_live else say
    began = time.monotonic()
    last_time = began
    last_acknowledged = 0
    try:
        while True:
            await asyncio.sleep(_LIVE_INTERVAL_S if is_live else _SPARSE_INTERVAL_S)
            now = time.monotonic()
            progress = look()
            rate = max(progress.acknowledged - last_acknowledged, 0) / (now - last_time)
            show(f"  {_describe(progress, rate, now - began, seconds)} ({printable(case)})")
            last_time = now
            last_acknowledged = progress.acknowledged
    finally:
        if is_live:
            _overwrite_line("")


@asynccontextmanager
async def showing_progress(
    case: str, seconds: float, look: Callable[[], Progress]
) -> AsyncIterator[None]:
    """Around a load that is to take `seconds`. `look` is called at most once a second."""
    task = asyncio.create_task(_report(case, seconds, look))
    try:
        yield
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task
