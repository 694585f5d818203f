"""A thread that does an event loop's jobs in order.

`loop.run_in_executor` does the same with two futures and three locks for each job. On a host that
sleeps between its commits, that costs about as much as the commit's own statements.
"""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")
_Job = tuple[Callable[[], Any], "asyncio.Future[Any]"]


class Worker:
    """Starts its thread with the first job. A job that is cancelled before its turn is not done."""

    def __init__(self, name: str) -> None:
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._is_closed = False

    def submit(self, job: Callable[[], T]) -> "asyncio.Future[T]":
        if self._is_closed:
            raise RuntimeError(f"the {self._thread.name} thread has ended")
        if self._thread.ident is None:
            self._thread.start()
        outcome: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._jobs.put((job, outcome))
        return outcome

    def _run(self) -> None:
        while self._do_next():
            pass

    def _do_next(self) -> bool:
        """In a call of its own, so that an idle thread holds on to no job's data."""
        waiting = self._jobs.get()
        if waiting is None:
            return False
        job, outcome = waiting
        if outcome.cancelled():
            return True
        try:
            result = job()
        except BaseException as error:  # noqa: BLE001 - The caller gets it.
            _report(outcome, outcome.set_exception, error)
        else:
            _report(outcome, outcome.set_result, result)
        return True

    def close(self) -> None:
        """Returns when all jobs are done."""
        self._is_closed = True
        if self._thread.is_alive():
            self._jobs.put(None)
            self._thread.join()


def _report(outcome: "asyncio.Future[Any]", settle: Callable[[Any], None], value: object) -> None:
    def on_loop() -> None:
        if not outcome.cancelled():
            settle(value)

    # It raises if the loop has been closed, and then nobody waits.
    with suppress(RuntimeError):
        outcome.get_loop().call_soon_threadsafe(on_loop)
