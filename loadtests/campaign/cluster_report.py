"""The tables and plots that a run on a swarm adds to the report."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from loadtests.campaign.failover import ClusterOutcome, stalls
from loadtests.campaign.wording import number, percent
from loadtests.faults.strike import ON_ALL
from vsmgw.report import COLORS, Page, new_figure

Results = Mapping[str, Any]
Table = tuple[Sequence[str], list[Sequence[object]]]


def _target(row: Results) -> str:
    if row["kind"] in ON_ALL:
        return "all"
    role = ", leader" if row["leader"] else ", follower" if row["served"] else ""
    return f"{row['target']}{role}"


def failover_table(cluster: Results, *, proof: bool = False) -> Table:
    headers = ["Fault", "Target", "Meters hit", "Failover", "Keep-alive", "Forwarding", "Repair"]
    return headers + ["Proof"] * proof, [
        [
            each["kind"],
            _target(each),
            each["meters"],
            number(each["failover_s"], " s", 2),
            f"{each['keep_alive_s']} s",
            number(each["forwarding_s"], " s", 2),
            number(each["repair_s"], " s"),
            *[each["proof"] or "none"] * proof,
        ]
        for each in cluster["failovers"]
    ]


def comparison_table(results: Results) -> Table:
    headers = (
        "Variant",
        "Available to meters",
        "Forwarding",
        "Of a replica",
        "Its MTTF",
        "Its MTTR",
        "Lost",
    )
    return headers, [
        (
            name,
            percent(each["cluster"]["availability"]),
            percent(each["cluster"]["forwarding_availability"]),
            percent((part := each["cluster"]["parts"]["gateway"])["availability"]),
            number(part["mttf_s"], " s"),
            number(part["mttr_s"], " s"),
            each["lost"],
        )
        for name, each in results["variants"].items()
    ]


def prediction_table(clusters: Results) -> Table:
    headers = ("Available to meters", "Observed", "Predicted", "95 %", "If failover took no time")
    return headers, [
        (
            name,
            percent(cluster["availability"]),
            percent(found["availability"]),
            " to ".join(map(percent, found["availability_interval"])),
            percent(found["without_failover"]),
        )
        for name, cluster in clusters.items()
        if (found := cluster.get("predicted"))
    ]


def _waiting(run: ClusterOutcome) -> tuple[list[float], list[int]]:
    changes = sorted(c for o in run.outages for c in ((o.start, 1), (o.end, -1)))
    times, counts = [0.0], [0]
    for when, change in changes:
        times.append(when - run.began)
        counts.append(counts[-1] + change)
    return times, counts


def course(run: ClusterOutcome) -> Figure:
    figure = new_figure(9, 4.6)
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[3, 0.5, 2])
    top.fill_between(*_waiting(run), step="post", color=COLORS["red"], linewidth=0.6)
    top.set(ylabel="Meters waiting", ylim=(0, 1.05 * len(run.shards)))
    spans = [(start - run.began, end - start) for start, end in stalls(run)]
    middle.broken_barh(spans, (0, 1), color=COLORS["orange"])
    middle.set(yticks=[0.5], yticklabels=["Forwarding\nstalled"], ylim=(0, 1))
    middle.grid(visible=False)
    for row, part in enumerate(run.parts.values()):
        ends = [*(when for when, _ in part.steps[1:]), run.ended]
        for (start, up), end in zip(part.steps, ends, strict=True):
            span = [(start - run.began, end - start)]
            height = 0.7 * up / part.count
            bottom.broken_barh(span, (row + 0.35 - height, height), color=COLORS["blue"], lw=0)
    names = [f"{name} ({part.count})" for name, part in run.parts.items()]
    bottom.set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -0.5))
    bottom.set(xlabel="Seconds since the load began", xlim=(0, run.ended - run.began))
    for strike in run.strikes:
        start, end = strike.began - run.began, strike.lifted - run.began
        for axes in (top, middle, bottom):
            axes.axvspan(start, end, color=COLORS["ink"], alpha=0.1, linewidth=0.8, zorder=0)
        name = strike.fault.kind + f", {strike.target}" * (len(strike.service_names) == 1)
        place = top.get_xaxis_transform()
        top.text(start, 1.02, name, transform=place, rotation=35, fontsize=7)
    return figure


def failovers(cluster: Results) -> Figure:
    rows = cluster["failovers"]
    figure = new_figure(9, 1.1 + 0.36 * len(rows))
    axes = figure.subplots()
    kinds = (("failover_s", "Meters served", "red"), ("forwarding_s", "Forwarding", "orange"))
    for shift, (key, label, color) in zip((-0.2, 0.2), kinds, strict=True):
        places = [row + shift for row in range(len(rows))]
        bars = axes.barh(places, [r[key] or 0 for r in rows], 0.4, label=label, color=COLORS[color])
        axes.bar_label(bars, [number(r[key], digits=2) for r in rows], padding=3, fontsize=7)
    if cluster["keep_alive_s"] < 2 * axes.get_xlim()[1]:
        axes.axvline(cluster["keep_alive_s"], color=COLORS["ink"], ls=":", label="Keep-alive")
    axes.set(yticks=range(len(rows)), yticklabels=[f"{r['kind']}: {_target(r)}" for r in rows])
    axes.set(xlabel="Seconds from the fault", ylim=(len(rows) - 0.4, -0.6))
    axes.margins(x=0.08)
    axes.legend(frameon=False, fontsize=8, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def comparison(variants: Results) -> Figure:
    figure = new_figure(9, 0.9 + 0.4 * len(variants))
    clusters = [each["cluster"] for each in variants.values()]
    columns = {
        "Meters unserved (%)": [each["availability"] for each in clusters],
        "Forwarding stalled (%)": [each["forwarding_availability"] for each in clusters],
        "A host's replica down (%)": [
            each["parts"]["gateway"]["availability"] for each in clusters
        ],
    }
    for axes, (label, shares) in zip(
        figure.subplots(1, 3, sharey=True), columns.items(), strict=True
    ):
        values = [100 * (1 - (1 if share is None else share)) for share in shares]
        axes.bar_label(axes.barh(list(variants), values), fmt="%.2f", padding=3, fontsize=8)
        axes.set(xlabel=label, xlim=(0, 1.25 * max(*values, 1e-9)))
    figure.axes[0].invert_yaxis()
    return figure


def add_sections(page: Page, run: ClusterOutcome, cluster: Results) -> None:
    page.figure(
        course(run),
        "Faults (grey), the meters that waited for an ack, and the share of each part that worked.",
    )
    if run.strikes:
        page.table(*failover_table(cluster, proof=True))
        page.figure(
            failovers(cluster),
            "From each fault until every meter that it hit had an ack again, and until the "
            "concentrator got newer readings from every shard. For a rolling update, it is the "
            "longest wait.",
        )
    page.table(
        ("Part", "How many", "Up-time", "Failures", "MTTF", "MTTR", "Availability of one"),
        [
            (
                name,
                each["count"],
                number(each["up_time_s"], " s", 0),
                each["failures"],
                number(each["mttf_s"], " s"),
                number(each["mttr_s"], " s"),
                percent(each["availability"]),
            )
            for name, each in cluster["parts"].items()
        ],
    )
    if found := cluster.get("predicted"):
        page.table(*prediction_table({"This run": cluster}))
        page.text(
            "The prediction is a block diagram of these parts, which takes their failures as "
            f"independent. `vsmgw plan availability {found['plan']}` shows it."
        )
