"""Where the blocks of a diagram go. What does not fit on a page is folded into one box."""

from functools import cache
from typing import NamedTuple

from vsmgw.planning.availability.model.structure import Structure

# In boxes.
WIDTH, _HEIGHT = 7.0, 30.0
_RAIL, _VOTE = 0.1, 0.42


class Box(NamedTuple):
    """`kind` is a gate's, "part" or "folded". `node` is that of a part."""

    kind: str
    width: float = 1.0
    height: float = 1.0
    label: str = ""
    children: tuple["Box", ...] = ()
    node: int = -1

    @property
    def margins(self) -> tuple[float, float]:
        """Left and right of the branches."""
        return _RAIL, _VOTE if self.kind == "kofn" else _RAIL


def _series(children: tuple[Box, ...]) -> Box:
    width, height = sum(box.width for box in children), max(box.height for box in children)
    return Box("series", width, height, "", children)


def _fold(structure: Structure, depth: int, most: int) -> Box:
    """Down to `depth`, with at most so many inputs to a gate."""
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
        if (gate := structure.gate(node)) is None:
            return Box("part", label=structure.parts[node], node=node)
        vote = f"{gate.k} of {len(gate.inputs)}"
        if depth == 0:
            title = gate.name or (vote if gate.kind == "kofn" else gate.kind)
            return Box("folded", label=f"{title}\n{masks[node].bit_count()} parts")
        rest = gate.inputs[most - 1 :] if len(gate.inputs) > most else ()
        children = tuple(box(n, depth - 1) for n in gate.inputs[: len(gate.inputs) - len(rest)])
        if rest:
            children += (Box("folded", label=f"{len(rest)} more\n{union(rest).bit_count()} parts"),)
        if gate.kind == "series":
            return _series(children)
        width = max(child.width for child in children) + sum(Box(gate.kind).margins)
        return Box(gate.kind, width, sum(child.height for child in children), vote, children)

    return box(structure.top, depth)


def _wrap(top: Box) -> list[Box] | None:
    """A long series runs on in the next row. None if it does not fit."""
    rows: list[list[Box]] = [[]]
    waiting, used, height = [top], 0.0, 0.0
    while waiting:
        if (box := waiting.pop()).kind == "series":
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


def _parts(box: Box) -> int:
    return (box.kind == "part") + sum(map(_parts, box.children))


def arrange(structure: Structure) -> list[Box]:
    """The rows that show the most parts."""
    options = (
        _wrap(_fold(structure, depth, most))
        for most in (70, 30, 12, 6, 3)
        for depth in (24, 12, 8, 6, 4, 3, 2, 1)
    )
    return max(filter(None, options), key=lambda rows: sum(map(_parts, rows)))
