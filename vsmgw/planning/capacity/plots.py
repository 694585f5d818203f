"""The capacity plan's plots."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from vsmgw.planning.capacity.model.cost import Design
from vsmgw.planning.capacity.model.failures import HOUSEHOLDS, LOAD, SERVICES, Losses
from vsmgw.reliability.data import Floats
from vsmgw.report import COLORS, new_figure

_AXES = {HOUSEHOLDS: "Households lost", SERVICES: "Optional services lost", LOAD: "Load, %"}
_NAMED_SITES = 30


def losses(curves: dict[str, Losses], what: int, nothing: int, no_household: int) -> Figure:
    figure = new_figure()
    axes = figure.add_subplot()
    # No server left has no load.
    scale, shown = (100, slice(-1)) if what == LOAD else (1, slice(None))
    for (label, each), color in zip(curves.items(), ("red", "green", "blue"), strict=True):
        left = np.arange(len(each.singles), -1, -1)[shown]
        low, high, mean = (scale * line[shown] for line in (*each.band(what), each.mean(what)))
        axes.fill_between(left, low, high, color=COLORS[color], alpha=0.18, linewidth=0)
        axes.plot(left, mean, color=COLORS[color], label=label, marker="o" * (len(left) < 20))
    marks = {nothing: "optional services shed", no_household: "households lost"}
    for servers, label in marks.items():
        axes.axvline(servers, color=COLORS["grey"], linestyle="--", linewidth=1)
        place = axes.get_xaxis_transform()
        # Marks that are close together take a line each.
        raised = servers > no_household and nothing - no_household < len(each.singles) / 3.3
        axes.text(
            servers,
            1.01 + 0.06 * raised,
            f"below {servers:,}: {label}",
            transform=place,
            fontsize=8,
        )
    axes.invert_xaxis()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter("{x:,g}" if what == LOAD else "{x:,.0f}")
    axes.set(xlabel="Servers left", ylabel=_AXES[what])
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def sites(chosen: Floats, names: list[str], points: Floats, outline: Floats | None) -> Figure:
    figure = new_figure(height=4.2)
    axes = figure.add_subplot()
    if outline is None:
        axes.scatter(points[:, 0], points[:, 1], facecolors="none", edgecolors=COLORS["grey"])
    else:
        axes.fill(*outline.T, color=COLORS["sky"], alpha=0.2)
    axes.scatter(chosen[:, 0], chosen[:, 1], s=22, color=COLORS["blue"], zorder=3)
    if len(names) <= _NAMED_SITES:
        for name, (x, y) in zip(names, chosen, strict=True):
            label = "".join(filter(str.isprintable, name))[:24]
            axes.annotate(label, (x, y), (5, 4), textcoords="offset points", fontsize=8)
    axes.set(xlabel="km", ylabel="km")
    axes.set_aspect("equal", adjustable="datalim")
    return figure


def costs(
    designs: dict[str, Design], households: float, hours: float, even: float | None, currency: str
) -> Figure:
    figure = new_figure(height=2.8)
    axes = figure.add_subplot()
    shown = even is not None and even < 5 * hours
    span = [0, max(hours, 1.2 * even) if even and shown else hours]
    for name, design in designs.items():
        axes.plot(span, [design.cost(households, time) for time in span], label=name.capitalize())
    if even and shown:
        axes.axvline(even, color=COLORS["grey"], linestyle="--", linewidth=1, label="Break-even")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:,.0f}")
    axes.set(xlabel="Hours", ylabel="".join(filter(str.isprintable, currency)), ylim=(0, None))
    axes.legend(frameon=False)
    return figure
