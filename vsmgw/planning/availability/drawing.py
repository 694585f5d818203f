"""Draws a block diagram."""

from collections import Counter
from textwrap import wrap

from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from vsmgw.planning.availability.layout import WIDTH, Box, arrange
from vsmgw.planning.availability.result import Result
from vsmgw.planning.wording import percent
from vsmgw.report.figures import COLORS, new_figure

# Of one box with its margin, in inches.
_ACROSS, _DOWN = 1.2, 0.56
_GAP, _TALL, _LETTERS = 0.07, 0.8, 15


def shorten(name: str, most: int) -> str:
    """Names often differ only at the end, so that stays."""
    name = "".join(letter if letter.isprintable() else "?" for letter in name)
    return name if len(name) <= most else f"{name[: most - 7]}…{name[-6:]}"


class _Canvas:
    def __init__(self, figure: Figure, result: Result) -> None:
        self.axes, self.result = figure.add_subplot(), result
        self.wires: list[list[tuple[float, float]]] = []
        gates = result.structure.gates
        self.uses = Counter([result.structure.top])
        for node, gate in reversed(list(enumerate(gates, len(result.parts)))):
            for each in gate.inputs:
                self.uses[each] += self.uses[node]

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
        left, right = x + box.margins[0], x + box.width - box.margins[1]
        top = y - box.height / 2
        for child in box.children:
            middle, start = top + child.height / 2, (left + right - child.width) / 2
            self.wires.append([(x, y), (left, y), (left, middle), (start, middle)])
            end = start + child.width
            self.wires.append([(end, middle), (right, middle), (right, y), (x + box.width, y)])
            self.place(child, start, middle)
            top += child.height
        if box.kind == "kofn":
            frame = {"boxstyle": "round,pad=0.25", "fc": "white", "ec": COLORS["blue"]}
            label = box.label if len(box.label) < 7 else box.label.replace(" of", "\nof")
            at = right + box.margins[1] / 2
            self.axes.text(at, y, label, size=7, ha="center", va="center", bbox=frame)

    def _block(self, box: Box, x: float, y: float) -> None:
        self.wires += [[(x, y), (x + _GAP, y)], [(x + 1 - _GAP, y), (x + 1, y)]]
        colour, share = COLORS["grey"], 0.15
        if box.kind == "part":
            colour = COLORS["orange"]
            share = 0.85 * self.result.solution.importance[box.node].criticality.value ** 0.5
            name = shorten(box.label, 2 * _LETTERS + 4)
            lines = [name] if len(name) <= 20 else wrap(name, -(-len(name) // 2), max_lines=3)
            if len(lines) > 2:
                lines = [name[: len(name) // 2], name[len(name) // 2 :]]
            lines.append(percent(self.result.parts[box.node].availability.value))
        else:
            lines = [shorten(line, 20) for line in box.label.rsplit("\n", 1)]
        red, green, blue = (1 - share * (1 - each) for each in to_rgb(colour))
        style = "--" if self.uses[box.node] > 1 else "-"
        corner = (x + _GAP, y - _TALL / 2)
        frame = Rectangle(corner, 1 - 2 * _GAP, _TALL, fc=(red, green, blue), ec=COLORS["ink"])
        frame.set(linestyle=style, linewidth=0.8)
        self.axes.add_artist(frame)
        size = 8.0 if len(lines) < 3 and max(map(len, lines)) <= _LETTERS else 6.3
        text = "\n".join(lines)
        self.axes.text(x + 0.5, y, text, size=size, ha="center", va="center", color=COLORS["ink"])


def diagram(result: Result) -> Figure:
    rows = arrange(result.structure)
    widest = max(row.width for row in rows)
    width, height = max(widest, WIDTH) + 0.4, sum(row.height + 0.4 for row in rows)
    figure = new_figure(width * _ACROSS, height * _DOWN)
    figure.set_layout_engine("none")
    canvas, top = _Canvas(figure, result), 0.2
    left = (width - widest) / 2
    ends: list[tuple[float, float]] = []
    for row in rows:
        y = top + row.height / 2
        if ends:
            turn = [(ends[-1][0], top - 0.2), (left - 0.1, top - 0.2)]
            canvas.wires.append([ends.pop(), *turn, (left - 0.1, y)])
        else:
            ends.append((left - 0.1, y))
        canvas.place(row, left, y)
        ends.append((left + row.width + 0.1, y))
        canvas.wires += [[(left - 0.1, y), (left, y)], [(left + row.width, y), ends[-1]]]
        top += row.height + 0.4
    axes = canvas.axes
    axes.add_collection(LineCollection(canvas.wires, colors=COLORS["grey"], linewidths=1))
    axes.plot(*zip(*ends, strict=True), "o", color=COLORS["ink"], markersize=4)
    axes.set(xlim=(0, width), ylim=(height, 0), position=(0, 0, 1, 1))
    axes.set_axis_off()
    return figure
