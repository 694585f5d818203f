"""The plots of an analysis.

Each function in `_PLOTS` draws on the axes it is given and returns the caption. It returns None
if the data cannot support its plot, which is then left out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import cycle
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vsmgw.analysis import wording
from vsmgw.analysis.fleet_plots import draw_ageing, draw_mcf, draw_releases
from vsmgw.analysis.surface import draw_surface
from vsmgw.reliability import Analysis, Curve, Estimate
from vsmgw.reliability.answers import availability
from vsmgw.reliability.data import Floats
from vsmgw.reliability.models import Values
from vsmgw.reliability.objectives import spread
from vsmgw.reliability.trend import running_laplace
from vsmgw.report import COLORS, new_figure
from vsmgw.report.wording import level, span

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More points than a plot has pixels would only make the page heavy.
_POINTS = 1500

Quantity = Callable[[Curve, Values], Values]


class Plot(NamedTuple):
    name: str
    figure: Figure
    caption: str


def plots(result: Analysis, truth: Curve | None = None) -> Iterator[Plot]:
    for name, draw in _PLOTS.items():
        figure = new_figure(8, 3.8 if name in ("surface", "u-plot") else 3.2)
        axes = figure.add_subplot()
        if caption := draw(axes, result, truth):
            labelled, _ = axes.get_legend_handles_labels()
            if labelled:
                figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9)
            yield Plot(name, figure, caption)


def _trend(axes: Axes, result: Analysis, _truth: Curve | None) -> str | None:
    times, factors = running_laplace(result.data)
    if np.isfinite(factors).sum() < 2:
        return None
    keep = spread(len(times), _POINTS)
    limit = result.trend.threshold
    axes.axhspan(-limit, limit, color=COLORS["grey"], alpha=0.15, lw=0, label="No evident trend")
    axes.plot(times[keep], factors[keep], color=COLORS["blue"], label="Laplace factor")
    axes.set(
        xlabel=wording.time_label("Time", result.data.unit),
        ylabel="Laplace factor",
        xlim=(0, result.data.end),
    )
    return (
        "The trend test, had observation ended at each time. "
        "Below the grey band reliability is growing; above it, it is getting worse."
    )


def _cumulative(axes: Axes, result: Analysis, truth: Curve | None) -> str:
    data = result.data
    times = _timeline(result)
    keep = spread(len(data.times), _POINTS)
    x = np.r_[0, data.times[keep], data.end]
    y = np.r_[0, data.cumulative[keep], data.n]
    if data.counts is None:
        axes.step(x, y, where="post", lw=1.2, color=COLORS["ink"], label="Observed", zorder=3)
    else:
        axes.plot(x[1:], y[1:], ".", ms=4, color=COLORS["ink"], label="Observed", zorder=3)
    since, before = _forecast_start(result)

    def forecast(curve: Curve, t: Values) -> Values:
        return np.where(t >= since, before + curve.between(since, t), np.nan)

    _curves(axes, result, truth, times, lambda curve, t: curve.mean(t), forecast)
    _mark_now(axes, result, times)
    axes.set(ylabel="Failures so far")
    # A band that soars must not flatten what was observed.
    _, top = axes.get_ylim()
    axes.set_ylim(0, min(top, 6 * max(data.n, 2)))
    return f"Cumulative failures. {_bands(result)} A single run scatters more widely than its mean."


def _intensity(axes: Axes, result: Analysis, truth: Curve | None) -> str:
    data = result.data
    times = _timeline(result)[1:]
    times = times[times >= data.end / 500]
    if data.n >= 6:
        # Stretches with about equally many failures are equally certain.
        parts = min(12, data.n // 3)
        rows = np.searchsorted(data.cumulative, np.arange(1, parts) * data.n / parts)
        edges = np.union1d(data.times[rows], [0, data.end])
        seen = np.r_[0, data.cumulative][np.searchsorted(data.times, edges[1:], side="right")]
        rates = np.diff(seen, prepend=0) / np.diff(edges)
        shown = np.where(rates > 0, rates, np.nan)
        axes.stairs(shown, edges, baseline=None, color=COLORS["ink"], label="Observed", zorder=3)
    since, _ = _forecast_start(result)

    def forecast(curve: Curve, t: Values) -> Values:
        return np.where(t >= since, curve.intensity(t), np.nan)

    _curves(axes, result, truth, times, lambda curve, t: curve.intensity(t), forecast)
    if data.n:
        # A band that plunges towards 0 must not flatten everything else.
        average = data.n / data.end
        axes.set_yscale("log")
        low, high = axes.get_ylim()
        axes.set_ylim(
            np.clip(low, average / 1e4, average / 2), np.clip(high, average * 2, average * 1e4)
        )
    low, high = axes.get_ylim()
    target = result.answers.target_intensity
    if target and low < target < high:
        axes.axhline(target, color=COLORS["red"], lw=1, ls="-.", label="Target")
    _mark_now(axes, result, times)
    axes.set(ylabel=wording.rate_label(data.unit))
    return f"Failure intensity. {_bands(result)}"


def _reliability(axes: Axes, result: Analysis, truth: Curve | None) -> str:
    now = result.data.end
    answers = result.answers
    reach = 3 * (answers.now.mttf.value or answers.now.mttf.low or now)
    missions = np.linspace(0, max(min(reach, 10 * now), 1.2 * answers.mission), 120)
    _curves(axes, result, truth, missions, lambda curve, x: 100 * curve.reliability(now, x))
    axes.axvline(answers.mission, color=COLORS["grey"], lw=1, ls=":", label="Mission")
    axes.set(
        xlabel=wording.time_label("Length of a mission that starts now", result.data.unit),
        ylabel="Reliability (%)",
    )
    axes.set(xlim=(0, missions[-1]), ylim=(0, 102))
    return f"The chance that a mission passes without a failure. {_bands(result)}"


def _availability(axes: Axes, result: Analysis, _truth: Curve | None) -> str | None:
    answers = result.answers
    rate = answers.now.intensity.value or answers.now.intensity.high
    if not rate or not 1e-100 < rate < 1e100:
        return None
    mttr = answers.mttr.value if answers.mttr else None
    allowed = (1 / answers.requirement - 1) / rate
    repairs = np.linspace(0, max(2.5 * allowed, 1.5 * (mttr or 0)), 80)
    later = f"At {span(answers.later.time, result.data.unit)}"
    moments = [(answers.now, "Now", "blue")]
    if answers.later.intensity != answers.now.intensity:
        moments.append((answers.later, later, "purple"))
    for moment, name, color in moments:
        found = [availability(moment.intensity, Estimate(repair)) for repair in repairs]
        rows = [(each.value, each.low, each.high) for each in found]
        value, low, high = 100 * np.array(rows, dtype=float).T
        axes.plot(repairs, value, color=COLORS[color], label=name)
        axes.fill_between(repairs, low, high, color=COLORS[color], alpha=0.14, lw=0)
    axes.axhline(100 * answers.requirement, color=COLORS["red"], lw=1, ls="-.", label="Required")
    if mttr:
        axes.axvline(mttr, color=COLORS["grey"], lw=1, ls=":", label="MTTR")
    axes.set(
        xlabel=wording.time_label("MTTR", result.data.unit),
        ylabel="Availability (%)",
        xlim=(0, repairs[-1]),
    )
    axes.ticklabel_format(axis="y", useOffset=False)
    return f"Availability for each mean time to repair, by {wording.label(answers.fit)}."


def _u_plot(axes: Axes, result: Analysis, _truth: Curve | None) -> str | None:
    if not result.prequential:
        return None
    axes.plot([0, 1], [0, 1], color=COLORS["ink"], lw=1, ls=":", label="Perfect")
    # Models often coincide, and the later one would hide the earlier.
    dashes = dict(zip(result.fits, cycle(["-", "-", "-", "--"])))
    colors = dict(zip(result.fits, COLORS.values(), strict=False))
    for name, ahead in result.prequential.items():
        keep = spread(len(ahead.u), 300)
        x = np.r_[0, ahead.u[keep], 1]
        y = np.r_[0, (keep + 1) / len(ahead.u), 1]
        title = result.fits[name].model.title
        axes.step(x, y, where="post", lw=1.2, ls=dashes[name], color=colors[name], label=title)
    axes.set(xlabel="Predicted chance of a lower outcome", ylabel="Share of predictions")
    axes.set(xlim=(0, 1), ylim=(0, 1))
    side = "above" if result.data.counts is None else "below"
    return (
        "The u-plot of one-step-ahead predictions over the second half of the data. "
        f"A model {side} the diagonal was too optimistic."
    )


def _curves(
    axes: Axes,
    result: Analysis,
    truth: Curve | None,
    x: Floats,
    quantity: Quantity,
    forecast: Quantity | None = None,
) -> None:
    """The forecast with its band, Musa-Okumoto beside it, and the truth.

    `forecast` stands in for `quantity` where the forecast's differs.
    """
    musa = wording.musa_okumoto(result)
    answers = result.answers
    if musa.curve and answers.fit is not musa:
        name = f"{wording.label(musa)} alone"
        axes.plot(x, quantity(musa.curve, x), color=COLORS["orange"], lw=1, label=name)
    value, low, high = answers.band(forecast or quantity, x)
    if value is not None:
        axes.plot(x, value, color=COLORS["blue"], label=f"Forecast: {wording.label(answers.fit)}")
    if low is not None and high is not None:
        label = "Allowed by the data" if value is None else None
        axes.fill_between(x, low, high, color=COLORS["blue"], alpha=0.16, lw=0, label=label)
    if truth:
        axes.plot(x, quantity(truth, x), color=COLORS["green"], ls="--", label="True process")


def _forecast_start(result: Analysis) -> tuple[float, int]:
    """The time from which the forecast's curve holds, and the failures before it."""
    if result.answering_release is None:
        return 0.0, 0
    own = result.answering_release.observed
    return result.data.end - own.up_time, result.data.n - own.failures


def _timeline(result: Analysis) -> Floats:
    end = result.data.end
    # Further out, the observed part would shrink to nothing.
    return np.linspace(0, 1, 200) ** 2 * min(max(result.answers.later.time, end), 4 * end)


def _mark_now(axes: Axes, result: Analysis, times: Floats) -> None:
    axes.axvline(result.data.end, color=COLORS["grey"], lw=1, ls=":")
    where = axes.get_xaxis_transform()
    axes.text(result.data.end, 0.02, " now", transform=where, color=COLORS["grey"], fontsize=9)
    axes.set(xlabel=wording.time_label("Time", result.data.unit), xlim=(0, times[-1]))


def _bands(result: Analysis) -> str:
    return f"Bands are {level(result.confidence)} confidence intervals at each point."


_PLOTS: dict[str, Callable[[Axes, Analysis, Curve | None], str | None]] = {
    "releases": draw_releases,
    "mcf": draw_mcf,
    "ageing": draw_ageing,
    "trend": _trend,
    "cumulative": _cumulative,
    "intensity": _intensity,
    "reliability": _reliability,
    "availability": _availability,
    "surface": draw_surface,
    "u-plot": _u_plot,
}
