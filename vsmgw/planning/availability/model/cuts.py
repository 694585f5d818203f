"""Minimal cut sets: the smallest sets of parts that take the system down together.

There can be far too many to list. So each module's BDD is turned into a zero-suppressed diagram, in
which every path to `_EMPTY` is one minimal cut set. Counting paths counts the sets. The likeliest
sets are the shortest paths, if a part's length, its cost, is −ln of the chance that it is down.
A leaf that is a module itself stands for any one of that module's own cut sets.
"""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

from vsmgw.errors import InputError
from vsmgw.planning.availability.model.bdd import Node, NodeStore, TooLargeError
from vsmgw.planning.availability.model.modules import MAX_STEPS, Module
from vsmgw.planning.availability.model.structure import deep_recursion, members

# The two ends of a zero-suppressed diagram: no set at all, and only the empty set.
_NONE = 0
_EMPTY = 1
# A part that never fails ranks behind any probability that a float can hold.
_COST_OF_NEVER = 1e4
# It is not yet decided whether a path takes the node's leaf.
_UNDECIDED = -1


class CutSet(NamedTuple):
    parts: list[int]
    # The chance that they are all down.
    probability: float


class CutSets(NamedTuple):
    total: int
    likeliest: list[CutSet]


class _RankedSet(NamedTuple):
    cost: float
    # As bits.
    parts: int


class _Families(NodeStore):
    """Zero-suppressed diagrams: a node holds the sets without its variable, then those with it."""

    def __init__(self) -> None:
        super().__init__(2 * MAX_STEPS)
        self._known: dict[tuple[int, int], int] = {}

    def join(self, level: int, without: int, having: int) -> int:
        return without if having == _NONE else self.add((level, without, having))

    def minus(self, a: int, b: int) -> int:
        """The sets of family `a` that are not in family `b`."""
        if a in (_NONE, b):
            return _NONE
        if b == _NONE:
            return a
        result = self._known.get((a, b))
        if result is None:
            self.spend()
            a_level, a_without, a_having = self.nodes[a]
            b_level, b_without, b_having = self.nodes[b]
            if a_level > b_level:
                result = self.minus(a, b_without)
            elif a_level < b_level:
                result = self.join(a_level, self.minus(a_without, b), a_having)
            else:
                without = self.minus(a_without, b_without)
                result = self.join(a_level, without, self.minus(a_having, b_having))
            self._known[a, b] = result
        return result


def _minimal(bdd: list[Node]) -> list[Node]:
    """The minimal cut sets. A set takes a part only if the rest of it is no cut set already."""
    families = _Families()
    # The family of each node of the BDD, beginning with UP and DOWN.
    found = [_NONE, _EMPTY]
    for level, if_up, if_down in bdd[2:]:
        needing = families.minus(found[if_down], found[if_up])
        found.append(families.join(level, found[if_up], needing))
    return families.reachable(found[-1])


def _likeliest(nodes: list[Node], leaves: list[list[_RankedSet]], limit: int) -> list[_RankedSet]:
    """Follows the best path to its end, and queues each turn that it did not take."""
    # The lowest cost from each node to the end.
    best = [math.inf, 0.0]
    for level, without, having in nodes[2:]:
        best.append(min(best[without], leaves[level][0].cost + best[having]))
    found: list[_RankedSet] = []
    # An unfinished path: the least it can cost, its node, its cost and parts so far, and which of
    # the leaf's own cut sets it takes next.
    queue = [(best[-1], len(nodes) - 1, 0.0, 0, _UNDECIDED)]
    while queue and len(found) < limit:
        _, node, cost, parts, pick = heapq.heappop(queue)
        while node != _EMPTY:
            level, without, having = nodes[node]
            own = leaves[level]
            if pick == _UNDECIDED:
                taken = own[0].cost + best[having]
                if best[without] < taken:
                    heapq.heappush(queue, (cost + taken, node, cost, parts, 0))
                    node = without
                    continue
                if without != _NONE:
                    heapq.heappush(queue, (cost + best[without], without, cost, parts, _UNDECIDED))
                pick = 0
            if pick + 1 < len(own):
                bound = cost + own[pick + 1].cost + best[having]
                heapq.heappush(queue, (bound, node, cost, parts, pick + 1))
            cost += own[pick].cost
            parts |= own[pick].parts
            node = having
            pick = _UNDECIDED
        found.append(_RankedSet(cost, parts))
    return sorted(found)


def cut_sets(modules: Sequence[Module], down: Sequence[float], limit: int) -> CutSets:
    """Counts them all, and lists at most `limit`. `down` is each part's unavailability."""
    # Both have an entry for each part, and gain one for each module.
    totals = [1] * len(down)
    ranked = [
        [_RankedSet(-math.log(q) if q else _COST_OF_NEVER, 1 << part)]
        for part, q in enumerate(down)
    ]
    for module in modules:
        try:
            with deep_recursion():
                nodes = _minimal(module.bdd.nodes)
        except TooLargeError:
            raise InputError(
                "the diagram has too many states to find its cut sets: "
                "share fewer parts between its branches"
            ) from None
        counts = [0, 1]
        for level, without, having in nodes[2:]:
            counts.append(counts[without] + totals[module.leaves[level]] * counts[having])
        totals.append(counts[-1])
        ranked.append(_likeliest(nodes, [ranked[leaf] for leaf in module.leaves], limit))
    likeliest = []
    for each in ranked[-1]:
        parts = members(each.parts)
        # Sorted, so that sets of equal parts get exactly equal products.
        likeliest.append(CutSet(parts, math.prod(sorted(down[part] for part in parts))))
    likeliest.sort(key=lambda cut: (-cut.probability, len(cut.parts), cut.parts))
    return CutSets(totals[-1], likeliest)
