"""Minimal cut sets. They are counted without being listed, and the likeliest are listed."""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

from vsmgw.errors import InputError
from vsmgw.planning.availability.model.bdd import Node, Store, TooLarge
from vsmgw.planning.availability.model.modules import MAX_STEPS, Module
from vsmgw.planning.availability.model.structure import deep, members

# No set at all, and only the empty set.
_NONE, _EMPTY = 0, 1
# Minus the logarithm of a set's probability, and its parts as bits.
Ranked = list[tuple[float, int]]


class CutSets(NamedTuple):
    total: int
    # The parts of each, and the chance that they are all down.
    likeliest: list[tuple[list[int], float]]


class _Families(Store):
    """Zero-suppressed diagrams: a node holds the sets without its variable, then those with it."""

    def __init__(self) -> None:
        super().__init__(2 * MAX_STEPS)
        self._known: dict[tuple[int, int], int] = {}

    def join(self, level: int, without: int, having: int) -> int:
        return self.add((level, without, having)) if having else without

    def minus(self, a: int, b: int) -> int:
        if a in (_NONE, b):
            return _NONE
        if b == _NONE:
            return a
        result = self._known.get((a, b))
        if result is None:
            self.spend()
            (x, a0, a1), (y, b0, b1) = self.nodes[a], self.nodes[b]
            if x > y:
                result = self.minus(a, b0)
            elif x < y:
                result = self.join(x, self.minus(a0, b), a1)
            else:
                result = self.join(x, self.minus(a0, b0), self.minus(a1, b1))
            self._known[a, b] = result
        return result


def _minimal(bdd: list[Node]) -> list[Node]:
    """A cut set needs a part only if it is not one without it."""
    families, found = _Families(), [_NONE, _EMPTY]
    for level, up, down in bdd[2:]:
        found.append(families.join(level, found[up], families.minus(found[down], found[up])))
    return families.reachable(found[-1])


def _likeliest(nodes: list[Node], leaves: list[Ranked], limit: int) -> Ranked:
    """Follows the best path to its end, and queues each turn that it did not take."""
    best = [math.inf, 0.0]
    for level, without, having in nodes[2:]:
        best.append(min(best[without], leaves[level][0][0] + best[having]))
    found: Ranked = []
    # The last number picks one of the leaf's own cut sets; -1 leaves the choice open.
    queue = [(best[-1], len(nodes) - 1, 0.0, 0, -1)]
    while queue and len(found) < limit:
        _, node, cost, parts, pick = heapq.heappop(queue)
        while node != _EMPTY:
            level, without, having = nodes[node]
            own = leaves[level]
            if pick < 0:
                taken = own[0][0] + best[having]
                if best[without] < taken:
                    heapq.heappush(queue, (cost + taken, node, cost, parts, 0))
                    node = without
                    continue
                if without != _NONE:
                    heapq.heappush(queue, (cost + best[without], without, cost, parts, -1))
                pick = 0
            if pick + 1 < len(own):
                bound = cost + own[pick + 1][0] + best[having]
                heapq.heappush(queue, (bound, node, cost, parts, pick + 1))
            node, cost, parts, pick = having, cost + own[pick][0], parts | own[pick][1], -1
        found.append((cost, parts))
    return sorted(found)


def cut_sets(modules: Sequence[Module], down: Sequence[float], limit: int) -> CutSets:
    totals = [1] * len(down)
    # A part that never fails ranks behind anything that a float can hold.
    ranked = [[(-math.log(q) if q else 1e4, 1 << part)] for part, q in enumerate(down)]
    for module in modules:
        try:
            with deep():
                nodes = _minimal(module.bdd.nodes)
        except TooLarge:
            raise InputError(
                "the diagram has too many states to find its cut sets: "
                "share fewer parts between its branches"
            ) from None
        counts = [0, 1]
        for level, without, having in nodes[2:]:
            counts.append(counts[without] + totals[module.leaves[level]] * counts[having])
        totals.append(counts[-1])
        ranked.append(_likeliest(nodes, [ranked[leaf] for leaf in module.leaves], limit))
    sets = [members(parts) for _, parts in ranked[-1]]
    listed = [(parts, math.prod(sorted(down[part] for part in parts))) for parts in sets]
    return CutSets(totals[-1], sorted(listed, key=lambda cut: (-cut[1], len(cut[0]), cut[0])))
