"""Splits a diagram into modules: blocks that share no part with the rest, and so act as one."""

from collections import Counter
from functools import reduce
from operator import or_
from typing import NamedTuple

from vsmgw.errors import InputError
from vsmgw.planning.availability.model.bdd import DOWN, UP, Bdd, Builder, TooLarge
from vsmgw.planning.availability.model.structure import Gate, Structure, deep

MAX_STEPS = 400_000


class Module(NamedTuple):
    """`leaves` are the BDD's variables: parts, and earlier modules numbered on from the parts."""

    leaves: tuple[int, ...]
    bdd: Bdd
    # The kind of gate, if it is only one and names each leaf once.
    plain: str | None


def _regroup(structure: Structure) -> Structure:
    """In a series or in parallel, inputs that share parts get a gate of their own."""
    n = len(structure.parts)
    masks, new, gates = [1 << part for part in range(n)], list(range(n)), list[Gate]()

    def add(like: Gate, inputs: list[int]) -> int:
        gates.append(Gate(len(inputs) if like.kind == "series" else like.k, tuple(inputs)))
        return n + len(gates) - 1

    for gate in structure.gates:
        groups: list[tuple[int, list[int]]] = []
        seen = 0
        for node in gate.inputs:
            touching = [g for g in groups if g[0] & masks[node]] if seen & masks[node] else []
            for group in touching:
                groups.remove(group)
            mask = reduce(or_, (g[0] for g in touching), masks[node])
            groups.append((mask, [*(each for g in touching for each in g[1]), new[node]]))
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
    parents, below, users = ([0] * (structure.top + 1) for _ in range(3))
    numbered = list(enumerate(structure.gates, len(structure.parts)))
    for node, gate in numbered:
        for each in gate.inputs:
            parents[each] |= 1 << node
    for node, gate in numbered:
        below[node] = reduce(or_, (below[each] for each in gate.inputs), 1 << node)
        users[node] = reduce(or_, (users[each] | parents[each] for each in gate.inputs))
    return {node for node, _ in numbered if not users[node] & ~below[node]}


def _order(gates: dict[int, Gate], root: int, gather: bool) -> list[int]:
    """The nodes depth first. With `gather`, inputs that share parts come one after another,
    which keeps the BDD from having to remember many parts at once.
    """
    uses = Counter(node for gate in gates.values() for node in gate.inputs)
    shared = {node: (count > 1) << node for node, count in uses.items()} | {root: 0}
    size = dict.fromkeys(shared, 1)
    for node, gate in gates.items():
        shared[node] |= reduce(or_, (shared[each] for each in gate.inputs))
        size[node] += sum(size[each] for each in gate.inputs)
    order: dict[int, None] = {}
    seen = 0

    def rank(node: int) -> tuple[bool, int, int, int]:
        if node not in gates:
            return False, 0, 0, -uses[node]
        known = (shared[node] & seen).bit_count()
        return True, shared[node].bit_count() - known, -known, size[node]

    def visit(node: int) -> None:
        nonlocal seen
        if node in order:
            return
        waiting, ranked = list(reversed(gates[node].inputs)) if node in gates else [], -1
        while waiting:
            if gather and ranked != seen:
                waiting.sort(key=rank, reverse=True)
                ranked = seen
            visit(waiting.pop())
        order[node] = None
        seen |= shared[node]

    visit(root)
    return list(order)


def _build(gates: dict[int, Gate], order: list[int], builder: Builder) -> tuple[list[int], Bdd]:
    leaves = [node for node in order if node not in gates]
    built = {leaf: builder.add((level, UP, DOWN)) for level, leaf in enumerate(leaves)}
    # By its last variable, so that each input goes on top of what is built already.
    last = {leaf: level for level, leaf in enumerate(leaves)}
    for node, gate in gates.items():
        inputs = sorted(gate.inputs, key=last.__getitem__)
        built[node] = builder.at_least(gate.fatal, [built[each] for each in inputs])
        last[node] = last[inputs[-1]]
    return leaves, Bdd(builder.reachable(built[order[-1]]))


def decompose(structure: Structure, steps: int = MAX_STEPS) -> list[Module]:
    """Each module comes after its leaves, and the last one is the whole system."""
    structure = _regroup(structure)
    numbers = {part: part for part in range(len(structure.parts))}
    modules, budgets = [], {True: steps, False: steps // 2}
    for root in sorted(_independent(structure)):
        inside, waiting = {}, [root]
        while waiting:
            if (node := waiting.pop()) not in numbers and node not in inside:
                inside[node] = structure.gates[node - len(structure.parts)]
                waiting += inside[node].inputs
        gates = dict(sorted(inside.items()))
        for gather, budget in budgets.items():
            builder = Builder(budget)
            try:
                with deep():
                    leaves, bdd = _build(gates, _order(gates, root, gather), builder)
                break
            except TooLarge:
                continue
            finally:
                budgets[gather] = builder.steps
        else:
            raise InputError(
                f"the diagram has too many states to solve exactly (over {steps:,} steps): "
                "share fewer parts between its branches, or make its kofn smaller"
            )
        plain = len(gates) == 1 and len(leaves) == len(gates[root].inputs)
        named = tuple(numbers[leaf] for leaf in leaves)
        modules.append(Module(named, bdd, gates[root].kind if plain else None))
        numbers[root] = len(numbers)
    return modules
