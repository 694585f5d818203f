"""The plots of a block diagram's report."""

import numpy as np
from matplotlib.figure import Figure

from vsmgw.planning.availability.drawing import diagram, shorten
from vsmgw.planning.availability.model.simulation import Simulated, share
from vsmgw.planning.availability.result import Result, yearly
from vsmgw.report.figures import COLORS, new_figure

__all__ = ["diagram", "savings", "survival"]

_BARS = 15


def savings(result: Result) -> Figure:
    ranked = result.ranked()[:_BARS]
    figure = new_figure(height=0.8 + 0.26 * len(ranked))
    axes, hours = figure.add_subplot(), [yearly(each.gain) for _, each in ranked]
    axes.barh(range(len(ranked)), [each.value for each in hours], color=COLORS["sky"])
    for at, each in enumerate(hours):
        if each.interval:
            axes.plot(each.interval, [at, at], color=COLORS["ink"], marker="|", linewidth=1)
    axes.set_yticks(range(len(ranked)), [shorten(part.name, 30) for part, _ in ranked])
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    cut = f" (the first {_BARS} of {len(result.parts)} parts)" * (len(result.parts) > _BARS)
    axes.set_xlabel(f"Hours a year{cut}")
    return figure


def survival(found: Simulated) -> Figure:
    firsts = found.first_failures_h
    # No further than the last run lasted, or the curve would be a spike at the left.
    hours = np.linspace(0, min(found.mission_h, 1.05 * firsts[-1]) or found.mission_h, 200)
    alive = len(firsts) - np.searchsorted(firsts, hours, side="right")
    value, low, high = 100 * np.array([share(int(each), len(firsts)) for each in alive]).T
    figure = new_figure()
    axes = figure.add_subplot()
    axes.fill_between(hours, low, high, color=COLORS["sky"], alpha=0.35, linewidth=0)
    axes.plot(hours, value, color=COLORS["blue"])
    axes.set(xlabel="Hours", ylabel="No outage so far (%)", xlim=(0, hours[-1]))
    axes.ticklabel_format(useOffset=False)
    return figure
