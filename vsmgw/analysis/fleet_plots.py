"""The plots that need hosts: the rate by release and by age, and the mean cumulative function.

They are drawn as those of `plots` are.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from vsmgw.analysis import wording
from vsmgw.reliability import Analysis, Curve
from vsmgw.report import COLORS
from vsmgw.report.wording import level

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_RELEASES = 12
_LONGEST_LABEL = 30


def draw_releases(axes: Axes, result: Analysis, _truth: Curve | None) -> str | None:
    shown = [release for release in result.versions if release.observed.up_time][-_MOST_RELEASES:]
    if len(shown) < 2:
        return None
    rates = [release.observed.rate(result.confidence) for release in shown]
    ends = [end for rate in rates for end in (rate.low, rate.high) if end]
    left = min(ends) / 5
    for row, (release, rate) in enumerate(zip(shown, rates, strict=True)):
        color = COLORS["blue" if release.is_running else "grey"]
        axes.plot([rate.low or left, rate.high or left], [row, row], color=color, lw=2)
        if rate.value:
            axes.plot(rate.value, row, "o", color=color, ms=8)
    allowed = result.answers.target_intensity
    if allowed and left < allowed < 100 * max(ends):
        axes.axvline(allowed, color=COLORS["red"], lw=1, ls="-.", label="Highest rate allowed")
    axes.set_yticks(range(len(shown)), [release.version[:_LONGEST_LABEL] for release in shown])
    axes.set(
        xscale="log", xlabel=wording.rate_label(result.data.unit), ylim=(len(shown) - 0.5, -0.5)
    )
    axes.set_xlim(left=left)
    return (
        f"The failure rate of each release, with its {level(result.confidence)} interval. What is "
        "running is blue. A line without a dot is the bound from a release without failures."
    )


def draw_mcf(axes: Axes, result: Analysis, _truth: Curve | None) -> str | None:
    mcf = result.mcf
    if mcf is None or len(result.hosts) < 2 or not result.data.n:
        return None
    axes.step(mcf.times, mcf.mean, where="post", color=COLORS["blue"])
    axes.fill_between(
        mcf.times, mcf.low, mcf.high, step="post", color=COLORS["blue"], alpha=0.16, lw=0
    )
    axes.set(
        xlabel=wording.time_label("Up-time of one host", result.data.unit),
        ylabel="Failures of an average host",
    )
    axes.set(xlim=(0, mcf.times[-1]), ylim=(0, None))
    return (
        f"The mean cumulative function, with its {level(result.confidence)} interval. It needs no "
        "model: a straight line is a constant rate, and one that flattens is growth."
    )


def draw_ageing(axes: Axes, result: Analysis, _truth: Curve | None) -> str | None:
    if result.ageing is None:
        return None
    bands = result.ageing.bands
    edges = [bands[0].start, *(band.end for band in bands)]
    highs = [band.rate.high or math.nan for band in bands]
    floor = min(band.rate.low or band.rate.high or math.inf for band in bands) / 5
    lows = [band.rate.low or floor for band in bands]
    rates = [band.rate.value or math.nan for band in bands]
    axes.stairs(highs, edges, baseline=lows, fill=True, color=COLORS["blue"], alpha=0.16)
    axes.stairs(rates, edges, baseline=None, color=COLORS["blue"], lw=2)
    axes.set(
        yscale="log",
        ylabel=wording.rate_label(result.data.unit),
        xlim=(edges[0], edges[-1]),
        ylim=(floor, None),
    )
    axes.set(xlabel=wording.time_label("Time since the host started", result.data.unit))
    return (
        f"The failure rate by age, with its {level(result.confidence)} interval. "
        "Where nothing failed, there is only an upper bound."
    )
