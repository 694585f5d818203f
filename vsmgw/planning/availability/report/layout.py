"""Where the blocks of a diagram go. Lengths are in boxes.

What does not fit on a page is folded into one box. `arrange` tries several limits on depth and on
the inputs of a gate, and keeps the arrangement that fits and shows the most parts.
"""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from vsmgw.planning.availability.model.structure import Structure

WIDTH = 7.0
_HEIGHT = 30.0
# Beside parallel branches: room for the wire that joins them, or for a label such as "2 of 3".
_WIRE_MARGIN = 0.1
_VOTE_MARGIN = 0.42


class Box(NamedTuple):
    """A piece of the drawing. `kind` is a gate's kind, "part" or "folded"."""

    kind: str
    width: float = 1.0
    height: float = 1.0
    label: str = ""
    children: tuple["Box", ...] = ()
    # Only a part has one.
    node: int = -1


def margins(kind: str) -> tuple[float, float]:
    """Left and right of the branches of a gate of this kind."""
    right = _VOTE_MARGIN if kind == "kofn" else _WIRE_MARGIN
    return _WIRE_MARGIN, right


def _series(children: tuple[Box, ...]) -> Box:
    width = sum(box.width for box in children)
    height = max(box.height for box in children)
    return Box("series", width, height, children=children)


def _fold(structure: Structure, depth: int, most: int) -> Box:
    """Down to `depth`, with at most so many inputs to a gate."""
    # The parts below each node, as bits.
    masks = [1 << part for part in range(len(structure.parts))]

    def union(nodes: tuple[int, ...]) -> int:
        mask = 0
        for node in nodes:
            mask |= masks[node]
        return mask

    for each in structure.gates:
        masks.append(union(each.inputs))

    @cache
    def box(node: int, depth: int) -> Box:
        gate = structure.gate(node)
        if gate is None:
            return Box("part", label=structure.parts[node], node=node)
        vote = f"{gate.k} of {len(gate.inputs)}"
        if depth == 0:
            title = gate.name or (vote if gate.kind == "kofn" else gate.kind)
            return Box("folded", label=f"{title}\n{masks[node].bit_count()} parts")
        rest = gate.inputs[most - 1 :] if len(gate.inputs) > most else ()
        shown = gate.inputs[: len(gate.inputs) - len(rest)]
        children = tuple(box(each, depth - 1) for each in shown)
        if rest:
            children += (Box("folded", label=f"{len(rest)} more\n{union(rest).bit_count()} parts"),)
        if gate.kind == "series":
            return _series(children)
        width = max(child.width for child in children) + sum(margins(gate.kind))
        return Box(gate.kind, width, sum(child.height for child in children), vote, children)

    return box(structure.top, depth)


def _wrap(top: Box) -> list[Box] | None:
    """A long series runs on in the next row. None if it does not fit."""
    rows: list[list[Box]] = [[]]
    waiting = [top]
    used = 0.0
    height = 0.0
    while waiting:
        box = waiting.pop()
        if box.kind == "series":
            waiting += reversed(box.children)
            continue
        if rows[-1] and used + box.width > WIDTH:
            height += max(each.height for each in rows[-1])
            rows.append([])
            used = 0
        if box.width > 1.4 * WIDTH or height + box.height > _HEIGHT:
            return None
        rows[-1].append(box)
        used += box.width
    return [_series(tuple(row)) for row in rows]


def _parts_shown(boxes: Iterable[Box]) -> int:
    return sum(1 if box.kind == "part" else _parts_shown(box.children) for box in boxes)


def arrange(structure: Structure) -> list[Box]:
    """The rows that show the most parts."""
    options = (
        _wrap(_fold(structure, depth, most))
        for most in (70, 30, 12, 6, 3)
        for depth in (24, 12, 8, 6, 4, 3, 2, 1)
    )
    return max(filter(None, options), key=_parts_shown)
