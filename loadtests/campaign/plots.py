"""A campaign's plots."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from loadtests.campaign.figures import only
from loadtests.campaign.runner import Outcome
from loadtests.faults.injector import CLUSTER_KINDS, ON_DISK, ON_LINK
from loadtests.load.latency import Timeline
from vsmgw.failurelog import Action, Failure, Fault
from vsmgw.report import COLORS, new_figure

_FAILURE_COLORS = {"unavailable": COLORS["red"], "slow": COLORS["orange"]}
_FAULT_COLORS = {"link": "blue", "disk": "purple", "process or clock": "ink", "cluster": "ink"}
_SECONDS = "Seconds since the load began"


def _part(kind: str) -> str:
    if kind in CLUSTER_KINDS:
        return "cluster"
    return "link" if kind in ON_LINK else "disk" if kind in ON_DISK else "process or clock"


def _plot(axes: Any, outcome: Outcome, line: Timeline, name: str, **style: Any) -> None:
    times, values = line.series(name)
    axes.plot([time - outcome.began.timestamp() for time in times], values, linewidth=1.1, **style)


def _legend(axes: Any, **options: Any) -> None:
    axes.legend(
        frameon=False, fontsize=8, ncols=8, loc="lower left", bbox_to_anchor=(0, 1), **options
    )


def timeline(outcome: Outcome) -> Figure:
    service_names, stretch = list(outcome.resources), outcome.stretch
    figure = new_figure(9, 3.6 + 0.35 * len(service_names))
    top, middle, bottom = figure.subplots(
        3, sharex=True, height_ratios=[0.3 * len(service_names) + 0.3, 1.5, 1]
    )
    legend: dict[str, Any] = {}

    def bar(
        service_name: str,
        start: datetime,
        end: datetime | None,
        color: str,
        place: tuple[float, float],
    ) -> None:
        span = (
            (start - outcome.began).total_seconds(),
            ((end or outcome.ended) - start).total_seconds(),
        )
        top.broken_barh(
            [span],
            (service_names.index(service_name) + place[0], place[1]),
            color=color,
            linewidth=0.3,
        )

    for failure in only(Failure, outcome.records):
        if color := _FAILURE_COLORS.get(failure.kind):
            bar(failure.host, failure.start, failure.recovered, color, (-0.05, 0.4))
            legend[failure.kind] = Patch(color=color)
    for action in only(Action, outcome.records):
        if action.planned:
            bar(action.host, action.start, action.end, COLORS["green"], (-0.05, 0.4))
            legend["rejuvenation"] = Patch(color=COLORS["green"])
    for fault in only(Fault, outcome.records):
        color = COLORS[_FAULT_COLORS[_part(fault.kind)]]
        at_s = (fault.start - outcome.began).total_seconds()
        top.plot(at_s, service_names.index(fault.host) - 0.25, "v", color=color, markersize=4)
        name = "kill" if outcome.scenario.growth else f"{_part(fault.kind)} fault"
        legend[name] = Line2D([], [], color=color, marker="v", linestyle="")
    top.set(
        yticks=range(len(service_names)),
        yticklabels=service_names,
        ylim=(len(service_names) - 0.5, -0.6),
    )
    if legend:
        _legend(top, handles=list(legend.values()), labels=list(legend))
    if stretch.latencies:
        _plot(middle, outcome, stretch.timeline, "p99_ms", label="p99", color=COLORS["red"])
        _plot(middle, outcome, stretch.timeline, "p50_ms", label="median", color=COLORS["blue"])
        middle.set(yscale="log", ylabel="Ack latency (ms)")
        _legend(middle)
    else:
        middle.set_axis_off()
        middle.text(
            0.5,
            0.5,
            "Load without a schedule has no latency",
            ha="center",
            transform=middle.transAxes,
        )
    _plot(bottom, outcome, stretch.timeline, "acks_per_s", color=COLORS["green"])
    bottom.set(ylabel="Acks a second", xlabel=_SECONDS, ylim=(0, None), xlim=(0, None))
    return figure


def resources(outcome: Outcome) -> Figure:
    figure = new_figure(9, 2.9)
    labels = {"mb": "Resident memory (MiB)", "descriptors": "Open descriptors"}
    for axes, (name, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for service_name, line in outcome.resources.items():
            _plot(axes, outcome, line, name, label=service_name)
        axes.set(ylabel=label, xlabel=_SECONDS, ylim=(0, 1.1 * max(axes.get_ylim()[1], 1)))
    _legend(figure.axes[0])
    return figure


def comparison(results: Mapping[str, Mapping[str, Any]]) -> Figure:
    figure = new_figure(9, 0.9 + 0.4 * len(results))
    columns = {
        "Seconds offline per meter": [each["meter_offline_s"] for each in results.values()],
        "Median latency (ms)": [each["ack_latency_ms"].get("p50", 0) for each in results.values()],
        "p99 latency (ms)": [each["ack_latency_ms"].get("p99", 0) for each in results.values()],
    }
    for axes, (label, values) in zip(
        figure.subplots(1, 3, sharey=True), columns.items(), strict=True
    ):
        texts = [f"{value:,.{int(value < 100)}f}" for value in values]
        axes.bar_label(axes.barh(list(results), values), texts, padding=3, fontsize=8)
        axes.set(xlabel=label, xlim=(0, 1.25 * max(*values, 1e-9)))
    figure.axes[0].invert_yaxis()
    return figure
