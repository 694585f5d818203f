"""Binary decision diagrams of when a block is down, and their probabilities."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vsmgw.reliability.data import Floats

UP, DOWN = 0, 1
# Below every variable.
_END = 1 << 30
# So many numbers in one array keep the work in the processor's cache.
_CELLS = 1 << 20

Ints = NDArray[np.intp]
# The level of a variable, then the node that follows if it is up, and if it is down.
Node = tuple[int, int, int]


class TooLarge(Exception):
    pass


class Store:
    """Nodes, each kept once and after its children. It raises TooLarge after `steps` steps."""

    def __init__(self, steps: int) -> None:
        self.nodes: list[Node] = [(_END, UP, UP), (_END, DOWN, DOWN)]
        self.steps = steps
        self._numbers: dict[Node, int] = {}

    def add(self, node: Node) -> int:
        number = self._numbers.get(node)
        if number is None:
            number = self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return number

    def spend(self) -> None:
        self.steps -= 1
        if self.steps < 0:
            raise TooLarge

    def reachable(self, root: int) -> list[Node]:
        """Renumbered from the bottom level upwards, so the root is last."""
        seen = {root}
        for number in range(root, 1, -1):
            if number in seen:
                seen.update(self.nodes[number][1:])
        kept = [UP, DOWN, *sorted(seen - {UP, DOWN}, key=lambda each: -self.nodes[each][0])]
        new = {old: at for at, old in enumerate(kept)}
        return [(level, new[a], new[b]) for level, a, b in map(self.nodes.__getitem__, kept)]


class Builder(Store):
    def __init__(self, steps: int) -> None:
        super().__init__(steps)
        self._known: dict[Node, int] = {}

    def choose(self, test: int, up: int, down: int) -> int:
        """`down` where `test` is down, otherwise `up`."""
        if test <= DOWN or up == down:
            return down if test else up
        if up == UP and down == DOWN:
            return test
        result = self._known.get(key := (test, up, down))
        if result is None:
            self.spend()
            (t, t0, t1), (u, u0, u1) = self.nodes[test], self.nodes[up]
            d, d0, d1 = self.nodes[down]
            level = min(t, u, d)
            if t != level:
                t0 = t1 = test
            if u != level:
                u0 = u1 = up
            if d != level:
                d0 = d1 = down
            a, b = self.choose(t0, u0, d0), self.choose(t1, u1, d1)
            result = self._known[key] = a if a == b else self.add((level, a, b))
        return result

    def at_least(self, fatal: int, inputs: Sequence[int]) -> int:
        """Down when so many inputs are. It counts them, so the work is k × (n − k)."""
        row = [DOWN] + [UP] * fatal
        for done, test in enumerate(reversed(inputs), 1):
            for j in range(min(fatal, done), max(0, fatal - len(inputs) + done - 1), -1):
                row[j] = self.choose(test, row[j], row[j - 1])
        return row[fatal]


class _Layer(NamedTuple):
    """The nodes of one variable, and the edges that lead to them."""

    level: int
    nodes: slice
    if_up: Ints
    if_down: Ints
    parents: Ints
    chances: Ints
    first_edges: Ints


class Bdd:
    """Arrays have a row for each variable and a column for each case.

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
        self._layers = []
        for at, start in enumerate(bounds[:-1]):
            span = slice(start, bounds[at + 1])
            incoming = edges[first[start] : first[span.stop]]
            parents = incoming // 2
            ways = (parents, 2 * levels[parents] + incoming % 2, first[span] - first[start])
            self._layers.append(_Layer(int(levels[start]), span, if_up[span], if_down[span], *ways))

    def _chunks(self, cases: int) -> list[slice]:
        step = max(16, _CELLS // len(self.nodes))
        return [slice(start, start + step) for start in range(0, cases, step)]

    def _chance(self, end: int, up: Floats, down: Floats) -> Floats:
        """Of getting from each node to that end."""
        chance = np.zeros((len(self.nodes), up.shape[1]))
        chance[end] = 1
        for level, nodes, if_up, if_down, *_ in self._layers:
            chance[nodes] = up[level] * chance[if_up] + down[level] * chance[if_down]
        return chance

    def down(self, down: Floats) -> Floats:
        chunks = (down[:, chunk] for chunk in self._chunks(down.shape[1]))
        return np.concatenate([self._chance(DOWN, 1 - q, q)[-1].copy() for q in chunks])

    def solve(self, up: Floats, down: Floats) -> tuple[Floats, Floats, Floats]:
        """The chances of up and of down, and each variable's Birnbaum importance."""
        total, slopes = np.empty((2, up.shape[1])), np.zeros(up.shape)
        for chunk in self._chunks(up.shape[1]):
            p, q = up[:, chunk], down[:, chunk]
            works, fails = self._chance(UP, p, q), self._chance(DOWN, p, q)
            total[:, chunk] = works[-1], fails[-1]
            chances = np.stack([p, q], axis=1).reshape(2 * len(p), -1)
            reach = np.ones(fails.shape)
            for layer in reversed(self._layers):
                if len(layer.parents):
                    flows = reach[layer.parents] * chances[layer.chances]
                    reach[layer.nodes] = np.add.reduceat(flows, layer.first_edges)
                # Two ways to one difference. That between the smaller numbers is more exact.
                a, b = fails[layer.if_down], works[layer.if_up]
                gap = np.where(a < b, a - fails[layer.if_up], b - works[layer.if_down])
                slopes[layer.level, chunk] = np.einsum("ij,ij->j", reach[layer.nodes], gap)
        return np.minimum(total[0], 1), np.minimum(total[1], 1), np.clip(slopes, 0, 1)
