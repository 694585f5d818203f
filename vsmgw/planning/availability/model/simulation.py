"""Monte Carlo: every part alternates between up and down, each with its own repair crew.

There is no event queue. All outages of a part are drawn at once, as arrays of starts and ends, and
a gate's outages follow from those of its inputs by sorting. Many runs are done in one batch, side
by side on one time axis: run r lasts from 2r to 2r + 1. The gaps keep their outages apart.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, gammaincinv, ndtri

from vsmgw.errors import InputError
from vsmgw.planning.availability.model.lifetimes import Distribution
from vsmgw.planning.availability.model.structure import Structure
from vsmgw.planning.uncertainty import CONFIDENCE
from vsmgw.reliability.data import Floats

# The outages of parts and blocks that one experiment may handle, and that one batch may.
WORK = 20_000_000
_BATCH = 500_000
FEWEST_RUNS = 20
_TAIL = (1 - CONFIDENCE) / 2

# Lifetime and repair. A part without times is only its chance of being down for a whole run.
Behaviour = tuple[Distribution, Distribution] | float
# Starts and ends, on the time axis of a batch.
Outages = tuple[Floats, Floats]


class SimulatedFigure(NamedTuple):
    """An estimate with its confidence interval."""

    value: float
    low: float
    high: float


class _Runs(NamedTuple):
    down_share: Floats
    # Infinite where there was none.
    first_failure_h: Floats


class SimulationResult(NamedTuple):
    mission_h: float
    runs: int
    runs_with_outage: int
    availability: SimulatedFigure
    # These begin with all parts new.
    mission_availability: SimulatedFigure
    reliability: SimulatedFigure
    first_failure_h: SimulatedFigure | None
    first_failures_h: Floats


def _part_outages(
    part: Behaviour, random: np.random.Generator, runs: int, hours: float, new: bool
) -> Outages:
    """A run starts with the part new, or else at a random moment of its long-run life."""
    offsets: Floats = np.arange(0, 2 * runs, 2, dtype=np.float64)
    if not isinstance(part, tuple):
        starts = offsets[random.random(runs) < part]
        return starts, starts + 1
    life, repair = part
    if new:
        start = life.draw(random, (runs,))
        end = start + repair.draw(random, (runs,))
    else:
        down = random.random(runs) < repair.mean / (life.mean + repair.mean)
        start = np.where(down, 0, life.remaining(random, runs))
        end = start + np.where(down, repair.remaining(random, runs), repair.draw(random, (runs,)))
    # A row for each run that is still going. Each round draws some more cycles for those.
    found = []
    starts = start[:, None]
    ends = end[:, None]
    cycles = 2 + int(0.6 * hours / (life.mean + repair.mean))
    while len(offsets):
        inside = starts < hours
        shift = offsets[np.nonzero(inside)[0]]
        found.append(shift + np.minimum(np.array([starts[inside], ends[inside]]) / hours, 1))
        going = ends[:, -1] < hours
        offsets = offsets[going]
        size = (len(offsets), cycles)
        repairs = repair.draw(random, size)
        ends = ends[going, -1:] + np.cumsum(life.draw(random, size) + repairs, axis=1)
        starts = ends - repairs
    starts, ends = np.concatenate(found, axis=1)
    return starts, ends


def _gate_outages(fatal: int, inputs: list[Outages]) -> Outages:
    """When at least `fatal` of the inputs are down."""
    starts = np.sort(np.concatenate([starts for starts, _ in inputs]))
    ends = np.sort(np.concatenate([ends for _, ends in inputs]))
    # So many are down from the start of outage i + fatal − 1 to the end of outage i, if at all.
    starts = starts[fatal - 1 :]
    ends = ends[: max(0, len(ends) - fatal + 1)]
    real = starts <= ends
    starts = starts[real]
    ends = ends[real]
    if not len(starts):
        return starts, ends
    # Outages that overlap or touch become one.
    apart = starts[1:] > ends[:-1]
    return starts[np.append(True, apart)], ends[np.append(apart, True)]


class Simulator(NamedTuple):
    """Simulates a diagram within a budget of work, which is counted in outages."""

    structure: Structure
    parts: Sequence[Behaviour]
    random: np.random.Generator
    progress: Callable[[str], None] = lambda _: None
    work: int = WORK

    def _outages_in_a_run(self, hours: float) -> float:
        """About how many the parts have in one run."""
        timed = (part for part in self.parts if isinstance(part, tuple))
        return len(self.parts) + sum(hours / (life.mean + repair.mean) for life, repair in timed)

    def run(self, runs: int, hours: float, *, new: bool, what: str) -> _Runs:
        """Fewer runs than asked for, if the work runs out."""
        each = self._outages_in_a_run(hours)
        batch = max(1, min(5000, int(min(_BATCH, self.work / FEWEST_RUNS) / each)))
        shares = []
        firsts = []
        done = 0
        spent = 0.0
        while done < runs and spent < self.work:
            self.progress(f"Simulating {what}: {done:,} of {runs:,} runs")
            size = min(batch, runs - done)
            nodes = [_part_outages(part, self.random, size, hours, new) for part in self.parts]
            spent += each * size
            for gate in self.structure.gates:
                inputs = [nodes[node] for node in gate.inputs]
                spent += sum(len(starts) for starts, _ in inputs) / 2
                nodes.append(_gate_outages(gate.fatal, inputs))
            starts, ends = nodes[-1]
            run = (starts // 2).astype(int)
            shares.append(np.bincount(run, ends - starts, size))
            failed, first = np.unique(run, return_index=True)
            first_failure_h = np.full(size, np.inf)
            first_failure_h[failed] = starts[first] % 2 * hours
            firsts.append(first_failure_h)
            done += size
        return _Runs(np.concatenate(shares), np.concatenate(firsts))

    def _first_failure(self, runs: int, mission: _Runs, hours: float) -> SimulatedFigure | None:
        """Lengthens the runs until they all see a failure, if the work allows it."""
        times = mission.first_failure_h
        if np.isinf(times).any():
            brief = self._replace(work=self.work // 2)
            while True:
                if 2 * FEWEST_RUNS * self._outages_in_a_run(4 * hours) > brief.work or hours > 1e15:
                    return None
                pilot = brief.run(FEWEST_RUNS, hours, new=True, what="a trial").first_failure_h
                if np.isfinite(pilot).all():
                    break
                hours *= 3
            hours = max(4 * float(pilot.max()), 1e-9)
            times = brief.run(runs, hours, new=True, what="first failures").first_failure_h
        failed = float(np.isfinite(times).mean())
        if failed < 0.98 or len(times) < FEWEST_RUNS:
            return None
        # The few that outlast their run are taken to go on at the average rate.
        times = np.minimum(times, hours) / failed
        mean = float(times.mean())
        error = float(times.std(ddof=1)) / math.sqrt(len(times))
        reach = error * float(ndtri(1 - _TAIL))
        return SimulatedFigure(mean, max(0, mean - reach), mean + reach)

    def simulate(self, runs: int, hours: float) -> SimulationResult:
        each = self._outages_in_a_run(hours)
        most = self.work / FEWEST_RUNS / 2
        if each > most:
            raise InputError(
                f"parts fail about {each:,.0f} times in {hours:g} h, too often to simulate: "
                f"try --mission {hours * most / each / 10:.1g}"
            )
        steady = self.run(runs, hours, new=False, what="the long run").down_share
        mission = self.run(len(steady), hours, new=True, what="the mission")
        survived = int(np.isinf(mission.first_failure_h).sum())
        timed = all(isinstance(part, tuple) for part in self.parts)
        return SimulationResult(
            mission_h=hours,
            runs=len(steady),
            runs_with_outage=int(np.count_nonzero(steady)),
            availability=_availability(steady),
            mission_availability=_availability(mission.down_share),
            reliability=share(survived, len(mission.down_share)),
            first_failure_h=self._first_failure(runs, mission, hours) if timed else None,
            first_failures_h=np.sort(mission.first_failure_h),
        )


def share(hits: int, n: int) -> SimulatedFigure:
    """With Clopper and Pearson's interval."""
    low = float(betaincinv(hits, n - hits + 1, _TAIL)) if hits else 0.0
    high = float(betaincinv(hits + 1, n - hits, 1 - _TAIL)) if hits < n else 1.0
    return SimulatedFigure(hits / n, low, high)


def _availability(down: Floats) -> SimulatedFigure:
    """The mean availability of runs that were down for these shares of their time.

    Downtime is skewed, so the interval comes from a gamma distribution. To be cautious, its lower
    end counts the worst run twice.
    """
    n = len(down)
    total = float(down.sum())
    if total == 0:
        return share(n, n)
    variance = n * float(down.var())
    worst = float(down.max())

    def end(mean: float, variance: float, quantile: float) -> float:
        scale = max(variance / mean, 1e-12 * mean)
        return max(0.0, 1 - scale * float(gammaincinv(mean / scale, quantile)) / n)

    low = end(total + worst, variance + worst**2, 1 - _TAIL)
    return SimulatedFigure(1 - total / n, low, end(total, variance, _TAIL))
