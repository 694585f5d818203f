"""Explores a model's states once, and gives its figures for any values of the inputs.

States are numbered as a breadth-first search finds them, from state 0, where all is fresh and up.
Each move is stored with the event that causes it. Solving for other inputs then only works out the
rate of each distinct event again, and fills the same matrix with them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from vsmgw.errors import InputError
from vsmgw.planning.service.model import rules
from vsmgw.planning.service.model.model import ServiceModel
from vsmgw.planning.service.model.rules import Event, ServiceState
from vsmgw.planning.service.model.steady import steady_sparse
from vsmgw.planning.service.model.timer import Timer
from vsmgw.reliability.data import Floats

MAX_STATES = 3000
# Lower, since a timer needs dense matrices.
MAX_TIMER_STATES = 800


class TooManyStatesError(InputError):
    """The chain is too large to solve. A comparison leaves such a variant out."""


@dataclass(frozen=True, eq=False)
class ChainSolution:
    """The long-run figures. Losses are kept as such, since 1 − x would lose a tiny one's digits."""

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
    """The continuous-time Markov chain of one service."""

    def __init__(self, model: ServiceModel) -> None:
        self.model = model
        fresh = ServiceState(ages=(0,) * len(model.layers))
        self.states = [fresh]
        self._numbers = {fresh: 0}
        # For each state, the one to which the rejuvenation timer takes it.
        self._after_tick: list[int] = []
        events: dict[Event, int] = {}
        # The numbers of the source, the target and the event.
        moves: list[tuple[int, int, int]] = []
        possible: dict[Event, bool] = {}
        # The list grows during the loop, as `_number` meets new states.
        for source, state in enumerate(self.states):
            for event, target in rules.moves(model, state):
                if event not in possible:
                    possible[event] = rules.rate(model, event) > 0
                if possible[event]:
                    number = events.setdefault(event, len(events))
                    moves.append((source, self._number(target), number))
            if model.interval_h:
                self._after_tick.append(self._number(rules.tick(model, state)))
        self._events = list(events)
        self._check_recovery(moves)
        self._source, self._target, self._event = np.array(moves).T
        self._down = np.array([state.outage is not None for state in self.states])
        self._starts_outage = ~self._down[self._source] & self._down[self._target]

    def _number(self, state: ServiceState) -> int:
        if state not in self._numbers:
            timed = self.model.interval_h is not None
            limit = MAX_TIMER_STATES if timed else MAX_STATES
            if len(self.states) == limit:
                why = " with a timer" if timed else ""
                raise TooManyStatesError(
                    f"too many states: over {limit:,}{why}; use fewer "
                    "replicas, stages or modes, or replicate from a higher layer"
                )
            self._numbers[state] = len(self.states)
            self.states.append(state)
        return self._numbers[state]

    def _check_recovery(self, moves: list[tuple[int, int, int]]) -> None:
        """A steady state exists only if every state leads back to the fresh one."""
        sources: list[list[int]] = [[] for _ in self.states]
        for source, target, _ in moves:
            sources[target].append(source)
        returning = {0}
        queue = [0]
        for number in queue:
            found = set(sources[number]) - returning
            queue += found
            returning |= found
        for number, state in enumerate(self.states):
            if number in returning:
                continue
            for activity in (*state.away, state.outage):
                if (
                    activity
                    and activity.mode
                    and not rules.rate(self.model, Event("end", activity))
                ):
                    raise InputError(f"{activity.mode}: once it has failed, it never recovers")
        if len(returning) < len(self.states):
            # A failure of the lowest layer renews everything. So the fresh state is out of reach
            # only if that layer no longer fails once it has aged.
            name = self.model.layers[0].name
            raise InputError(f"{name}: with aged_factor = 0 it never recovers from ageing")

    def move_rates(self, model: ServiceModel) -> Floats:
        """The rate of every move."""
        rates: Floats = np.array([rules.rate(model, event) for event in self._events])[self._event]
        return rates

    def _matrix(self, move_rates: Floats) -> Any:
        size = len(self.states)
        return sparse.csr_matrix((move_rates, (self._source, self._target)), (size, size))

    def timer(self, model: ServiceModel, unit_h: float) -> Timer:
        return Timer(self._matrix(self.move_rates(model)), self._after_tick, unit_h)

    def solve(self, model: ServiceModel | None = None) -> ChainSolution:
        """`model` may differ from the chain's own in its inputs, but not in which are zero."""
        model = model or self.model
        with np.errstate(all="ignore"):
            if model.interval_h:
                return self.timed(model, self.timer(model, model.interval_h), 1)
            shares = steady_sparse(self._matrix(self.move_rates(model)))
            return self._figures(model, shares, planned_per_h=0.0)

    def timed(self, model: ServiceModel, timer: Timer, units: int) -> ChainSolution:
        """With an interval of so many of the timer's units."""
        with np.errstate(all="ignore"):
            shares, before_tick = timer.solve(units)
        # Each tick that finds the service up starts a planned outage.
        planned_per_h = before_tick[~self._down].sum() / (units * timer.unit_h)
        return self._figures(model, shares, planned_per_h)

    def _figures(self, model: ServiceModel, shares: Floats, planned_per_h: float) -> ChainSolution:
        losses = {ages: model.loss(ages) for ages in {state.ages for state in self.states}}
        lost = np.where(self._down, 1.0, [losses[state.ages] for state in self.states])
        moves_per_h = shares[self._source] * self.move_rates(model)
        outages = planned_per_h + moves_per_h[self._starts_outage].sum()
        down = float(shares[self._down].sum())
        up = float(shares[~self._down].sum())
        if not (down > 0 and up > 0 and outages > 0):
            raise InputError("its times lie too far apart to compute with: check their units")
        # The smaller of the two is the more exact, so the other follows from it.
        if down < up:
            up = 1 - down
        else:
            down = 1 - up
        return ChainSolution(up, down, float(shares @ lost), float(outages), shares)

    def causes(self, solution: ChainSolution) -> dict[str, float]:
        """The unavailability by what the service waits for, the largest first."""
        found: dict[str, float] = {}
        for state, share in zip(self.states, solution.probabilities.tolist(), strict=True):
            if state.outage:
                name = rules.cause(self.model, state.outage)
                found[name] = found.get(name, 0.0) + share
        return {name: found[name] for name in sorted(found, key=lambda name: -found[name])}

    def aged(self, solution: ChainSolution) -> dict[str, float]:
        """The share of the time in which each ageing layer serves in an aged state."""
        ages = np.array([state.ages for state in self.states])
        return {
            layer.name: float(solution.probabilities[(ages[:, index] > 0) & ~self._down].sum())
            for index, layer in enumerate(self.model.layers)
            if layer.stages
        }
