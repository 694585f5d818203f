"""One process of a `GeneratorPool`. It does as it is asked, until its socket to the pool closes.

The kernel closes that socket when the pool's process dies, so even a SIGKILL leaves no worker.
"""

import asyncio
import socket
import sys
from collections.abc import Sequence
from typing import Any

from loadtests.load.channel import read_message, write_message
from loadtests.load.client import Meter
from loadtests.load.generator import Generator
from loadtests.load.result import Samples
from loadtests.load.schedule import Schedule
from loadtests.load.source import Sending
from vsmgw.errors import VsmgwError


class Worker:
    """The requests that a pool may make, by their names. Several may be under way at once."""

    _generator: Generator

    def __init__(self) -> None:
        self._stop = asyncio.Event()

    async def prepare(self, meters: Sequence[Meter], seed: int, window: int) -> None:
        for meter in meters:
            meter.credentials.context()
            # Thousands take a while, and the pool may go meanwhile.
            await asyncio.sleep(0)
        self._generator = Generator(meters, seed, window)

    async def connect(self, timeout_s: float, at_once: int | None) -> None:
        await self._generator.connect(timeout_s, at_once)

    async def disconnect(self) -> None:
        self._generator.disconnect()

    async def send(self, schedule: Schedule, seconds: float | None, is_paced: bool) -> Sending:
        """Without `seconds`, until `stop` is asked for."""
        self._stop.clear()
        series = self._generator.series_for(schedule)
        stop = self._stop if seconds is None else seconds
        return await self._generator.send(series, stop, is_paced=is_paced)

    async def stop(self) -> None:
        self._stop.set()

    async def await_acks(self, timeout_s: float) -> int:
        return await self._generator.await_acks(timeout_s)

    async def take_samples(self) -> tuple[Samples, list[int], list[int]]:
        """With each meter's counts of sent and acknowledged readings."""
        series = self._generator.series
        return await self._generator.take_samples(), series.sent, series.acknowledged


async def _serve(pool: socket.socket) -> None:
    reader, writer = await asyncio.open_connection(sock=pool)
    worker = Worker()

    async def answer(number: int, name: str, arguments: tuple[Any, ...]) -> None:
        try:
            outcome = await getattr(worker, name)(*arguments)
        except (VsmgwError, OSError) as error:
            outcome = VsmgwError(str(error))
        write_message(writer, (number, outcome))

    async with asyncio.TaskGroup() as group:
        while request := await read_message(reader):
            group.create_task(answer(*request))
        # Without waiting for what is under way.
        sys.exit()


if __name__ == "__main__":
    asyncio.run(_serve(socket.socket(fileno=int(sys.argv[1]))))
