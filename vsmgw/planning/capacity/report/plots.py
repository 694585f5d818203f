"""The capacity plan's plots."""

from typing import TYPE_CHECKING

import numpy as np

from vsmgw.planning.capacity.model.backup import STRATEGIES
from vsmgw.planning.capacity.model.failures import HOUSEHOLDS, LOAD, SERVICES
from vsmgw.planning.capacity.solve.costs import CostComparison
from vsmgw.planning.capacity.solve.sites import ServerSites
from vsmgw.planning.capacity.solve.survival import Survival
from vsmgw.report import COLORS, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AXIS_LABELS = {HOUSEHOLDS: "Households lost", SERVICES: "Optional services lost", LOAD: "Load, %"}
_STRATEGY_COLORS = {"none": "red", "circle": "green", "all_for_all": "blue"}
_NAMED_SITES = 30


def losses(survival: Survival, what: int) -> "Figure":
    from matplotlib.ticker import MaxNLocator

    figure = new_figure()
    axes = figure.add_subplot()
    scale = 100 if what == LOAD else 1
    # With no server left there is no load, so that curve ends one point sooner.
    shown = slice(-1) if what == LOAD else slice(None)
    for name, each in survival.losses.items():
        color = COLORS[_STRATEGY_COLORS[name]]
        left = np.arange(each.servers, -1, -1)[shown]
        low, high, mean = (scale * line[shown] for line in (*each.band(what), each.mean(what)))
        axes.fill_between(left, low, high, color=color, alpha=0.18, linewidth=0)
        marker = "o" if len(left) < 20 else ""
        axes.plot(left, mean, color=color, label=STRATEGIES[name].title, marker=marker)
    _mark_phases(axes, survival)
    axes.invert_xaxis()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter("{x:,g}" if what == LOAD else "{x:,.0f}")
    axes.set(xlabel="Servers left", ylabel=_AXIS_LABELS[what])
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _mark_phases(axes: "Axes", survival: Survival) -> None:
    nothing, no_household = survival.fewest["all_for_all"]
    # If the two numbers are equal, only the second mark remains.
    marks = {nothing: "optional services shed", no_household: "households lost"}
    are_close = nothing - no_household < survival.losses["all_for_all"].servers / 3.3
    for servers, label in marks.items():
        axes.axvline(servers, color=COLORS["grey"], linestyle="--", linewidth=1)
        # Marks that are close together take a line each.
        height = 1.07 if are_close and servers > no_household else 1.01
        text = f"below {servers:,}: {label}"
        axes.text(servers, height, text, transform=axes.get_xaxis_transform(), fontsize=8)


def sites(found: ServerSites) -> "Figure":
    figure = new_figure(height=4.2)
    axes = figure.add_subplot()
    if found.outline_km is None:
        x, y = found.candidates_km.T
        axes.scatter(x, y, facecolors="none", edgecolors=COLORS["grey"])
    else:
        x, y = found.outline_km.T
        axes.fill(x, y, color=COLORS["sky"], alpha=0.2)
    x, y = found.chosen_km.T
    axes.scatter(x, y, s=22, color=COLORS["blue"], zorder=3)
    if len(found.names) <= _NAMED_SITES:
        for name, place in zip(found.names, found.chosen_km, strict=True):
            label = _printable(name)[:24]
            axes.annotate(label, tuple(place), (5, 4), textcoords="offset points", fontsize=8)
    axes.set(xlabel="km", ylabel="km")
    axes.set_aspect("equal", adjustable="datalim")
    return figure


def costs(found: CostComparison) -> "Figure":
    figure = new_figure(height=2.8)
    axes = figure.add_subplot()
    hours = found.table.hours
    even_h = found.break_even_hours
    # A break-even that is far off would shrink the planned time to nothing.
    if even_h is not None and even_h >= 5 * hours:
        even_h = None
    span = [0, max(hours, 1.2 * even_h) if even_h else hours]
    for priced in found.designs:
        amounts = [priced.design.cost(float(found.households), time) for time in span]
        axes.plot(span, amounts, label=priced.name.capitalize())
    if even_h:
        axes.axvline(even_h, color=COLORS["grey"], linestyle="--", linewidth=1, label="Break-even")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:,.0f}")
    axes.set(xlabel="Hours", ylabel=_printable(found.table.currency), ylim=(0, None))
    axes.legend(frameon=False)
    return figure


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))
