"""Binary decision diagrams (BDDs) of when a block is down, and their probabilities.

A node asks whether one variable is up or down, and leads to one of two other nodes. Every path ends
at `UP` or `DOWN`. Variables are asked in a fixed order, their level, and never twice on a path, so
a part that appears in several places is still counted once.

`BddBuilder` makes the nodes. `Bdd` then computes from the bottom up, one level at a time and for
many cases at once, the chance of each end. A second pass, from the top down, gives the chance of
reaching each node, and with it how much each variable matters.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vsmgw.reliability.data import Floats

# The numbers of the two nodes at which paths end.
UP = 0
DOWN = 1
# Their level, which is below that of every variable.
_END = 1 << 30
# So many numbers in one array keep the work in the processor's cache.
_CELLS = 1 << 20

Ints = NDArray[np.intp]
# The level of a variable, then the node that follows if it is up, and if it is down.
# A plain tuple, since hundreds of thousands are made.
Node = tuple[int, int, int]


class TooLargeError(Exception):
    """Building a diagram took more steps than it was allowed."""


class NodeStore:
    """Keeps each node once, after its children, and counts down the steps that are left."""

    def __init__(self, steps: int) -> None:
        self.nodes: list[Node] = [(_END, UP, UP), (_END, DOWN, DOWN)]
        self.steps = steps
        self._numbers: dict[Node, int] = {}

    def add(self, node: Node) -> int:
        number = self._numbers.get(node)
        if number is None:
            number = len(self.nodes)
            self._numbers[node] = number
            self.nodes.append(node)
        return number

    def spend(self) -> None:
        self.steps -= 1
        if self.steps < 0:
            raise TooLargeError

    def reachable(self, root: int) -> list[Node]:
        """The nodes below `root`, renumbered from the bottom level upwards, so the root is last."""
        seen = {root}
        for number in range(root, DOWN, -1):
            if number in seen:
                _, if_up, if_down = self.nodes[number]
                seen.update((if_up, if_down))

        def height(number: int) -> int:
            level, _, _ = self.nodes[number]
            return -level

        kept = [UP, DOWN, *sorted(seen - {UP, DOWN}, key=height)]
        new = {old: number for number, old in enumerate(kept)}
        nodes = (self.nodes[number] for number in kept)
        return [(level, new[if_up], new[if_down]) for level, if_up, if_down in nodes]


class BddBuilder(NodeStore):
    """Combines diagrams into larger ones. A diagram is known by the number of its root."""

    def __init__(self, steps: int) -> None:
        super().__init__(steps)
        self._known: dict[Node, int] = {}

    def choose(self, test: int, up: int, down: int) -> int:
        """The diagram that is `down` where `test` is down, and otherwise `up`: if-then-else."""
        if test == UP or up == down:
            return up
        if test == DOWN:
            return down
        if up == UP and down == DOWN:
            return test
        key = (test, up, down)
        result = self._known.get(key)
        if result is None:
            self.spend()
            # Split all three on the topmost variable: 0 is where that is up, and 1 where it is
            # down. One that does not ask for the variable is the same on both sides.
            test_level, test0, test1 = self.nodes[test]
            up_level, up0, up1 = self.nodes[up]
            down_level, down0, down1 = self.nodes[down]
            level = min(test_level, up_level, down_level)
            if test_level != level:
                test0 = test1 = test
            if up_level != level:
                up0 = up1 = up
            if down_level != level:
                down0 = down1 = down
            if_up = self.choose(test0, up0, down0)
            if_down = self.choose(test1, up1, down1)
            result = if_up if if_up == if_down else self.add((level, if_up, if_down))
            self._known[key] = result
        return result

    def at_least(self, fatal: int, inputs: Sequence[int]) -> int:
        """Down when so many inputs are. It counts them, so the work is k × (n − k)."""
        # row[j] is down when at least j of the inputs done so far are.
        row = [DOWN] + [UP] * fatal
        for done, test in enumerate(reversed(inputs), 1):
            # A lower count could not reach `fatal` even if all remaining inputs were down.
            lowest = max(1, fatal - (len(inputs) - done))
            for j in range(min(fatal, done), lowest - 1, -1):
                row[j] = self.choose(test, row[j], row[j - 1])
        return row[fatal]


class _Level(NamedTuple):
    """The nodes of one variable, and the edges that lead to them."""

    variable: int
    nodes: slice
    if_up: Ints
    if_down: Ints
    # For each incoming edge: the node it leaves, and its row in an array of p and q by turns.
    parents: Ints
    chance_rows: Ints
    # For each node: where its incoming edges begin among those.
    first_edges: Ints


class Bdd:
    """A finished diagram, laid out for computing its probabilities.

    Arrays have a row for each variable and a column for each case.
    The chances of up and of down are each summed from products, so a tiny one keeps its digits.
    """

    def __init__(self, nodes: list[Node]) -> None:
        self.nodes = nodes
        levels, if_up, if_down = np.array(nodes, dtype=np.intp).T
        # Edge 2i leaves node i if its variable is up, and edge 2i + 1 if it is down.
        targets = np.column_stack([if_up, if_down]).ravel()
        edges = np.argsort(targets, kind="stable")
        first = np.searchsorted(targets[edges], np.arange(len(nodes) + 1))
        bounds = [*(np.flatnonzero(np.diff(levels)) + 1).tolist(), len(nodes)]
        self._levels = []
        for start, stop in pairwise(bounds):
            span = slice(start, stop)
            incoming = edges[first[start] : first[stop]]
            parents = incoming // 2
            level = _Level(
                variable=int(levels[start]),
                nodes=span,
                if_up=if_up[span],
                if_down=if_down[span],
                parents=parents,
                chance_rows=2 * levels[parents] + incoming % 2,
                first_edges=first[span] - first[start],
            )
            self._levels.append(level)

    def _chunks(self, cases: int) -> list[slice]:
        step = max(16, _CELLS // len(self.nodes))
        return [slice(start, start + step) for start in range(0, cases, step)]

    def _chance(self, end: int, up: Floats, down: Floats) -> Floats:
        """The chance of getting from each node to that end."""
        chance = np.zeros((len(self.nodes), up.shape[1]))
        chance[end] = 1
        for variable, nodes, if_up, if_down, *_ in self._levels:
            chance[nodes] = up[variable] * chance[if_up] + down[variable] * chance[if_down]
        return chance

    def down(self, down: Floats) -> Floats:
        """The chance that the block is down."""
        chunks = (down[:, chunk] for chunk in self._chunks(down.shape[1]))
        return np.concatenate([self._chance(DOWN, 1 - q, q)[-1].copy() for q in chunks])

    def solve(self, up: Floats, down: Floats) -> tuple[Floats, Floats, Floats]:
        """The chances of up and of down, and each variable's Birnbaum importance."""
        cases = up.shape[1]
        block_up = np.empty(cases)
        block_down = np.empty(cases)
        birnbaum = np.zeros(up.shape)
        for chunk in self._chunks(cases):
            p = up[:, chunk]
            q = down[:, chunk]
            works = self._chance(UP, p, q)
            fails = self._chance(DOWN, p, q)
            block_up[chunk] = works[-1]
            block_down[chunk] = fails[-1]
            chances = np.stack([p, q], axis=1).reshape(2 * len(p), -1)
            reach = np.ones(fails.shape)
            for level in reversed(self._levels):
                if len(level.parents):
                    flows = reach[level.parents] * chances[level.chance_rows]
                    reach[level.nodes] = np.add.reduceat(flows, level.first_edges)
                # The difference that the variable makes at each node can be had from the chances
                # of failing or of working. That between the smaller numbers is more exact.
                fails_if_down = fails[level.if_down]
                works_if_up = works[level.if_up]
                difference = np.where(
                    fails_if_down < works_if_up,
                    fails_if_down - fails[level.if_up],
                    works_if_up - works[level.if_down],
                )
                weighted = np.einsum("ij,ij->j", reach[level.nodes], difference)
                birnbaum[level.variable, chunk] = weighted
        return np.minimum(block_up, 1), np.minimum(block_down, 1), np.clip(birnbaum, 0, 1)
