"""Splits a diagram into modules: blocks that share no part with the rest, and so act as one.

A BDD can grow exponentially with the parts that its branches share, so each module gets a small one
of its own, in which the modules inside it are single variables. Its size also depends on the order
of the variables. Two orders are tried, each with a budget of steps for the whole diagram.

Sets of parts and of nodes are kept as the bits of an integer, and are called masks.
"""

from collections import Counter
from collections.abc import Container, Iterable
from functools import reduce
from operator import or_
from typing import NamedTuple

from vsmgw.errors import InputError
from vsmgw.planning.availability.model.bdd import DOWN, UP, Bdd, BddBuilder, TooLargeError
from vsmgw.planning.availability.model.structure import Gate, Structure, deep_recursion

MAX_STEPS = 400_000


class Module(NamedTuple):
    """One independent block, with its BDD."""

    # The BDD's variables: parts, and earlier modules, which are numbered on from the parts.
    leaves: tuple[int, ...]
    bdd: Bdd
    # The kind of gate, if it is only one and names each leaf once.
    plain: str | None


class _LinkedInputs(NamedTuple):
    """Inputs of one gate that are linked by the parts they share."""

    mask: int
    nodes: list[int]


def _union(masks: Iterable[int]) -> int:
    return reduce(or_, masks, 0)


def _regroup(structure: Structure) -> Structure:
    """In a series or in parallel, inputs that share parts get a gate of their own."""
    n = len(structure.parts)
    # For each node of the given structure: the parts below it, and its number in the new one.
    masks = [1 << part for part in range(n)]
    new = list(range(n))
    gates: list[Gate] = []

    def add(like: Gate, inputs: list[int]) -> int:
        gates.append(Gate(len(inputs) if like.kind == "series" else like.k, tuple(inputs)))
        return n + len(gates) - 1

    for gate in structure.gates:
        groups: list[_LinkedInputs] = []
        seen = 0
        for node in gate.inputs:
            mask = masks[node]
            nodes = []
            if seen & mask:
                for group in [group for group in groups if group.mask & masks[node]]:
                    groups.remove(group)
                    mask |= group.mask
                    nodes += group.nodes
            groups.append(_LinkedInputs(mask, [*nodes, new[node]]))
            seen |= mask
        if gate.kind == "kofn" or len(groups) == 1:
            inputs = [new[node] for node in gate.inputs]
        else:
            inputs = [nodes[0] if len(nodes) == 1 else add(gate, nodes) for _, nodes in groups]
        new.append(add(gate, inputs))
        masks.append(seen)
    return Structure(structure.parts, tuple(gates))


def _independent(structure: Structure) -> set[int]:
    """The gates whose descendants are used by nothing outside them."""
    numbered = structure.numbered_gates()
    # Masks of gates, for each node: those that use it, those in it, and those that use its inside.
    parents = [0] * (structure.top + 1)
    below = [0] * (structure.top + 1)
    users = [0] * (structure.top + 1)
    for node, gate in numbered:
        for each in gate.inputs:
            parents[each] |= 1 << node
    for node, gate in numbered:
        below[node] = (1 << node) | _union(below[each] for each in gate.inputs)
        users[node] = _union(users[each] | parents[each] for each in gate.inputs)
    return {node for node, _ in numbered if not users[node] & ~below[node]}


def _order(gates: dict[int, Gate], root: int, gather: bool) -> list[int]:
    """The nodes depth first, which is the order of the BDD's variables.

    With `gather`, inputs that share parts come one after another, which keeps the BDD from having
    to remember many parts at once. Without it, they stay as they were written.
    """
    uses = Counter(node for gate in gates.values() for node in gate.inputs)
    # For each node, the mask of the nodes in it that are used more than once.
    shared = {node: 1 << node if count > 1 else 0 for node, count in uses.items()}
    shared[root] = 0
    size = dict.fromkeys(shared, 1)
    for node, gate in gates.items():
        shared[node] |= _union(shared[each] for each in gate.inputs)
        size[node] += sum(size[each] for each in gate.inputs)
    order: dict[int, None] = {}
    seen = 0

    def rank(node: int) -> tuple[bool, int, int, int]:
        """Leaves first, then the gates that bring in the fewest shared nodes not yet seen."""
        if node not in gates:
            return False, 0, 0, -uses[node]
        known = (shared[node] & seen).bit_count()
        return True, shared[node].bit_count() - known, -known, size[node]

    def visit(node: int) -> None:
        nonlocal seen
        if node in order:
            return
        waiting = list(reversed(gates[node].inputs)) if node in gates else []
        sorted_for = None
        while waiting:
            if gather and sorted_for != seen:
                waiting.sort(key=rank, reverse=True)
                sorted_for = seen
            visit(waiting.pop())
        order[node] = None
        seen |= shared[node]

    visit(root)
    return list(order)


def _build(gates: dict[int, Gate], order: list[int], builder: BddBuilder) -> tuple[list[int], Bdd]:
    leaves = [node for node in order if node not in gates]
    built = {leaf: builder.add((level, UP, DOWN)) for level, leaf in enumerate(leaves)}
    # By its last variable, so that each input goes on top of what is built already.
    last = {leaf: level for level, leaf in enumerate(leaves)}
    for node, gate in gates.items():
        inputs = sorted(gate.inputs, key=last.__getitem__)
        built[node] = builder.at_least(gate.fatal, [built[each] for each in inputs])
        last[node] = last[inputs[-1]]
    return leaves, Bdd(builder.reachable(built[order[-1]]))


def _gates_inside(structure: Structure, root: int, leaves: Container[int]) -> dict[int, Gate]:
    """The gates from `root` down to the leaves, each after its inputs."""
    inside = {}
    waiting = [root]
    while waiting:
        node = waiting.pop()
        if node not in leaves and node not in inside:
            inside[node] = structure.gates[node - len(structure.parts)]
            waiting += inside[node].inputs
    return dict(sorted(inside.items()))


def decompose(structure: Structure, steps: int = MAX_STEPS) -> list[Module]:
    """Each module comes after its leaves, and the last one is the whole system."""
    structure = _regroup(structure)
    # From a node to its number as a leaf.
    numbers = {part: part for part in range(len(structure.parts))}
    modules = []
    # The steps that are left for the gathered order, and for the order as written.
    budgets = {True: steps, False: steps // 2}
    for root in sorted(_independent(structure)):
        gates = _gates_inside(structure, root, numbers)
        for gather, budget in budgets.items():
            builder = BddBuilder(budget)
            try:
                with deep_recursion():
                    leaves, bdd = _build(gates, _order(gates, root, gather), builder)
                break
            except TooLargeError:
                continue
            finally:
                budgets[gather] = builder.steps
        else:
            raise InputError(
                f"the diagram has too many states to solve exactly (over {steps:,} steps): "
                "share fewer parts between its branches, or make its kofn smaller"
            )
        is_plain = len(gates) == 1 and len(leaves) == len(gates[root].inputs)
        named = tuple(numbers[leaf] for leaf in leaves)
        modules.append(Module(named, bdd, gates[root].kind if is_plain else None))
        numbers[root] = len(numbers)
    return modules
