"""A benchmark's table and HTML report.

The report is made from the results alone, in the same way for every experiment: the verdict and
the headline figures, the experiment's own curves, latency, and each metric across the cases.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import msgspec
from matplotlib.figure import Figure as Plot

from loadtests.bench import plots, thesis_figures
from loadtests.bench.headline import add_figures, direction, label, median_over_range
from loadtests.bench.results import METRICS, Figure, Latency, Results, number
from loadtests.provenance import describe_run
from vsmgw.report import Page
from vsmgw.report.page import Bar
from vsmgw.report.wording import count

HEADERS = ("Case", "Metric", "Median", "Unit", "Lowest", "Highest")
_MAX_PLOTS_OVER_TIME = 12
# Where latency is plotted, these share one table and get no bars.
_LATENCY_HEADERS = {
    "ack_p50": "Ack, median",
    "ack_p99": "Ack, p99",
    "p50": "Stored, median",
    "p99": "Stored, p99",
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


def _readings(results: Results) -> str:
    verdict = results.verdict
    return f"vsmgw acknowledged {verdict.acknowledged:,} readings: {verdict.harms}."


def outcome(results: Results) -> str:
    return "Passed" if results.passed else "Failed"


def conclusion(results: Results) -> str:
    return " ".join([_readings(results), *(f"{problem}." for problem in results.problems)])


def describe(results: Results) -> str:
    return describe_run(results.settings | msgspec.to_builtins(results))


def _add_findings(report: Page, results: Results) -> None:
    if not results.findings:
        return
    table = [
        (f"{each.requirement}\n{each.case}", f"{each.verdict.capitalize()}\n{each.reason}.")
        for each in results.findings
    ]
    report.table(("Requirement", "Verdict"), table)


def _add_headline(report: Page, results: Results) -> None:
    # What failed the run comes first.
    sentences = [f"{problem}." for problem in results.problems]
    sentences.insert(len(sentences) if results.verdict.clean else 0, _readings(results))
    report.verdict(f"{outcome(results)}: {sentences[0]}", results.passed, sentences[1:])
    _add_findings(report, results)
    add_figures(report, results)
    if rounds := results.settings.get("rounds"):
        text = f"Figures are medians of {rounds} rounds, with their range in small print."
        if rounds == 1:
            text = "Figures are from one round, so their noise is unknown."
        elif any(each.terms for each in results.figures):
            text += " Ratios are taken within each round, and show the middle round's two figures."
        if any(each.reference for each in results.figures):
            text += " A reference is a peer or a baseline. All else is vsmgw."
        report.text(text)
    cases_by_warning = defaultdict(list)
    for warning in results.warnings:
        case, _, text = warning.partition(": ")
        cases_by_warning[text].append(case)
    for text, cases in cases_by_warning.items():
        report.note(f"{'; '.join(cases)}: {text}.")
    if comparison := thesis_figures.comparison(results):
        report.text(comparison)


def _add_plot(report: Page, draw: Callable[[float], Plot], caption: str) -> None:
    report.figure(draw(plots.DESK_WIDTH), caption, for_phone=draw(plots.PHONE_WIDTH))


def _grouped(
    latencies: Iterable[Latency], key: Callable[[Latency], str]
) -> dict[str, list[Latency]]:
    groups = defaultdict(list)
    for latency in latencies:
        groups[key(latency)].append(latency)
    return groups


def _add_percentiles(report: Page, latencies: Sequence[Latency]) -> None:
    report.heading("Latency by percentile")
    report.text("Each line is the median of the rounds. It ends where the samples run out.")
    by_case = _grouped(latencies, label)
    if len(by_case) == 1:
        lines = {each.span: each for each in latencies}
        draw = partial(plots.by_percentile, lines, plots.styles_of(lines))
        _add_plot(report, draw, f"{label(latencies[0])}.")
        return
    cases = list(by_case)
    # Plots of one size tend to keep a case together with its references.
    size = math.ceil(len(cases) / math.ceil(len(cases) / plots.MAX_LINES))
    for first in range(0, len(cases), size):
        together = [each for case in cases[first : first + size] for each in by_case[case]]
        # A case looks the same in the plot of each span.
        styles = plots.styles_of({label(each): each for each in together})
        for span, group in _grouped(together, lambda each: each.span).items():
            report.subheading(f"Latency {span}")
            draw = partial(plots.by_percentile, {label(each): each for each in group}, styles)
            _add_plot(report, draw, f"The latency {span} that so many per cent stayed within.")


def _add_latency_table(report: Page, figures: Sequence[Figure]) -> None:
    metrics = [name for name in _LATENCY_HEADERS if any(each.metric == name for each in figures)]
    cells_by_case: dict[str, dict[str, str]] = defaultdict(dict)
    for each in figures:
        cells_by_case[label(each)][each.metric] = median_over_range(each)
    report.table(
        ("Case", *(_LATENCY_HEADERS[name] for name in metrics)),
        [(case, *map(cells.get, metrics)) for case, cells in cells_by_case.items()],
        text_columns=1,
    )


def _caption_over_time(latencies: Sequence[Latency]) -> str:
    caption = "One round."
    if any(len(each.percentiles_ms) > 1 for each in latencies):
        rounds = ", ".join(f"round {each.worst_round} {each.span}" for each in latencies)
        caption = f"The round with the highest peak: {rounds}."
    if marks := plots.marks_of(latencies):
        # A stage's name may start with its number already.
        stages = "; ".join(
            f"({place}) {mark.name.removeprefix(f'{place}. ')}"
            for place, mark in enumerate(marks, 1)
        )
        caption = f"Stages: {stages}. {caption}"
    return caption


def _add_over_time(report: Page, results: Results) -> None:
    by_case = _grouped((each for each in results.latencies if len(each.moments) > 1), label)
    if not by_case:
        return
    # Runs with stages come first, since single stages may have been recorded beside them.
    cases = sorted(by_case, key=lambda case: not any(each.marks for each in by_case[case]))
    report.heading("Latency over time")
    report.text("Each latency is placed at the time when the wait ended.")
    for case in cases[:_MAX_PLOTS_OVER_TIME]:
        group = by_case[case]
        report.subheading(case)
        _add_plot(report, partial(plots.over_time, group), _caption_over_time(group))
    if left_out := cases[_MAX_PLOTS_OVER_TIME:]:
        report.text(f"results.json has {count(len(left_out), 'more case')}.")


def _bar(figure: Figure) -> Bar:
    dots = figure.samples if len(figure.samples) > 1 else []
    return Bar(label(figure), median_over_range(figure), figure.median, dots, figure.reference)


def _by_metric(results: Results) -> list[list[Figure]]:
    """In the order of recording, without what the headline or the latency table has."""
    groups = defaultdict(list)
    for each in results.figures:
        is_in_latency_table = results.latencies and each.metric in _LATENCY_HEADERS
        if each.metric != "ratio" and not is_in_latency_table:
            groups[each.metric].append(each)
    return list(groups.values())


def _add_bars(report: Page, results: Results) -> None:
    """Only where there is something to compare."""
    groups = [group for group in _by_metric(results) if len(group) > 1]
    if not groups:
        return
    report.heading("Cases compared")
    report.text("The figure and the bar are the median. Dots are rounds. References are grey.")
    for group in groups:
        metric = group[0].metric
        remark = ", ".join(filter(None, (metric, direction(metric))))
        report.subheading(f"{METRICS[metric].title}\n{remark}")
        report.bars(map(_bar, group), at_least=100 if group[0].unit == "%" else 0)


def _add_other_figures(report: Page, results: Results) -> None:
    alone = [group[0] for group in _by_metric(results) if len(group) == 1]
    if not alone:
        return
    report.heading("Other figures")
    table = [
        (f"{METRICS[each.metric].title}\n{each.metric}", label(each), median_over_range(each))
        for each in alone
    ]
    report.table(("Metric", "Case", "Median"), table, text_columns=2)


def _add_latency(report: Page, results: Results) -> None:
    if not results.latencies:
        return
    _add_percentiles(report, results.latencies)
    if figures := [each for each in results.figures if each.metric in _LATENCY_HEADERS]:
        _add_latency_table(report, figures)
    _add_over_time(report, results)


def _setting_text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict):
        value = [f"{name} {_setting_text(each)}" for name, each in value.items()]
    if isinstance(value, list | tuple):
        return "; ".join(map(_setting_text, value)) or "–"
    return "–" if value is None else str(value)


def page(results: Results) -> Page:
    report = Page(f"vsmgw bench {results.experiment}", describe(results))
    _add_headline(report, results)
    for curve in results.curves:
        if any(curve.lines.values()):
            report.heading(curve.title)
            caption = "Lines are medians, and dots are rounds."
            _add_plot(report, partial(plots.lines, curve), caption)
    # An experiment records its main metric first.
    if results.figures and results.figures[0].unit == "ms":
        _add_latency(report, results)
        _add_bars(report, results)
    else:
        _add_bars(report, results)
        _add_latency(report, results)
    _add_other_figures(report, results)
    report.heading("Settings and machine")
    settings = [*results.settings.items(), *results.machine.items()]
    report.table(("Name", "Value"), [(name, _setting_text(value)) for name, value in settings])
    return report
