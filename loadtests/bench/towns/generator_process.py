"""A generator in a process of its own, which keeps its connections between loads.

The parent writes a pickled call to the child's stdin, and reads the pickled answer from its
stdout. The child ends when its stdin closes, so it cannot outlast a benchmark that is killed.
"""

import asyncio
import os
import pickle
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from loadtests.bench import latencies
from loadtests.bench.progress import progress_of, showing_progress
from loadtests.bench.results import LatencyRound
from loadtests.load.generator import Generator, in_formats, meters_of
from loadtests.load.schedule import Rhythm
from loadtests.load.series import Series
from vsmgw.errors import VsmgwError
from vsmgw.site import Site
from vsmgw.site.layout import Address

FORMAT = "sml"
# So large that no meter holds a reading back for want of an ack.
_WINDOW = 1000
_CONNECT_TIMEOUT_S = 600
# An overloaded subject must work off all that it was sent, or the next load would inherit it.
_DRAIN_S = 600
# With -m, the classes of its answers would be pickled as those of __main__.
_CHILD = f"import asyncio, {__name__} as child; asyncio.run(child.serve())"


class Load(NamedTuple):
    """So many readings a second from all meters together, for so long."""

    rate: float
    seconds: float
    rhythm: Rhythm = Rhythm.SPREAD


class Sent(NamedTuple):
    """What a load gave, as the meters saw it."""

    series: Series
    to_ack: LatencyRound
    ack_ms: dict[str, float]
    without_ack: int
    generator_cpu_s: float
    warning: str | None

    @property
    def readings(self) -> int:
        return sum(self.series.acknowledged)


class _Meters:
    """The child's side: what the parent may call."""

    _generator: Generator

    async def prepare(self, root: Path, address: Address, seed: int) -> None:
        meters = meters_of(Site(root), lambda _: address)
        self._generator = Generator(in_formats(meters, [FORMAT]), seed, _WINDOW)

    async def connect(self, at_once: int | None) -> None:
        await self._generator.connect(_CONNECT_TIMEOUT_S, at_once)

    async def disconnect(self) -> None:
        self._generator.disconnect()

    async def send(self, case: str, load: Load) -> Sent:
        generator = self._generator
        cpu_before_s = time.process_time()
        async with showing_progress(case, load.seconds, lambda: progress_of(generator)):
            result = await generator.run(load.rate, load.seconds, load.rhythm)
            await generator.drain(_DRAIN_S)
        return Sent(
            result.series,
            latencies.to_ack(result),
            result.latencies.summary_ms(),
            without_ack=result.never_sent + sum(result.series.sent) - result.acknowledged,
            generator_cpu_s=time.process_time() - cpu_before_s,
            warning=result.warning,
        )


class GeneratorProcess:
    """The parent's side. It takes one call at a time."""

    def __init__(self) -> None:
        # In a session of its own, so that Ctrl-C is the parent's to handle.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _CHILD],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )

    def _exchange(self, call: tuple[object, ...]) -> Any:
        assert self._process.stdin is not None and self._process.stdout is not None
        try:
            pickle.dump(call, self._process.stdin)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            raise VsmgwError("a generator's process has ended") from None

    async def _call(self, *call: object) -> Any:
        answer = await asyncio.to_thread(self._exchange, call)
        if isinstance(answer, VsmgwError):
            raise answer
        return answer

    async def prepare(self, site: Site, address: Address, seed: int) -> None:
        """Loads the certificates of all the site's meters, which are to connect to `address`."""
        await self._call("prepare", site.root, address, seed)

    async def connect(self, at_once: int | None = None) -> None:
        await self._call("connect", at_once)

    async def disconnect(self) -> None:
        await self._call("disconnect")

    async def send(self, case: str, load: Load) -> Sent:
        """Returns after the last ack."""
        sent: Sent = await self._call("send", case, load)
        return sent

    def close(self) -> None:
        self._process.kill()
        # This closes the pipes, and waits for the end.
        with suppress(OSError):
            self._process.__exit__(None, None, None)


async def serve() -> None:
    """The child's main loop."""
    meters = _Meters()
    while True:
        try:
            name, *arguments = await asyncio.to_thread(pickle.load, sys.stdin.buffer)
        except EOFError:
            return
        try:
            answer = await getattr(meters, name)(*arguments)
        except VsmgwError as error:
            answer = VsmgwError(str(error))
        try:
            pickle.dump(answer, sys.stdout.buffer)
            sys.stdout.buffer.flush()
        except BrokenPipeError:
            # The parent is gone, and an orderly exit would only try the pipe again.
            os._exit(0)
