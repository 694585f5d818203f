"""The plot with which every testbed compares variants."""

from collections.abc import Callable, Mapping, Sequence

from matplotlib.figure import Figure

from vsmgw.report import new_figure


def compare_variants(
    names: Sequence[str], panels: Mapping[str, Sequence[float]], as_text: Callable[[float], str]
) -> Figure:
    """A panel for each label in `panels`, with a bar for each variant."""
    figure = new_figure(9, 0.9 + 0.4 * len(names))
    all_axes = figure.subplots(1, len(panels), sharey=True)
    for axes, (label, values) in zip(all_axes, panels.items(), strict=True):
        bars = axes.barh(names, values)
        axes.bar_label(bars, [as_text(value) for value in values], padding=3, fontsize=8)
        axes.set(xlabel=label, xlim=(0, 1.25 * max(*values, 1e-9)))
    figure.axes[0].invert_yaxis()
    return figure
