"""The plots of a service's report."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from vsmgw.planning.service.model.chain import ChainSolution
from vsmgw.planning.service.model.compare import Strategies
from vsmgw.planning.service.model.interval import BestInterval, Sweep
from vsmgw.planning.service.model.sensitivity import Elasticity
from vsmgw.planning.uncertainty import HOURS_A_YEAR
from vsmgw.report import COLORS, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BARS = 12
_MAX_LETTERS = 40
_STRATEGY_COLORS = {"cold": "blue", "warm": "orange", "migrate": "green"}


def _short(name: str) -> str:
    return name if len(name) <= _MAX_LETTERS else f"{name[: _MAX_LETTERS - 1]}…"


def causes(shares: Mapping[str, float]) -> "Figure":
    shown = list(shares.items())[:_BARS]
    figure = new_figure(height=0.8 + 0.25 * len(shown))
    axes = figure.add_subplot()
    bars = axes.barh(range(len(shown)), [share * HOURS_A_YEAR for _, share in shown])
    axes.bar_label(bars, fmt="%.3g", padding=3, fontsize=8)
    axes.set_yticks(range(len(shown)), [_short(name) for name, _ in shown])
    axes.set_xlabel("Downtime, hours a year")
    axes.invert_yaxis()
    return figure


def sensitivities(found: Mapping[str, Elasticity]) -> "Figure":
    keys = sorted(found, key=lambda key: -max(abs(found[key].downtime), abs(found[key].loss)))
    keys = keys[:_BARS]
    figure = new_figure(height=1.0 + 0.3 * len(keys))
    axes = figure.add_subplot()
    rows = np.arange(len(keys))
    axes.barh(rows - 0.2, [found[key].downtime for key in keys], 0.4, label="Downtime")
    axes.barh(rows + 0.2, [found[key].loss for key in keys], 0.4, label="Lost performance")
    axes.set_yticks(rows, [_short(key) for key in keys])
    axes.axvline(0, color=COLORS["grey"], linewidth=0.8)
    axes.set_xlabel("Change in % when the input rises by 1 %")
    axes.invert_yaxis()
    figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=9)
    return figure


def intervals(found: Strategies) -> "Figure":
    figure = new_figure(height=3.4)
    left, right = figure.subplots(1, 2)
    _interval_panel(
        left,
        found,
        "Downtime, hours a year",
        cost=lambda solution: solution.unavailability * HOURS_A_YEAR,
        best_of=lambda sweep: sweep.for_availability,
    )
    _interval_panel(
        right,
        found,
        "Lost performance, %",
        cost=lambda solution: solution.performance_loss * 100,
        best_of=lambda sweep: sweep.for_performability,
    )
    handles, labels = left.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure


def _interval_panel(
    axes: "Axes",
    found: Strategies,
    label: str,
    cost: Callable[[ChainSolution], float],
    best_of: Callable[[Sweep], BestInterval],
) -> None:
    from matplotlib.ticker import LogLocator, NullLocator

    for strategy, sweep in found.by_timer.items():
        color = COLORS[_STRATEGY_COLORS[strategy]]
        costs = [cost(each) for each in sweep.curve.values()]
        axes.semilogx(list(sweep.curve), costs, color=color, label=strategy)
        best = best_of(sweep)
        if best.interval_h:
            axes.plot(best.interval_h, cost(best.solution), "o", color=color)
    never = cost(found.never)
    axes.axhline(never, color=COLORS["grey"], linestyle="--", linewidth=1, label="never")
    # Very short intervals cost so much that they would flatten the rest.
    axes.set(xlabel="Interval, hours", ylabel=label, ylim=(0, 2 * never))
    axes.xaxis.set_major_locator(LogLocator(numticks=6))
    axes.xaxis.set_minor_locator(NullLocator())
