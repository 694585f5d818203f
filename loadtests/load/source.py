"""What an experiment asks of its load, whether one process makes it or several.

Load is open-loop: a reading is due at its time, whatever the server does, and its latency counts
from then. A stalled server therefore cannot hide behind fewer requests.

`LoadSource` makes a run's schedule, and collects its result twice a second. `Generator` does the
sending in this process, and `GeneratorPool` in several others.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Coroutine, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

from loadtests.load.client import Meter
from loadtests.load.meters import MODELS
from loadtests.load.result import LoadResult, Samples, StageResult
from loadtests.load.schedule import Rhythm, Schedule, StagedSchedule, SteadySchedule
from loadtests.load.series import Series
from loadtests.load.stages import Stage
from vsmgw.metering.times import now_us

CONNECT_TIMEOUT_S = 120
_SAMPLING_INTERVAL_S = 0.5

T = TypeVar("T")
# A number of seconds, or an event to wait for.
Stop = float | asyncio.Event


class Sending(NamedTuple):
    """How a run went, up to the moment when its load ended."""

    seconds: float
    acknowledged: int
    cpu_share: float


class LoadSource(ABC):
    """Many meters that connect, send seeded readings, and come back when they are cut off."""

    # Getting a run under way takes a moment, which must not count as latency.
    _head_start_us: ClassVar[int] = 20_000

    def __init__(self, meters: Sequence[Meter], seed: int) -> None:
        self.meters = meters
        # Of the latest run. It fills up while that goes on.
        self.result: LoadResult | None = None
        self._seed = seed
        self._names = [(meter.gateway, meter.id) for meter in meters]
        self._models = [MODELS[meter.format](meter.id, seed) for meter in meters]
        self._series = self.series_for(SteadySchedule(len(meters), seed, 0, 1))
        self._sampled_us = 0

    @abstractmethod
    async def connect(
        self, timeout_s: float = CONNECT_TIMEOUT_S, at_once: int | None = None
    ) -> None:
        """All at once, or with at most so many in a handshake.

        From here on, a meter that loses its connection makes a new one.
        """

    @abstractmethod
    def disconnect(self) -> None:
        """Cuts all connections."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    async def send(self, series: Series, stop: Stop, *, is_paced: bool) -> Sending:
        """From the series' start on: by its schedule, or else as fast as the windows allow."""

    @abstractmethod
    async def await_acks(self, timeout_s: float) -> int:
        """Halfway, it gives up on the readings that are not sent yet. Returns how many."""

    @abstractmethod
    async def take_samples(self) -> Samples:
        """The series' counts are up to date afterwards."""

    def series_for(self, schedule: Schedule) -> Series:
        return Series(self._names, self._models, schedule)

    @property
    def acknowledged(self) -> int:
        """In the latest run, so far."""
        return self.result.acknowledged if self.result else 0

    async def run(
        self, rate: float | None, stop: Stop, rhythm: Rhythm = Rhythm.SPREAD
    ) -> LoadResult:
        """Sends `rate` readings a second, or without one as many as the windows allow.

        Each meter sends once in `meters / rate` seconds, at a point that `rhythm` decides.
        Follow it with `drain`.
        """
        meters = len(self.meters)
        interval_us = max(1, round(meters * 1e6 / rate)) if rate else 1
        start_us = await self._next_start_us()
        schedule = SteadySchedule(meters, self._seed, start_us, interval_us, rhythm)
        return await self._run(LoadResult(self.series_for(schedule), rate), stop)

    async def run_stages(
        self, stages: Sequence[Stage], rhythm: Rhythm = Rhythm.SPREAD
    ) -> LoadResult:
        """Like `run`, with a rate that changes. The result has a part for each stage."""
        start_us = await self._next_start_us()
        schedule = StagedSchedule(len(self.meters), self._seed, start_us, stages, rhythm)
        parts = []
        from_us = start_us
        for stage in stages:
            to_us = from_us + round(stage.seconds * 1e6)
            offered = schedule.turns_by(to_us - 1) - schedule.turns_by(from_us - 1)
            parts.append(StageResult(stage, from_us, to_us, offered))
            from_us = to_us
        seconds = (from_us - start_us) / 1e6
        mean_rate = sum(stage.readings for stage in stages) / seconds
        return await self._run(LoadResult(self.series_for(schedule), mean_rate, parts), seconds)

    async def drain(self, timeout_s: float) -> None:
        """Waits for the acks of what is due. Halfway, it gives up on what is not sent yet."""
        result = self.result
        assert result is not None
        waiting = self.await_acks(timeout_s)
        result.never_sent += await self._sampling(result, waiting, is_loading=False)
        result.series.drained_us = now_us()

    async def _next_start_us(self) -> int:
        if self._series.sent != self._series.acknowledged:
            # Acks for the old readings would be taken for those of the new ones.
            self.disconnect()
            await self.connect()
        earliest_us = self._series.end_us
        return max(now_us() + self._head_start_us + 2 * len(self.meters), earliest_us)

    async def _run(self, result: LoadResult, stop: Stop) -> LoadResult:
        self.result = result
        self._sampled_us = result.series.start_us
        sending = self.send(result.series, stop, is_paced=bool(result.rate))
        sent = await self._sampling(result, sending, is_loading=True)
        result.seconds = sent.seconds
        result.acknowledged_in_time = sent.acknowledged
        result.cpu_share = sent.cpu_share
        return result

    async def _sampling(
        self, result: LoadResult, work: Coroutine[Any, Any, T], *, is_loading: bool
    ) -> T:
        """Adds samples to the result while the work goes on, and once more at its end."""
        task = asyncio.create_task(work)
        acks_before = 0
        try:
            while True:
                is_done, _ = await asyncio.wait([task], timeout=_SAMPLING_INTERVAL_S)
                samples = await self.take_samples()
                time_us = now_us()
                acks = result.acknowledged
                elapsed_us = time_us - self._sampled_us
                # A last stretch may be too short to tell a rate.
                has_rate = is_loading and not is_done and elapsed_us > 0
                acks_per_s = (acks - acks_before) * 1e6 / elapsed_us if has_rate else None
                result.add(samples, self._sampled_us, time_us, acks_per_s)
                self._sampled_us = time_us
                acks_before = acks
                if is_done:
                    return task.result()
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
