"""Plots in the house style, made without pyplot and without touching global settings."""

import io
import warnings
from typing import Any, Literal

import matplotlib
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogFormatter, NullFormatter

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
COLORS = {
    "blue": "#0072b2",
    "orange": "#e69f00",
    "green": "#009e73",
    "red": "#d55e00",
    "purple": "#cc79a7",
    "sky": "#56b4e9",
    "grey": "#6b7480",
    "ink": "#1c2430",
}
_GRID = "#e3e7ec"


class _HouseFigure(Figure):
    def add_subplot(self, *args: Any, **kwargs: Any) -> Any:
        axes = super().add_subplot(*args, **kwargs)
        axes.set_prop_cycle(color=list(COLORS.values()))
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(COLORS["grey"])
        axes.tick_params(color=COLORS["grey"], labelcolor=COLORS["ink"], labelsize=9)
        axes.grid(color=_GRID, linewidth=0.8)
        axes.set_axisbelow(True)
        return axes


def new_figure(width: float = 8.0, height: float = 3.2) -> Figure:
    """An empty figure, sized in inches. Axes added to it take the house style."""
    return _HouseFigure(figsize=(width, height), layout="constrained", facecolor="white")


def render_figure(figure: Figure, kind: Literal["svg", "png"] = "svg") -> bytes:
    """The figure as an image file. Labels are plain text: a `$` starts no formula."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            # The stock labels of a logarithmic axis are formulas.
            if isinstance(axis.get_major_formatter(), LogFormatter):
                axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
                low, high = sorted(axis.get_view_interval())
                narrow = high < 10 * low
                axis.set_minor_formatter(axis.get_major_formatter() if narrow else NullFormatter())
    for text in figure.findobj(Text):
        text.set_parse_math(False)
    image = io.BytesIO()
    # The fixed salt and the missing date make equal plots equal files.
    with (
        matplotlib.rc_context({"text.parse_math": False, "svg.hashsalt": "vsmgw"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        metadata = {"Date": None, "Creator": None} if kind == "svg" else {"Software": None}
        figure.savefig(image, format=kind, dpi=150, metadata=metadata)
    return image.getvalue()
