"""Ctrl-C and SIGTERM: they end a run, but never the removal of what it started."""

import asyncio
import signal
import sys
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from vsmgw.errors import VsmgwError

T = TypeVar("T")


@contextmanager
def handled_by(handler: Any) -> Iterator[None]:
    numbers = [signal.SIGINT, signal.SIGTERM]
    # Under nohup, SIGHUP stays ignored.
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, previous_handler in previous.items():
            signal.signal(number, previous_handler)


def run(main: Coroutine[Any, Any, T], finish_early: Callable[[], bool] = lambda: False) -> T:
    """Like `asyncio.run`. A signal cancels `main` once, unless `finish_early` returns True."""

    async def with_signals() -> T:
        loop = asyncio.get_running_loop()
        task = asyncio.current_task()
        assert task is not None

        def on_signal() -> None:
            if not task.cancelling() and not finish_early():
                print("Stopping, and removing what was started", file=sys.stderr)
                task.cancel()

        with handled_by(lambda *_: loop.call_soon_threadsafe(on_signal)):
            return await main

    try:
        return asyncio.run(with_signals())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None
    except ExceptionGroup as group:
        first = group.exceptions[0]
        while isinstance(first, ExceptionGroup):
            first = first.exceptions[0]
        if isinstance(first, VsmgwError):
            raise first from None
        raise
