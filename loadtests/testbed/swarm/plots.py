"""The plots that a run on a swarm adds to the report."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from loadtests.testbed.interface import Figures
from loadtests.testbed.swarm.failover import SwarmHistory, stalls
from loadtests.wording import number
from vsmgw.report import COLORS, new_figure


def _plot_waiting_meters(axes: Axes, history: SwarmHistory) -> None:
    starts = [(outage.start, +1) for outage in history.outages]
    ends = [(outage.end, -1) for outage in history.outages]
    times_s = [0.0]
    waiting = [0]
    for when, change in sorted(starts + ends):
        times_s.append(when - history.began)
        waiting.append(waiting[-1] + change)
    axes.fill_between(times_s, waiting, step="post", color=COLORS["red"], linewidth=0.6)
    axes.set(ylabel="Meters waiting", ylim=(0, 1.05 * len(history.shards)))


def _plot_stalls(axes: Axes, history: SwarmHistory) -> None:
    bars = [(span.start - history.began, span.end - span.start) for span in stalls(history)]
    axes.broken_barh(bars, (0, 1), color=COLORS["orange"])
    axes.set(yticks=[0.5], yticklabels=["Forwarding\nstalled"], ylim=(0, 1))
    axes.grid(visible=False)


def _plot_parts(axes: Axes, history: SwarmHistory) -> None:
    """A band for each group of parts, as high as the share of them that works."""
    for row, group in enumerate(history.parts.values()):
        ends = [step.since for step in group.steps[1:]] + [history.ended]
        for step, end in zip(group.steps, ends, strict=True):
            bar = (step.since - history.began, end - step.since)
            height = 0.7 * step.up / group.count
            axes.broken_barh([bar], (row + 0.35 - height, height), color=COLORS["blue"], lw=0)
    names = [f"{name} ({group.count})" for name, group in history.parts.items()]
    axes.set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -0.5))
    axes.set(xlabel="Seconds since the load began", xlim=(0, history.ended - history.began))


def timeline(history: SwarmHistory) -> Figure:
    figure = new_figure(9, 4.6)
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[3, 0.5, 2])
    _plot_waiting_meters(top, history)
    _plot_stalls(middle, history)
    _plot_parts(bottom, history)
    for injected in history.faults:
        start_s = injected.began - history.began
        end_s = injected.lifted - history.began
        for axes in (top, middle, bottom):
            axes.axvspan(start_s, end_s, color=COLORS["ink"], alpha=0.1, linewidth=0.8, zorder=0)
        label = injected.fault.kind
        if len(injected.service_names) == 1:
            label += f", {injected.target}"
        top.text(start_s, 1.02, label, transform=top.get_xaxis_transform(), rotation=35, fontsize=7)
    return figure


def failovers(cluster: Figures, labels: Sequence[str]) -> Figure:
    """Two bars for each fault. `labels` names the faults."""
    rows = cluster["failovers"]
    figure = new_figure(9, 1.1 + 0.36 * len(rows))
    axes = figure.subplots()

    def add_bars(key: str, label: str, color: str, shift: float) -> None:
        places = [index + shift for index in range(len(rows))]
        bars = axes.barh(places, [row[key] or 0 for row in rows], 0.4, label=label, color=color)
        axes.bar_label(bars, [number(row[key], digits=2) for row in rows], padding=3, fontsize=7)

    add_bars("failover_s", "Meters served", COLORS["red"], -0.2)
    add_bars("forwarding_s", "Forwarding", COLORS["orange"], 0.2)
    _, longest_s = axes.get_xlim()
    if cluster["keep_alive_s"] < 2 * longest_s:
        axes.axvline(cluster["keep_alive_s"], color=COLORS["ink"], ls=":", label="Keep-alive")
    axes.set(yticks=range(len(rows)), yticklabels=labels)
    axes.set(xlabel="Seconds from the fault", ylim=(len(rows) - 0.4, -0.6))
    axes.margins(x=0.08)
    axes.legend(frameon=False, fontsize=8, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    return figure
