"""The plots of a block diagram's report."""

from typing import TYPE_CHECKING

import numpy as np

from vsmgw.planning.availability.model.simulation import SimulationResult, share
from vsmgw.planning.availability.report.drawing import shorten
from vsmgw.planning.availability.solve import AvailabilityResult
from vsmgw.planning.uncertainty import HOURS_A_YEAR
from vsmgw.report import COLORS, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BARS = 15


def savings(result: AvailabilityResult) -> "Figure":
    ranked = result.ranked()[:_BARS]
    figure = new_figure(height=0.8 + 0.26 * len(ranked))
    axes = figure.add_subplot()
    hours = [each.importance.gain.scaled(HOURS_A_YEAR) for each in ranked]
    axes.barh(range(len(ranked)), [each.value for each in hours], color=COLORS["sky"])
    for row, each in enumerate(hours):
        if each.interval:
            axes.plot(each.interval, [row, row], color=COLORS["ink"], marker="|", linewidth=1)
    axes.set_yticks(range(len(ranked)), [shorten(part.name, 30) for part, _ in ranked])
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    parts = len(result.plan.parts)
    cut = f" (the first {_BARS} of {parts} parts)" if parts > _BARS else ""
    axes.set_xlabel(f"Hours a year{cut}")
    return figure


def survival(found: SimulationResult) -> "Figure":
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
