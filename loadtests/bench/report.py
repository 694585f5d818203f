"""A benchmark's table and HTML report."""

import statistics
from collections import defaultdict
from collections.abc import Sequence

import msgspec
from matplotlib.figure import Figure as Plot

from loadtests.bench.results import METRICS, Curve, Figure, Results, number
from loadtests.provenance import describe_run
from vsmgw.report import COLORS, Page, new_figure

HEADERS = ("Case", "Metric", "Median", "Unit", "Lowest", "Highest")
# Where the thesis measured the same, on other hardware and with Java in virtual machines.
_THESIS = {
    "startup": "The thesis's prototype took 2.8 s for the first gateway, 5.3 s for the 14th, and "
    "38.7 s for 14 at once, and ran them in 512 MB. It used other hardware and virtual machines.",
    "latency": "With 14 gateways, the thesis's latency rose by 21 %, on other hardware and in "
    "virtual machines. It asks for 100 ms.",
}


def rows(results: Results) -> list[tuple[str, ...]]:
    cases = list(dict.fromkeys(each.case for each in results.figures))
    return [
        (
            each.case,
            each.metric,
            number(each.median),
            each.unit,
            number(min(each.samples)),
            number(max(each.samples)),
        )
        for each in sorted(results.figures, key=lambda each: cases.index(each.case))
    ]


def conclusion(results: Results) -> str:
    verdict = results.verdict
    text = f"vsmgw acknowledged {verdict.acknowledged:,} readings: {verdict.lost:,} lost, "
    text += f"{verdict.duplicated:,} duplicated, {verdict.altered:,} altered, "
    text += f"{verdict.unexpected:,} unexpected."
    return " ".join([text, *(f"{problem}." for problem in results.problems)])


def describe(results: Results) -> str:
    return describe_run(results.settings | msgspec.to_builtins(results))


def _bars(figures: Sequence[Figure]) -> Plot:
    plot = new_figure(9, 0.8 + 0.33 * len(figures))
    axes = plot.subplots()
    metric = METRICS[figures[0].metric]
    colors = [COLORS["grey" if each.reference else "blue"] for each in figures]
    axes.barh(
        [each.case for each in figures], [each.median for each in figures], 0.65, color=colors
    )
    for place, each in enumerate(figures):
        axes.plot(each.samples, [place] * len(each.samples), ".", color=COLORS["orange"])
        where = (max(each.samples), place)
        axes.annotate(
            number(each.median), where, (6, 0), textcoords="offset points", va="center", fontsize=9
        )
    widest = max(max(each.samples) for each in figures)
    label = f"{metric.title} ({metric.unit})" if metric.unit not in ("", "/s") else metric.title
    axes.set(xlabel=label, xlim=(0, 1.15 * widest or 1))
    axes.invert_yaxis()
    return plot


def _lines(curve: Curve) -> Plot:
    plot = new_figure(9, 3.4)
    axes = plot.subplots()
    for name, points in curve.lines.items():
        by_x = defaultdict(list)
        for x, y in sorted(points):
            by_x[x].append(y)
        (line,) = axes.plot(list(by_x), list(map(statistics.median, by_x.values())), label=name)
        axes.plot([x for x, _ in points], [y for _, y in points], ".", color=line.get_color())
    axes.set(xlabel=curve.x_label, ylabel=curve.y_label)
    if curve.logarithmic:
        axes.set(xscale="log", yscale="log")
    else:
        axes.set(ylim=(0, None))
    axes.legend(frameon=False)
    return plot


def page(results: Results) -> Page:
    report = Page(f"vsmgw bench {results.experiment}", describe(results))
    report.verdict(conclusion(results), results.passed)
    if ratios := [each for each in results.figures if each.metric == "ratio"]:
        report.tiles((each.case, f"{each.median:.2f} ×") for each in ratios)
    for warning in results.warnings:
        report.note(f"{warning}.")
    if thesis := _THESIS.get(results.experiment):
        report.text(thesis)
    for curve in results.curves:
        report.heading(curve.title)
        report.figure(_lines(curve), "Lines are medians, and dots are rounds.")
    report.heading("Figures")
    for metric in METRICS:
        figures = [figure for figure in results.figures if figure.metric == metric]
        if figures and metric != "ratio":
            report.figure(_bars(figures), f"{metric}: bars are medians, and dots are rounds.")
    report.table(HEADERS, rows(results))
    report.heading("Settings and machine")
    report.table(("Name", "Value"), [*results.settings.items(), *results.machine.items()])
    return report
