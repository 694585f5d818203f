"""The cheapest parts to duplicate. A duplicate is one more such part, in parallel with it.

Each module keeps its front: the choices that no other beats in both cost and unavailability.
The best choice for the system is made of these, since a better module never makes it worse.
"""

from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from vsmgw.planning.availability.model.bdd import Ints
from vsmgw.planning.availability.model.modules import Module
from vsmgw.planning.availability.model.structure import members
from vsmgw.reliability.data import Floats

# Nodes × choices that one pass may try in full, and pairs of choices in one step of a series.
WORK, _PAIRS = 30_000_000, 20_000
_ROUNDS, _PATH = 12, 400


class Choice(NamedTuple):
    """Where the target is out of reach, this is the best that duplicates can do."""

    parts: list[int]
    cost: float
    unavailability: float
    reached: bool
    exact: bool


class _Front(NamedTuple):
    cost: Floats
    down: Floats
    # As bits.
    parts: list[int]

    def thinned(self, size: int) -> "_Front":
        keep = np.unique(np.linspace(0, len(self.cost) - 1, size).round().astype(int))
        return _Front(self.cost[keep], self.down[keep], [self.parts[at] for at in keep])


class _Search:
    """One pass over the modules, among the choices that cost at most `ceiling`."""

    def __init__(self, ceiling: float, work: int) -> None:
        self.ceiling, self.work, self.exact = ceiling, work, True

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
        rows = [leaf.cost[row] for leaf, row in zip(leaves, picks, strict=True)]
        cost = np.sum(rows, axis=0)
        order = np.lexsort((down, cost))
        order = order[cost[order] <= self.ceiling]
        better = down[order[1:]] < np.minimum.accumulate(down[order])[:-1]
        keep = order[np.append(True, better)]
        parts = [
            reduce(or_, [leaf.parts[at] for leaf, at in zip(leaves, column, strict=True)])
            for column in picks[:, keep].T.tolist()
        ]
        return _Front(cost[keep], down[keep], parts)

    def _pair(self, a: _Front, b: _Front, series: bool) -> _Front:
        a, b = sorted((a, b), key=lambda front: len(front.cost))
        if len(a.cost) * len(b.cost) > _PAIRS or len(b.cost) > _PAIRS // 10:
            self.exact = False
            a = a.thinned(int(_PAIRS**0.5))
            b = b.thinned(min(_PAIRS // len(a.cost), _PAIRS // 20))
        picks = np.indices((len(a.cost), len(b.cost))).reshape(2, -1)
        x, y = _downs([a, b], picks)
        return self._front([a, b], picks, x + y * (1 - x) if series else x * y)

    def _picks(self, module: Module, leaves: list[_Front]) -> Ints:
        """Columns that each pick a point on every leaf's front: all of them, if there are few."""
        shapes = {(leaf.cost.tobytes(), leaf.down.tobytes()) for leaf in leaves}
        if module.plain and len(shapes) == 1 and len(leaves[0].cost) == 2:
            # Among equal parts it matters only how many are duplicated.
            return np.triu(np.ones((len(leaves), len(leaves) + 1), dtype=np.intp), 1)
        weight = len(module.bdd.nodes) + 8 * len(leaves)
        picks, cost = np.zeros((0, 1), dtype=np.intp), np.zeros(1)
        for leaf in leaves:
            fitting = np.searchsorted(leaf.cost, self.ceiling - cost, side="right")
            if fitting.sum() * weight > self.work:
                self.exact = False
                return _greedy(module, leaves)
            old = np.repeat(np.arange(len(cost)), fitting)
            new = np.arange(len(old)) - (np.cumsum(fitting) - fitting)[old]
            picks, cost = np.vstack([picks[:, old], new]), cost[old] + leaf.cost[new]
        self.work -= len(cost) * weight
        return picks


def _downs(leaves: list[_Front], picks: Ints) -> Floats:
    return np.array([leaf.down[row] for leaf, row in zip(leaves, picks, strict=True)])


def _greedy(module: Module, leaves: list[_Front]) -> Ints:
    """A path from no duplicate to all, by the most gain for the cost."""
    at = np.zeros(len(leaves), dtype=np.intp)
    path, steps = [at.copy()], sum(len(leaf.cost) - 1 for leaf in leaves)

    def step(leaf: int) -> tuple[float, int]:
        (cost, down, _), here = leaves[leaf], at[leaf]
        if here + 1 == len(cost):
            return -1.0, here
        worth = (down[here] - down[here + 1 :]) / np.maximum(cost[here + 1 :] - cost[here], 0.5)
        return float(slopes[leaf, 0] * worth.max()), here + 1 + int(worth.argmax())

    for done in range(steps):
        # Importances are dear, and change little in one step.
        if done % -(-steps // _ROUNDS) == 0:
            q = _downs(leaves, at[:, None])
            slopes = module.bdd.solve(1 - q, q)[2]
            options = [step(leaf) for leaf in range(len(leaves))]
        leaf = options.index(max(options, key=lambda option: option[0]))
        if options[leaf][0] < 0:
            break
        # One point at a time, so that the path has the cheaper choices too.
        at[leaf] += 1
        options[leaf] = step(leaf)
        path.append(at.copy())
    keep = np.unique(np.linspace(0, len(path) - 1, _PATH).round().astype(int))
    return np.column_stack([path[at] for at in keep])


def _earliest(
    modules: Sequence[Module], figures: list[tuple[float, float]], parts: list[int]
) -> list[int]:
    """Of parts that can stand for each other, the first ones, whichever the search came upon."""
    chosen = set(parts)
    for module in modules:
        alike: dict[tuple[float, float], list[int]] = {}
        for leaf in sorted(module.leaves) if module.plain else ():
            if leaf < len(figures):
                alike.setdefault(figures[leaf], []).append(leaf)
        for group in alike.values():
            chosen = chosen.difference(group).union(group[: len(chosen.intersection(group))])
    return sorted(chosen)


def cheapest(
    modules: Sequence[Module],
    down: Sequence[float],
    costs: Sequence[float],
    target: float,
    work: int = WORK,
) -> Choice:
    """Of the cheapest choices that reach the target availability, the most available."""
    # The slack is the rounding of the target, so that 0.9 twice reaches 0.99.
    allowed = (1 - target) * (1 + 1e-12) + 2**-54
    # Whole numbers add up exactly, so that equal costs compare as equal.
    units = np.round(np.array(costs) * 10.0 ** (12 - np.ceil(np.log10(max(costs) or 1))))
    best: tuple[float, float, int] = (np.inf, 1.0, 0)
    # The first pass's cost rules out so much that the second can often try all the rest.
    for _ in range(2):
        search = _Search(best[0], work)
        front = search.run(modules, down, units)
        if len(enough := np.flatnonzero(front.down <= allowed)):
            at = enough[0]
            best = min(best, (float(front.cost[at]), float(front.down[at]), front.parts[at]))
        if search.exact or best[0] == np.inf:
            break
    reached = best[0] < np.inf
    _, q, mask = best if reached else (0, float(front.down[-1]), front.parts[-1])
    parts = _earliest(modules, list(zip(down, costs, strict=True)), members(mask))
    return Choice(parts, sum(costs[p] for p in parts), q, reached, search.exact or not reached)
