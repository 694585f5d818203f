"""The plots that every campaign's report has."""

from datetime import datetime
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from loadtests.campaign.figures import of_type
from loadtests.campaign.runner import RunResult
from loadtests.faults.kinds import CLUSTER_KINDS, ON_DISK, ON_LINK
from loadtests.load.latency import Timeline
from vsmgw.failurelog import Action, Failure, Fault
from vsmgw.report import COLORS, new_figure

_FAILURE_COLORS = {"unavailable": COLORS["red"], "slow": COLORS["orange"]}
_TIME_LABEL = "Seconds since the load began"


def _group_and_color(kind: str) -> tuple[str, str]:
    if kind in CLUSTER_KINDS:
        return "cluster", COLORS["ink"]
    if kind in ON_LINK:
        return "link", COLORS["blue"]
    if kind in ON_DISK:
        return "disk", COLORS["purple"]
    return "process or clock", COLORS["ink"]


def _plot(axes: Axes, run: RunResult, timeline: Timeline, name: str, **style: Any) -> None:
    times_s, values = timeline.series(name)
    began_s = run.began.timestamp()
    axes.plot([time_s - began_s for time_s in times_s], values, linewidth=1.1, **style)


def _legend(axes: Axes, **options: Any) -> None:
    axes.legend(
        frameon=False, fontsize=8, ncols=8, loc="lower left", bbox_to_anchor=(0, 1), **options
    )


def _plot_events(axes: Axes, run: RunResult) -> None:
    """A row for each service: bars for its failures and rejuvenations, triangles for faults."""
    service_names = list(run.resources)
    legend: dict[str, Any] = {}

    def add_bar(service_name: str, start: datetime, end: datetime | None, color: str) -> None:
        start_s = (start - run.began).total_seconds()
        length_s = ((end or run.ended) - start).total_seconds()
        row = service_names.index(service_name)
        axes.broken_barh([(start_s, length_s)], (row - 0.05, 0.4), color=color, linewidth=0.3)

    for failure in of_type(Failure, run.records):
        if color := _FAILURE_COLORS.get(failure.kind):
            add_bar(failure.host, failure.start, failure.recovered, color)
            legend[failure.kind] = Patch(color=color)
    for action in of_type(Action, run.records):
        if action.planned:
            add_bar(action.host, action.start, action.end, COLORS["green"])
            legend["rejuvenation"] = Patch(color=COLORS["green"])
    for fault in of_type(Fault, run.records):
        group, color = _group_and_color(fault.kind)
        at_s = (fault.start - run.began).total_seconds()
        axes.plot(at_s, service_names.index(fault.host) - 0.25, "v", color=color, markersize=4)
        label = "kill" if run.scenario.growth else f"{group} fault"
        legend[label] = Line2D([], [], color=color, marker="v", linestyle="")
    rows = len(service_names)
    axes.set(yticks=range(rows), yticklabels=service_names, ylim=(rows - 0.5, -0.6))
    if legend:
        _legend(axes, handles=list(legend.values()), labels=list(legend))


def _plot_latency(axes: Axes, run: RunResult) -> None:
    if not run.load.latencies:
        axes.set_axis_off()
        text = "Load without a schedule has no latency"
        axes.text(0.5, 0.5, text, ha="center", transform=axes.transAxes)
        return
    _plot(axes, run, run.load.timeline, "p99_ms", label="p99", color=COLORS["red"])
    _plot(axes, run, run.load.timeline, "p50_ms", label="median", color=COLORS["blue"])
    axes.set(yscale="log", ylabel="Ack latency (ms)")
    _legend(axes)


def timeline(run: RunResult) -> Figure:
    services = len(run.resources)
    figure = new_figure(9, 3.6 + 0.35 * services)
    heights = [0.3 * services + 0.3, 1.5, 1]
    events, latency, acks = figure.subplots(3, sharex=True, height_ratios=heights)
    _plot_events(events, run)
    _plot_latency(latency, run)
    _plot(acks, run, run.load.timeline, "acks_per_s", color=COLORS["green"])
    acks.set(ylabel="Acks a second", xlabel=_TIME_LABEL, ylim=(0, None), xlim=(0, None))
    return figure


def resources(run: RunResult) -> Figure:
    figure = new_figure(9, 2.9)
    labels = {"mb": "Resident memory (MiB)", "descriptors": "Open descriptors"}
    for axes, (name, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for service_name, samples in run.resources.items():
            _plot(axes, run, samples, name, label=service_name)
        _, highest = axes.get_ylim()
        axes.set(ylabel=label, xlabel=_TIME_LABEL, ylim=(0, 1.1 * max(highest, 1)))
    _legend(figure.axes[0])
    return figure
