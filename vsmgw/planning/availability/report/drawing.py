"""Draws a block diagram. Lengths are in boxes, and y runs downwards."""

import math
from collections import Counter
from textwrap import wrap
from typing import TYPE_CHECKING

from vsmgw.planning.availability.model.structure import Structure
from vsmgw.planning.availability.report.layout import WIDTH, Box, arrange, margins
from vsmgw.planning.availability.solve import AvailabilityResult
from vsmgw.planning.wording import percent
from vsmgw.report import COLORS, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The size of one box with its margin.
_BOX_WIDTH_INCHES = 1.2
_BOX_HEIGHT_INCHES = 0.56
# The frame inside a box leaves room for a stub of wire on each side.
_STUB = 0.07
_FRAME_HEIGHT = 0.8
_LETTERS_A_LINE = 15

Point = tuple[float, float]


def shorten(name: str, most: int) -> str:
    """Names often differ only at the end, so that stays."""
    name = "".join(letter if letter.isprintable() else "?" for letter in name)
    return name if len(name) <= most else f"{name[: most - 7]}…{name[-6:]}"


def _name_lines(name: str) -> list[str]:
    """One line, or two of about equal length, broken between words where that works."""
    name = shorten(name, 2 * _LETTERS_A_LINE + 4)
    if len(name) <= 20:
        return [name]
    lines = wrap(name, math.ceil(len(name) / 2), max_lines=3)
    if len(lines) <= 2:
        return lines
    middle = len(name) // 2
    return [name[:middle], name[middle:]]


def _appearances(structure: Structure) -> Counter[int]:
    """How often each node appears in the diagram."""
    counts = Counter([structure.top])
    for node, gate in reversed(structure.numbered_gates()):
        for each in gate.inputs:
            counts[each] += counts[node]
    return counts


class _Canvas:
    """Draws boxes at once, and collects the wires so that they can be drawn together."""

    def __init__(self, axes: "Axes", result: AvailabilityResult) -> None:
        self.wires: list[list[Point]] = []
        self._axes = axes
        self._result = result
        self._appearances = _appearances(result.plan.structure)

    def place(self, box: Box, x: float, y: float) -> None:
        """From its left end, with `y` at its middle."""
        if not box.children:
            self._block(box, x, y)
        elif box.kind == "series":
            for child in box.children:
                self.place(child, x, y)
                x += child.width
        else:
            self._branches(box, x, y)

    def _branches(self, box: Box, x: float, y: float) -> None:
        left_margin, right_margin = margins(box.kind)
        left = x + left_margin
        right = x + box.width - right_margin
        top = y - box.height / 2
        for child in box.children:
            middle = top + child.height / 2
            start = (left + right - child.width) / 2
            end = start + child.width
            self.wires.append([(x, y), (left, y), (left, middle), (start, middle)])
            self.wires.append([(end, middle), (right, middle), (right, y), (x + box.width, y)])
            self.place(child, start, middle)
            top += child.height
        if box.kind == "kofn":
            frame = {"boxstyle": "round,pad=0.25", "fc": "white", "ec": COLORS["blue"]}
            label = box.label if len(box.label) < 7 else box.label.replace(" of", "\nof")
            centre = right + right_margin / 2
            self._axes.text(centre, y, label, size=7, ha="center", va="center", bbox=frame)

    def _block(self, box: Box, x: float, y: float) -> None:
        from matplotlib.colors import to_rgb
        from matplotlib.patches import Rectangle

        self.wires.append([(x, y), (x + _STUB, y)])
        self.wires.append([(x + 1 - _STUB, y), (x + 1, y)])
        if box.kind == "part":
            colour = COLORS["orange"]
            strength = 0.85 * self._result.solution.importance[box.node].criticality.value ** 0.5
            availability = self._result.plan.parts[box.node].availability
            lines = [*_name_lines(box.label), percent(availability.value, availability.width)]
        else:
            colour = COLORS["grey"]
            strength = 0.15
            lines = [shorten(line, 20) for line in box.label.rsplit("\n", 1)]
        red, green, blue = (1 - strength * (1 - each) for each in to_rgb(colour))
        frame = Rectangle(
            (x + _STUB, y - _FRAME_HEIGHT / 2),
            width=1 - 2 * _STUB,
            height=_FRAME_HEIGHT,
            fc=(red, green, blue),
            ec=COLORS["ink"],
        )
        frame.set(linestyle="--" if self._appearances[box.node] > 1 else "-", linewidth=0.8)
        self._axes.add_artist(frame)
        is_short = len(lines) < 3 and max(map(len, lines)) <= _LETTERS_A_LINE
        size = 8.0 if is_short else 6.3
        text = "\n".join(lines)
        self._axes.text(x + 0.5, y, text, size=size, ha="center", va="center", color=COLORS["ink"])


def diagram(result: AvailabilityResult) -> "Figure":
    from matplotlib.collections import LineCollection

    rows = arrange(result.plan.structure)
    widest = max(row.width for row in rows)
    width = max(widest, WIDTH) + 0.4
    height = sum(row.height + 0.4 for row in rows)
    figure = new_figure(width * _BOX_WIDTH_INCHES, height * _BOX_HEIGHT_INCHES)
    figure.set_layout_engine("none")
    axes = figure.add_subplot()
    canvas = _Canvas(axes, result)
    top = 0.2
    left = (width - widest) / 2
    entry_x = left - 0.1
    entry_y = top + rows[0].height / 2
    exit_x = entry_x
    exit_y = entry_y
    for number, row in enumerate(rows):
        y = top + row.height / 2
        if number > 0:
            # From the end of the row above, back to the left between the two rows.
            between = top - 0.2
            canvas.wires.append(
                [(exit_x, exit_y), (exit_x, between), (entry_x, between), (entry_x, y)]
            )
        canvas.place(row, left, y)
        exit_x = left + row.width + 0.1
        exit_y = y
        canvas.wires.append([(entry_x, y), (left, y)])
        canvas.wires.append([(left + row.width, y), (exit_x, y)])
        top += row.height + 0.4
    axes.add_collection(LineCollection(canvas.wires, colors=COLORS["grey"], linewidths=1))
    axes.plot([entry_x, exit_x], [entry_y, exit_y], "o", color=COLORS["ink"], markersize=4)
    axes.set(xlim=(0, width), ylim=(height, 0), position=(0, 0, 1, 1))
    axes.set_axis_off()
    return figure
