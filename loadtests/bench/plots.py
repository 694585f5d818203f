"""The plots of a benchmark's report. Each is drawn at a width in inches, for a desk or a phone."""

import itertools
import math
import statistics
import textwrap
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure as Plot
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from loadtests.bench.results import PAUSE, PERCENTILES, Curve, Latency, Mark, Moment, number
from vsmgw.report import COLORS, new_figure

DESK_WIDTH = 9.0
PHONE_WIDTH = 4.2
_OWN_COLORS = [COLORS[name] for name in ("blue", "orange", "green", "red", "purple", "sky")]
_REFERENCE_COLORS = [COLORS["grey"], COLORS["ink"]]
_REFERENCE_DASHES = ["--", ":", "-.", (0, (8, 3)), (0, (5, 2, 1, 2, 1, 2)), (0, (1, 4))]
# No more can be told apart in one plot.
MAX_LINES = len(_OWN_COLORS)
_PERCENTILE_TICKS = (50, 90, 99, 99.9, 99.99)
_LEGEND_ROW_INCHES = 0.19
_CHARACTERS_AN_INCH = 12
_MAX_LABELLED_MARKS = 12
# Keyword arguments of `Axes.plot`.
Style = dict[str, Any]


def _new_axes(width: float, height: float) -> tuple[Plot, Axes]:
    plot = new_figure(width, height)
    return plot, plot.subplots()


def _add_legend(plot: Plot, axes: Axes) -> None:
    """Above the axes, in as many columns as fit. The plot grows by the legend's height."""
    room = int(plot.get_figwidth() * _CHARACTERS_AN_INCH)
    lines = [line for line in axes.get_lines() if line.get_gid()]
    labels = [textwrap.wrap(str(line.get_gid()), room) for line in lines]
    widest = max(len(row) for label in labels for row in label)
    # A line's sample takes the room of about six characters.
    columns = max(1, room // (widest + 6))
    rows = math.ceil(sum(map(len, labels)) / columns)
    plot.set_figheight(plot.get_figheight() + _LEGEND_ROW_INCHES * rows)
    texts = ["\n".join(label) for label in labels]
    plot.legend(lines, texts, loc="outside upper left", ncols=columns, frameon=False, fontsize=9)


def _logarithmic_y(axes: Axes, label: str) -> None:
    axes.set(yscale="log", ylabel=label)
    low, high = axes.get_ylim()
    # With less than a decade, there might be no tick, and noise would look like a swing.
    stretch = math.sqrt(max(1, 10 * low / high))
    axes.set_ylim(low / stretch, high * stretch)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _nines(percentile: float) -> float:
    return -math.log10(1 - percentile / 100)


def styles_of(lines: Mapping[str, Latency]) -> dict[str, Style]:
    """By label. vsmgw's lines have colours, and references are grey and broken."""
    colors = itertools.cycle(_OWN_COLORS)
    dashes = itertools.cycle(_REFERENCE_DASHES)
    styles: dict[str, Style] = {}
    for label, latency in lines.items():
        if latency.reference:
            styles[label] = {"color": COLORS["grey"], "linestyle": next(dashes)}
        else:
            styles[label] = {"color": next(colors), "marker": "."}
    return styles


def by_percentile(lines: Mapping[str, Latency], styles: Mapping[str, Style], width: float) -> Plot:
    """`lines` and `styles` are by label."""
    plot, axes = _new_axes(width, 2.9)
    for label, latency in lines.items():
        # As far as every round reaches.
        medians_ms = list(map(statistics.median, zip(*latency.percentiles_ms, strict=False)))
        places = [_nines(each) for each in PERCENTILES[: len(medians_ms)]]
        (line,) = axes.plot(places, medians_ms, markersize=4, gid=label, **styles[label])
        if len(places) == 1:
            line.set_marker("o")
    axes.set_xticks(list(map(_nines, _PERCENTILE_TICKS)), list(map(str, _PERCENTILE_TICKS)))
    axes.set(xlabel="Percentile", xlim=(0.2, _nines(PERCENTILES[-1]) + 0.1))
    _logarithmic_y(axes, "Latency (ms)")
    _add_legend(plot, axes)
    return plot


def marks_of(latencies: Sequence[Latency]) -> list[Mark]:
    return next((each.marks for each in latencies if each.marks), [])


def _add_marks(axes: Axes, marks: Sequence[Mark]) -> None:
    """By number, since names would collide. Of many marks, only some get theirs."""
    if not marks:
        return
    for mark in marks:
        axes.axvline(mark.time_s, color=COLORS["grey"], linewidth=0.8)
    numbered = list(enumerate(marks, 1))[:: math.ceil(len(marks) / _MAX_LABELLED_MARKS)]
    times_s = [mark.time_s for _, mark in numbered]
    above = axes.secondary_xaxis("top")
    above.set_xticks(times_s, [f"({place})" for place, _ in numbered], fontsize=8)
    above.spines["top"].set_visible(False)


def _with_gaps(latency: Latency) -> list[Moment]:
    """A moment without values at the end of each pause breaks the lines, after its late acks."""
    gaps = [
        Moment(following.time_s, math.nan, math.nan)
        for mark, following in itertools.pairwise(latency.marks)
        if mark.name == PAUSE
    ]
    return sorted([*latency.moments, *gaps], key=lambda moment: moment.time_s)


def over_time(latencies: Sequence[Latency], width: float) -> Plot:
    """Of one case: a colour for each span, with a strong line for p99 and a faint one for p50."""
    plot, axes = _new_axes(width, 2.5)
    colors = _REFERENCE_COLORS if latencies[0].reference else _OWN_COLORS
    for latency, color in zip(latencies, itertools.cycle(colors)):
        moments = _with_gaps(latency)
        times_s, p50s_ms, p99s_ms = zip(*moments, strict=True)
        # A moment between two gaps has no line.
        has_gaps = len(moments) > len(latency.moments)
        marker = "." if len(moments) < 30 or has_gaps else ""
        axes.plot(times_s, p99s_ms, color=color, marker=marker, gid=f"p99 {latency.span}")
        label = f"median {latency.span}"
        axes.plot(times_s, p50s_ms, color=color, marker=marker, alpha=0.45, lw=1, gid=label)
    _add_marks(axes, marks_of(latencies))
    axes.set(xlabel="Seconds since the load began", xlim=(0, None))
    _logarithmic_y(axes, "Latency (ms)")
    _add_legend(plot, axes)
    return plot


def lines(curve: Curve, width: float) -> Plot:
    """Lines through the medians, and a dot for each round."""
    plot, axes = _new_axes(width, 3.1)
    for name, points in curve.lines.items():
        by_x = defaultdict(list)
        for x, y in sorted(points):
            by_x[x].append(y)
        (line,) = axes.plot(list(by_x), list(map(statistics.median, by_x.values())), gid=name)
        axes.plot([x for x, _ in points], [y for _, y in points], ".", color=line.get_color())
    axes.set(xlabel=curve.x_label)
    if curve.logarithmic:
        axes.set(xscale="log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_minor_formatter(NullFormatter())
        _logarithmic_y(axes, curve.y_label)
    else:
        axes.set(ylabel=curve.y_label, ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    _add_legend(plot, axes)
    return plot
