"""Explores a model's states once, and gives its figures for any values of the inputs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from vsmgw.errors import InputError
from vsmgw.planning.service.model import rules
from vsmgw.planning.service.model.model import Model
from vsmgw.planning.service.model.rules import Event, State
from vsmgw.planning.service.model.steady import steady_sparse
from vsmgw.planning.service.model.timer import Timer
from vsmgw.reliability.data import Floats

# A timer needs full matrices.
MAX_STATES, MAX_TIMER_STATES = 3000, 800


class TooManyStatesError(InputError):
    pass


@dataclass(frozen=True, eq=False)
class Solution:
    """It holds what is missing from 1, which keeps its digits when that is tiny."""

    availability: float
    unavailability: float
    performance_loss: float
    outages_per_h: float
    probabilities: Floats

    @property
    def mttf_h(self) -> float:
        return self.availability / self.outages_per_h

    @property
    def mttr_h(self) -> float:
        return self.unavailability / self.outages_per_h

    @property
    def performability(self) -> float:
        return max(0.0, 1 - self.performance_loss)


class Chain:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.states = [State((0,) * len(model.layers))]
        self._numbers = {self.states[0]: 0}
        self._ticks: list[int] = []
        events: dict[Event, int] = {}
        moves: list[tuple[int, int, int]] = []
        possible: dict[Event, bool] = {}
        for source, state in enumerate(self.states):
            for event, target in rules.moves(model, state):
                if event not in possible:
                    possible[event] = rules.rate(model, event) > 0
                if possible[event]:
                    number = events.setdefault(event, len(events))
                    moves.append((source, self._number(target), number))
            if model.interval_h:
                self._ticks.append(self._number(rules.tick(model, state)))
        self._events = list(events)
        self._check_recovery(moves)
        self._source, self._target, self._event = np.array(moves).T
        self._down = np.array([state.outage is not None for state in self.states])
        self._stops = ~self._down[self._source] & self._down[self._target]

    def _number(self, state: State) -> int:
        if state not in self._numbers:
            timed = self.model.interval_h is not None
            if len(self.states) == (limit := MAX_TIMER_STATES if timed else MAX_STATES):
                raise TooManyStatesError(
                    f"too many states: over {limit:,}{' with a timer' * timed}; use fewer "
                    "replicas, stages or modes, or replicate from a higher layer"
                )
            self._numbers[state] = len(self.states)
            self.states.append(state)
        return self._numbers[state]

    def _check_recovery(self, moves: list[tuple[int, int, int]]) -> None:
        sources: list[list[int]] = [[] for _ in self.states]
        for source, target, _ in moves:
            sources[target].append(source)
        returning, queue = {0}, [0]
        for state in queue:
            queue += (found := set(sources[state]) - returning)
            returning |= found
        for number, (_, outage, away) in enumerate(self.states):
            for job in (*away, outage) if number not in returning else ():
                if job and job.mode and not rules.rate(self.model, Event("end", job)):
                    raise InputError(f"{job.mode}: once it has failed, it never recovers")
        if len(returning) < len(self.states):
            # Any failure of the lowest layer renews everything, so it has stopped failing.
            name = self.model.layers[0].name
            raise InputError(f"{name}: with aged_factor = 0 it never recovers from ageing")

    def flows(self, model: Model) -> Floats:
        """The rate of every move."""
        rates: Floats = np.array([rules.rate(model, event) for event in self._events])[self._event]
        return rates

    def _matrix(self, flows: Floats) -> Any:
        return sparse.csr_matrix((flows, (self._source, self._target)), (len(self.states),) * 2)

    def timer(self, model: Model, unit_h: float) -> Timer:
        return Timer(self._matrix(self.flows(model)), self._ticks, unit_h)

    def solve(self, model: Model | None = None) -> Solution:
        """`model` may differ from the chain's own in its inputs, but not in which are zero."""
        model = model or self.model
        with np.errstate(all="ignore"):
            if model.interval_h:
                return self.timed(model, self.timer(model, model.interval_h), 1)
            return self._figures(model, steady_sparse(self._matrix(self.flows(model))), 0.0)

    def timed(self, model: Model, timer: Timer, units: int) -> Solution:
        with np.errstate(all="ignore"):
            mean, before = timer.solve(units)
        return self._figures(model, mean, before[~self._down].sum() / (units * timer.unit_h))

    def _figures(self, model: Model, shares: Floats, planned_per_h: float) -> Solution:
        losses = {ages: model.loss(ages) for ages in {state.ages for state in self.states}}
        lost = np.where(self._down, 1.0, [losses[state.ages] for state in self.states])
        outages = planned_per_h + (shares[self._source] * self.flows(model))[self._stops].sum()
        down, up = float(shares[self._down].sum()), float(shares[~self._down].sum())
        if not (down > 0 and up > 0 and outages > 0):
            raise InputError("its times lie too far apart to compute with: check their units")
        # The smaller of the two has the digits.
        down, up = (down, 1 - down) if down < up else (1 - up, up)
        return Solution(up, down, float(shares @ lost), float(outages), shares)

    def causes(self, solution: Solution) -> dict[str, float]:
        """The unavailability by what the service waits for, the largest first."""
        found: dict[str, float] = {}
        for state, share in zip(self.states, solution.probabilities.tolist(), strict=True):
            if state.outage:
                name = rules.cause(self.model, state.outage)
                found[name] = found.get(name, 0.0) + share
        return dict(sorted(found.items(), key=lambda item: -item[1]))

    def aged(self, solution: Solution) -> dict[str, float]:
        """The share of the time in which each ageing layer serves in an aged state."""
        ages = np.array([state.ages for state in self.states])
        return {
            layer.name: float(solution.probabilities[(ages[:, index] > 0) & ~self._down].sum())
            for index, layer in enumerate(self.model.layers)
            if layer.stages
        }
