"""Load from several processes, for rates that one cannot make.

The pool makes one schedule, and each worker follows it for every nth meter. So the readings and
their times do not depend on how many workers there are. The workers hand over each single
latency, and percentiles are taken over all of them.
"""

import asyncio
import itertools
import math
import socket
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

from loadtests.load.channel import read_message, write_message
from loadtests.load.client import Meter
from loadtests.load.generator import Generator
from loadtests.load.result import Samples
from loadtests.load.series import Series
from loadtests.load.source import CONNECT_TIMEOUT_S, LoadSource, Sending, Stop
from vsmgw.errors import VsmgwError

_GONE = "a generator process has ended unexpectedly"


class _WorkerProcess:
    """A child process that runs `worker`, and the requests that it has yet to answer."""

    def __init__(
        self, meters: slice, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, fd: int
    ) -> None:
        self.meters = meters
        # In a session of its own, so that Ctrl-C is ours to handle.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "loadtests.load.worker", str(fd)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            pass_fds=[fd],
            start_new_session=True,
        )
        self._writer = writer
        self._numbers = itertools.count()
        self._answers: dict[int, asyncio.Future[Any]] = {}
        self._listening = asyncio.create_task(self._listen(reader))

    async def _listen(self, reader: asyncio.StreamReader) -> None:
        try:
            while message := await read_message(reader):
                self._settle(*message)
        finally:
            for number in list(self._answers):
                self._settle(number, VsmgwError(_GONE))

    def _settle(self, number: int, outcome: object) -> None:
        answer = self._answers.pop(number, None)
        if answer is not None and not answer.done():
            answer.set_result(outcome)

    def tell(self, name: str, *arguments: object) -> int:
        """Makes a request, and returns its number."""
        number = next(self._numbers)
        write_message(self._writer, (number, name, arguments))
        return number

    async def ask(self, name: str, *arguments: object) -> Any:
        if self._listening.done():
            raise VsmgwError(_GONE)
        answer = asyncio.get_running_loop().create_future()
        self._answers[self.tell(name, *arguments)] = answer
        outcome = await answer
        if isinstance(outcome, VsmgwError):
            raise outcome
        return outcome

    def close(self) -> None:
        self._listening.cancel()
        self._writer.close()
        self.process.kill()
        self.process.wait()


class GeneratorPool(LoadSource):
    """Its processes start with the first `connect`, and end with `close`."""

    _head_start_us = 150_000

    def __init__(self, meters: Sequence[Meter], seed: int, window: int, processes: int) -> None:
        super().__init__(meters, seed)
        self._window = window
        self._processes = min(processes, len(meters))
        self._workers: list[_WorkerProcess] = []

    @property
    def pids(self) -> list[int]:
        return [worker.process.pid for worker in self._workers]

    async def _start_workers(self) -> None:
        for index in range(self._processes):
            ours, theirs = socket.socketpair()
            with theirs:
                reader, writer = await asyncio.open_connection(sock=ours)
                meters = slice(index, None, self._processes)
                self._workers.append(_WorkerProcess(meters, reader, writer, theirs.fileno()))
        await asyncio.gather(
            *(
                worker.ask("prepare", self.meters[worker.meters], self._seed, self._window)
                for worker in self._workers
            )
        )

    async def _ask_all(self, name: str, *arguments: object) -> list[Any]:
        return await asyncio.gather(*(worker.ask(name, *arguments) for worker in self._workers))

    async def connect(
        self, timeout_s: float = CONNECT_TIMEOUT_S, at_once: int | None = None
    ) -> None:
        if not self._workers:
            await self._start_workers()
        at_once_each = math.ceil(at_once / self._processes) if at_once else None
        await self._ask_all("connect", timeout_s, at_once_each)

    def disconnect(self) -> None:
        for worker in self._workers:
            worker.tell("disconnect")

    async def send(self, series: Series, stop: Stop, *, is_paced: bool) -> Sending:
        self._series = series
        seconds = None if isinstance(stop, asyncio.Event) else stop
        sendings = asyncio.gather(
            *(
                worker.ask("send", series.schedule.part(worker.meters), seconds, is_paced)
                for worker in self._workers
            )
        )
        if isinstance(stop, asyncio.Event):
            _, parts = await asyncio.gather(self._stop_on(stop), sendings)
        else:
            parts = await sendings
        return Sending(
            max(part.seconds for part in parts),
            sum(part.acknowledged for part in parts),
            max(part.cpu_share for part in parts),
        )

    async def _stop_on(self, event: asyncio.Event) -> None:
        await event.wait()
        await self._ask_all("stop")

    async def await_acks(self, timeout_s: float) -> int:
        return sum(await self._ask_all("await_acks", timeout_s))

    async def take_samples(self) -> Samples:
        answers = await self._ask_all("take_samples")
        for worker, (_, sent, acknowledged) in zip(self._workers, answers, strict=True):
            self._series.sent[worker.meters] = sent
            self._series.acknowledged[worker.meters] = acknowledged
        return Samples.merged([samples for samples, _, _ in answers])

    def close(self) -> None:
        for worker in self._workers:
            worker.close()


def load_source(meters: Sequence[Meter], seed: int, window: int, processes: int) -> LoadSource:
    if processes == 1:
        return Generator(meters, seed, window)
    return GeneratorPool(meters, seed, window, processes)
