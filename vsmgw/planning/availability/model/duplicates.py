"""The cheapest parts to duplicate. A duplicate is one more such part, in parallel with it.

Each module keeps its front: the choices that no other beats in both cost and unavailability.
The best choice for the system is made of these, since a better module never makes it worse.

A series or parallel module merges the fronts of its leaves two at a time. Any other module tries
every combination of them. Where that is too much work, fronts are thinned out or a greedy path is
taken, and the result says that it is not exact.
"""

import math
from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from vsmgw.planning.availability.model.bdd import Ints
from vsmgw.planning.availability.model.modules import Module
from vsmgw.planning.availability.model.structure import members
from vsmgw.reliability.data import Floats

# Nodes × choices that one pass may try in full.
WORK = 30_000_000
# Pairs of choices in one merge of two fronts.
_PAIRS = 20_000
# How often a greedy path works out the importances afresh, and how many of its points are kept.
_GREEDY_ROUNDS = 12
_GREEDY_POINTS = 400


class Duplicates(NamedTuple):
    """The parts to duplicate. If the target is out of reach, the best that duplicates can do."""

    parts: list[int]
    cost: float
    unavailability: float
    reached: bool
    exact: bool


class _Point(NamedTuple):
    """One choice of duplicates. The cheaper sorts first, and then the more available."""

    cost: float
    down: float
    # As bits.
    parts: int


class _Front(NamedTuple):
    """Points by rising cost and falling unavailability."""

    cost: Floats
    down: Floats
    parts: list[int]

    def point(self, index: int) -> _Point:
        return _Point(float(self.cost[index]), float(self.down[index]), self.parts[index])

    def thinned(self, size: int) -> "_Front":
        keep = _evenly(len(self.cost), size)
        return _Front(self.cost[keep], self.down[keep], [self.parts[index] for index in keep])


class _Search:
    """One pass over the modules, among the choices that cost at most `ceiling`."""

    def __init__(self, ceiling: float, work: int) -> None:
        self.ceiling = ceiling
        self.work = work
        self.exact = True

    def run(self, modules: Sequence[Module], down: Sequence[float], costs: Floats) -> _Front:
        fronts = [
            _Front(np.array([0, cost]), np.array([q, q * q]), [0, 1 << part])
            for part, (q, cost) in enumerate(zip(down, costs, strict=True))
        ]
        for module in modules:
            leaves = [fronts[leaf] for leaf in module.leaves]
            if module.plain in ("series", "parallel"):
                front = leaves[0]
                for leaf in leaves[1:]:
                    front = self._pair(front, leaf, module.plain == "series")
            else:
                picks = self._picks(module, leaves)
                front = self._front(leaves, picks, module.bdd.down(_downs(leaves, picks)))
            fronts.append(front)
        return fronts[-1]

    def _front(self, leaves: list[_Front], picks: Ints, down: Floats) -> _Front:
        """Keeps those columns of `picks` that no other beats. `down` has a value for each."""
        rows = [leaf.cost[row] for leaf, row in zip(leaves, picks, strict=True)]
        cost = np.sum(rows, axis=0)
        order = np.lexsort((down, cost))
        order = order[cost[order] <= self.ceiling]
        better = down[order[1:]] < np.minimum.accumulate(down[order])[:-1]
        keep = order[np.append(True, better)]
        parts = [
            reduce(or_, [leaf.parts[pick] for leaf, pick in zip(leaves, column, strict=True)])
            for column in picks[:, keep].T.tolist()
        ]
        return _Front(cost[keep], down[keep], parts)

    def _pair(self, first: _Front, second: _Front, series: bool) -> _Front:
        short, long = sorted((first, second), key=lambda front: len(front.cost))
        if len(short.cost) * len(long.cost) > _PAIRS or len(long.cost) > _PAIRS // 10:
            self.exact = False
            short = short.thinned(int(_PAIRS**0.5))
            long = long.thinned(min(_PAIRS // len(short.cost), _PAIRS // 20))
        picks = np.indices((len(short.cost), len(long.cost))).reshape(2, -1)
        q1, q2 = _downs([short, long], picks)
        down = q1 + q2 * (1 - q1) if series else q1 * q2
        return self._front([short, long], picks, down)

    def _picks(self, module: Module, leaves: list[_Front]) -> Ints:
        """Columns that each pick a point on every leaf's front: all of them, if there are few."""
        shapes = {(leaf.cost.tobytes(), leaf.down.tobytes()) for leaf in leaves}
        if module.plain and len(shapes) == 1 and len(leaves[0].cost) == 2:
            # Among equal parts it matters only how many are duplicated.
            return np.triu(np.ones((len(leaves), len(leaves) + 1), dtype=np.intp), 1)
        weight = len(module.bdd.nodes) + 8 * len(leaves)
        picks = np.zeros((0, 1), dtype=np.intp)
        cost = np.zeros(1)
        for leaf in leaves:
            # Each column so far is extended by every point of this leaf that it can still afford.
            fitting = np.searchsorted(leaf.cost, self.ceiling - cost, side="right")
            if fitting.sum() * weight > self.work:
                self.exact = False
                return _greedy(module, leaves)
            old = np.repeat(np.arange(len(cost)), fitting)
            new = np.arange(len(old)) - (np.cumsum(fitting) - fitting)[old]
            picks = np.vstack([picks[:, old], new])
            cost = cost[old] + leaf.cost[new]
        self.work -= len(cost) * weight
        return picks


def _downs(leaves: list[_Front], picks: Ints) -> Floats:
    return np.array([leaf.down[row] for leaf, row in zip(leaves, picks, strict=True)])


def _evenly(length: int, most: int) -> Ints:
    """At most so many evenly spread indices, with the first and the last."""
    return np.unique(np.linspace(0, length - 1, most).round().astype(np.intp))


def _greedy(module: Module, leaves: list[_Front]) -> Ints:
    """A path from no duplicate to all, by the most gain for the cost."""
    picks = np.zeros(len(leaves), dtype=np.intp)
    path = [picks.copy()]
    steps = sum(len(leaf.cost) - 1 for leaf in leaves)

    def gain_per_cost(leaf: int) -> float:
        """Of the best move further along this leaf's front; negative if it is at its end."""
        cost, down, _ = leaves[leaf]
        here = picks[leaf]
        if here + 1 == len(cost):
            return -1.0
        worth = (down[here] - down[here + 1 :]) / np.maximum(cost[here + 1 :] - cost[here], 0.5)
        return float(birnbaum[leaf, 0] * worth.max())

    for done in range(steps):
        # Importances are costly to compute, and change little in one step.
        if done % math.ceil(steps / _GREEDY_ROUNDS) == 0:
            q = _downs(leaves, picks[:, None])
            _, _, birnbaum = module.bdd.solve(1 - q, q)
            gains = [gain_per_cost(leaf) for leaf in range(len(leaves))]
        leaf = gains.index(max(gains))
        if gains[leaf] < 0:
            break
        # One point at a time, so that the path has the cheaper choices too.
        picks[leaf] += 1
        gains[leaf] = gain_per_cost(leaf)
        path.append(picks.copy())
    return np.column_stack([path[index] for index in _evenly(len(path), _GREEDY_POINTS)])


def _earliest(
    modules: Sequence[Module], figures: list[tuple[float, float]], parts: list[int]
) -> list[int]:
    """Of parts that can stand for each other, the first ones, whichever the search came upon."""
    chosen = set(parts)
    for module in modules:
        if not module.plain:
            continue
        alike: dict[tuple[float, float], list[int]] = {}
        for leaf in sorted(module.leaves):
            is_part = leaf < len(figures)
            if is_part:
                alike.setdefault(figures[leaf], []).append(leaf)
        for group in alike.values():
            number = len(chosen.intersection(group))
            chosen.difference_update(group)
            chosen.update(group[:number])
    return sorted(chosen)


def cheapest(
    modules: Sequence[Module],
    down: Sequence[float],
    costs: Sequence[float],
    target: float,
    work: int = WORK,
) -> Duplicates:
    """Of the cheapest choices that reach the target availability, the most available."""
    # The slack is the rounding of the target, so that 0.9 twice reaches 0.99.
    allowed = (1 - target) * (1 + 1e-12) + 2**-54
    # Whole numbers add up exactly, so that equal costs compare as equal.
    units = np.round(np.array(costs) * 10.0 ** (12 - np.ceil(np.log10(max(costs) or 1))))
    best = _Point(math.inf, 1.0, 0)
    # The first pass's cost rules out so much that the second can often try all the rest.
    for _ in range(2):
        search = _Search(best.cost, work)
        front = search.run(modules, down, units)
        enough = np.flatnonzero(front.down <= allowed)
        if len(enough):
            best = min(best, front.point(enough[0]))
        if search.exact or best.cost == math.inf:
            break
    reached = best.cost < math.inf
    if not reached:
        best = front.point(-1)
    parts = _earliest(modules, list(zip(down, costs, strict=True)), members(best.parts))
    cost = sum(costs[part] for part in parts)
    return Duplicates(parts, cost, best.down, reached, exact=search.exact or not reached)
