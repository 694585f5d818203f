"""The look that all plots share."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogFormatter, NullFormatter

from vsmgw.report.colors import COLORS

_GRID = "#e3e7ec"


class HouseFigure(Figure):
    """A figure that styles all axes added to it."""

    def add_subplot(self, *args: Any, **kwargs: Any) -> Any:
        axes = super().add_subplot(*args, **kwargs)
        axes.set_prop_cycle(color=list(COLORS.values()))
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(COLORS["grey"])
        axes.tick_params(color=COLORS["grey"], labelcolor=COLORS["ink"], labelsize=9)
        axes.grid(color=_GRID, linewidth=0.8)
        axes.set_axisbelow(True)
        return axes


def make_labels_plain(figure: Figure) -> None:
    """Labels can come from a user's file, so a `$` in one must not start a formula."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            # The stock labels of a logarithmic axis are formulas.
            if isinstance(axis.get_major_formatter(), LogFormatter):
                plain = FuncFormatter(lambda value, _: f"{value:g}")
                axis.set_major_formatter(plain)
                low, high = sorted(axis.get_view_interval())
                is_narrow = high < 10 * low
                axis.set_minor_formatter(plain if is_narrow else NullFormatter())
    for text in figure.findobj(Text):
        text.set_parse_math(False)
