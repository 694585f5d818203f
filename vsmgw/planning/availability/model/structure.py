"""A block diagram as a list of gates."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MAX_PARTS = 1000
MAX_DEPTH = 500
MAX_INPUTS = 10_000


class Gate(NamedTuple):
    """Up while `k` of its inputs are. `name` is that of a named block."""

    k: int
    inputs: tuple[int, ...]
    name: str = ""

    @property
    def kind(self) -> str:
        if self.k == len(self.inputs):
            return "series"
        return "parallel" if self.k == 1 else "kofn"

    @property
    def fatal(self) -> int:
        """How many inputs must be down to take it down."""
        return len(self.inputs) - self.k + 1


class Structure(NamedTuple):
    """Nodes are numbered: the parts, then the gates, each after its inputs. The last is the top."""

    parts: tuple[str, ...]
    gates: tuple[Gate, ...]

    @property
    def top(self) -> int:
        return len(self.parts) + len(self.gates) - 1

    def gate(self, node: int) -> Gate | None:
        return self.gates[node - len(self.parts)] if node >= len(self.parts) else None

    def numbered_gates(self) -> list[tuple[int, Gate]]:
        return list(enumerate(self.gates, len(self.parts)))

    def works(self, up: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """`up` has a row for each part, and a column for each case."""
        rows = list(up)
        for gate in self.gates:
            rows.append(np.sum([rows[node] for node in gate.inputs], axis=0) >= gate.k)
        return np.asarray(rows[-1])

    def single_points(self) -> list[str]:
        """The parts that take the system down on their own."""
        works = self.works(~np.eye(len(self.parts), dtype=bool))
        return [name for name, fine in zip(self.parts, works, strict=True) if not fine]


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Room to recurse as far as the limits allow. Plain Python calls take no C stack."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + 4 * (MAX_PARTS + MAX_DEPTH))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def members(mask: int) -> list[int]:
    """The numbers of the bits that are set."""
    return [place for place, bit in enumerate(reversed(f"{mask:b}")) if bit == "1"]
