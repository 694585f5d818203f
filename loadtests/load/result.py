"""What a load gave: in all, over time, and by stage."""

from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from loadtests.load.latency import Latencies, Timeline
from loadtests.load.series import Series
from loadtests.load.stages import Stage

# Past either, the generator and not the server may be what limits the result.
_BUSY_SHARE = 0.9
_LATE_MS = 10

Times = NDArray[np.int64]


def cpu_warning(share_of_core: float) -> str | None:
    if share_of_core > _BUSY_SHARE:
        return f"the generator used {share_of_core:.0%} of a core, and may be the bottleneck"
    return None


def _lateness_warning(lateness: Latencies) -> str | None:
    late_ms = lateness.summary_ms().get("p99", 0)
    if late_ms > _LATE_MS:
        return f"the generator itself ran late (p99 {late_ms:.0f} ms), which adds to latency"
    return None


class Samples(NamedTuple):
    """What a generator has seen since it was last asked. Only a paced load has times."""

    # Of the busiest process.
    cpu_share: float
    # Readings that are due or sent, and have no ack yet.
    backlog: int
    # A row for each ack: when its reading was due, and when the ack came.
    acks_us: Times
    # A row for each turn: when it was due, and when the generator got to it.
    turns_us: Times

    @staticmethod
    def merged(parts: Sequence["Samples"]) -> "Samples":
        return Samples(
            max(part.cpu_share for part in parts),
            sum(part.backlog for part in parts),
            np.concatenate([part.acks_us for part in parts]),
            np.concatenate([part.turns_us for part in parts]),
        )


class StageResult(msgspec.Struct):
    """A latency belongs to the stage in which its reading was due."""

    stage: Stage
    start_us: int
    end_us: int
    offered: int
    # The acks that came during the stage, whenever their readings were due.
    acks: int = 0
    latencies: Latencies = msgspec.field(default_factory=Latencies)
    lateness: Latencies = msgspec.field(default_factory=Latencies)
    cpu_shares: list[float] = []

    def covers(self, times_us: Times) -> NDArray[np.bool_]:
        return (self.start_us <= times_us) & (times_us < self.end_us)

    def add(self, samples: Samples, middle_us: int) -> None:
        due_us, acked_us = samples.acks_us.T
        self.acks += int(self.covers(acked_us).sum())
        self.latencies.add((acked_us - due_us)[self.covers(due_us)])
        due_us, taken_us = samples.turns_us.T
        self.lateness.add((taken_us - due_us)[self.covers(due_us)])
        if self.start_us <= middle_us < self.end_us:
            self.cpu_shares.append(samples.cpu_share)

    @property
    def warning(self) -> str | None:
        return cpu_warning(fmean(self.cpu_shares or [0])) or _lateness_warning(self.lateness)


class LoadResult(msgspec.Struct):
    """What one run gave. Latency is known only where there was a rate."""

    series: Series
    rate: float | None
    stages: list[StageResult] = []
    latencies: Latencies = msgspec.field(default_factory=Latencies)
    # By how much the generator itself sent readings later than they were due.
    lateness: Latencies = msgspec.field(default_factory=Latencies)
    timeline: Timeline = msgspec.field(default_factory=Timeline)
    seconds: float = 0
    # Until the load ended, without the wait for the last acks.
    acknowledged_in_time: int = 0
    backlog: int = 0
    never_sent: int = 0
    cpu_share: float = 0

    def add(self, samples: Samples, from_us: int, to_us: int, acks_per_s: float | None) -> None:
        """`samples` were taken between these times."""
        self.backlog = samples.backlog
        values = {} if acks_per_s is None else {"acks_per_s": acks_per_s}
        due_us, acked_us = samples.acks_us.T
        if len(due_us):
            latencies_us = acked_us - due_us
            self.latencies.add(latencies_us)
            p50_ms, p99_ms = np.percentile(latencies_us, (50, 99)) / 1000
            values["p50_ms"] = float(p50_ms)
            values["p99_ms"] = float(p99_ms)
        self.timeline.add(to_us / 1e6, **values)
        turn_due_us, taken_us = samples.turns_us.T
        self.lateness.add(taken_us - turn_due_us)
        earliest_us = min(due_us.min(initial=from_us), turn_due_us.min(initial=from_us))
        for stage in self.stages:
            if stage.start_us <= to_us and earliest_us < stage.end_us:
                stage.add(samples, (from_us + to_us) // 2)

    @property
    def due(self) -> int:
        """The readings that were sent, and those that were held back for good."""
        return sum(self.series.sent) + self.never_sent

    @property
    def acknowledged(self) -> int:
        return sum(self.series.acknowledged)

    @property
    def acks_per_s(self) -> float:
        return self.acknowledged_in_time / max(self.seconds, 1e-9)

    @property
    def warning(self) -> str | None:
        return cpu_warning(self.cpu_share) or _lateness_warning(self.lateness)
