"""An analysis as a report, for the terminal or a page, as sections of a page, or as image files."""

from collections.abc import Mapping
from pathlib import Path

from vsmgw.analysis import opening, wording
from vsmgw.analysis.fleet_sections import ShowPlot, add_fleet_sections
from vsmgw.analysis.plots import plots
from vsmgw.reliability import Analysis, Answers, Curve
from vsmgw.reliability.demonstration import demonstration_plans
from vsmgw.reliability.json_values import Json
from vsmgw.reliability.wording import ranged
from vsmgw.report import Page, render_figure
from vsmgw.report.sheet import Sheet
from vsmgw.report.wording import level, number, span

Truth = Mapping[str, float]


def describe(result: Analysis) -> Sheet:
    """The report without its plots."""
    sheet = _opened(result)
    _add_sections(sheet, result, None, show=lambda _name: None)
    return sheet


def write_report(result: Analysis, path: Path | str) -> None:
    """One self-contained HTML file that opens with the verdict."""
    sheet = _opened(result)
    _add_sections(sheet, result, None, _plotter(sheet, result, None))
    sheet.write(path)


def add_growth_sections(page: Page, result: Analysis, truth: Truth | None = None) -> None:
    """Add the analysis to a page. `truth` has `lambda0` and `theta`, in the data's unit."""
    sheet = Sheet("")
    sheet.heading("Reliability growth")
    # As plain text, since the page has a verdict of its own.
    sheet.text(f"{opening.what_was_done(result)} {opening.headline(result)}")
    for reason in result.reasons:
        sheet.text(reason)
    _add_sections(sheet, result, truth, _plotter(sheet, result, truth))
    for block in sheet.blocks:
        block.add_to(page)


def save_plots(result: Analysis, folder: Path | str) -> list[Path]:
    """Write each plot as SVG and PNG, and return the files."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    written = []
    for plot in plots(result):
        for kind in ("svg", "png"):
            path = Path(folder) / f"{plot.name}.{kind}"
            path.write_bytes(render_figure(plot.figure, kind))
            written.append(path)
    return written


def describe_given(answers: Answers, unit: str) -> Sheet:
    """For parameters that were given without data."""
    sheet = Sheet(f"{answers.fit.model.title} with {wording.parameters(answers.fit)}")
    sheet.text(wording.outlook(answers, unit))
    sheet.table(*wording.moment_rows(answers, unit, has_now=False))
    for line in wording.further_answers(answers, unit, has_now=False):
        sheet.text(line)
    return sheet


def add_test_time(
    sheet: Sheet, plans: list[Json], target: float, confidence: float, unit: str
) -> None:
    sheet.text(
        f"The requirement needs an MTTF of {span(1 / target, unit)}. At a constant rate, a test "
        f"shows that at {level(confidence)} confidence (one-sided) if it has this much up-time, "
        "summed over its hosts:"
    )
    rows = [(f"{plan['failures']:,}", span(plan["time"], unit)) for plan in plans]
    sheet.table(("Failures allowed", "Up-time"), rows)


def _opened(result: Analysis) -> Sheet:
    sheet = Sheet("Reliability verdict", result.data.source)
    sheet.text(opening.what_was_done(result))
    sheet.verdict(opening.headline(result), opening.IS_GOOD_NEWS[result.verdict], result.reasons)
    return sheet


def _plotter(sheet: Sheet, result: Analysis, truth: Truth | None) -> ShowPlot:
    """What adds a plot to the sheet by its name, if the data support it."""
    true_curve = Curve.of("musa_okumoto", **truth) if truth else None
    drawn = {plot.name: plot for plot in plots(result, true_curve)}

    def show(name: str) -> None:
        if plot := drawn.get(name):
            sheet.figure(lambda: plot.figure, plot.caption)

    return show


def _add_sections(sheet: Sheet, result: Analysis, truth: Truth | None, show: ShowPlot) -> None:
    opening.add_figures(sheet, result)
    add_fleet_sections(sheet, result, show)
    _forecast(sheet, result, show)
    if target := result.answers.target_intensity:
        sheet.heading("How long to test")
        plans = demonstration_plans(target, result.confidence)
        add_test_time(sheet, plans, target, result.confidence, result.data.unit)
    if wording.has_trend_test(result):
        sheet.heading("Trend")
        sheet.text(wording.trend_test(result))
        show("trend")
    if result.data.n or truth:
        _musa_okumoto(sheet, result, truth)
        show("surface")
    if result.data.n:
        _comparison(sheet, result)
        show("u-plot")


def _forecast(sheet: Sheet, result: Analysis, show: ShowPlot) -> None:
    unit = result.data.unit
    sheet.heading("Forecast")
    sheet.text(wording.choice(result))
    sheet.table(*wording.moment_rows(result.answers, unit))
    for line in wording.further_answers(result.answers, unit):
        sheet.text(line)
    if result.holdout and result.holdout.held:
        predicted = result.holdout.predicted
        sheet.text(
            f"A trial forecast held: from the first half of the record, the second should have had "
            f"{number(predicted.low)} to {number(predicted.high)} failures, and it had "
            f"{result.holdout.observed:,}."
        )
    for name in ("cumulative", "intensity", "reliability", "availability"):
        show(name)


def _musa_okumoto(sheet: Sheet, result: Analysis, truth: Truth | None) -> None:
    musa = wording.musa_okumoto(result)
    sheet.heading(f"Musa-Okumoto, by {wording.METHODS[musa.method]}")
    sheet.text(
        f"The failures expected up to t are {musa.model.formula}. λ0 is the intensity at the "
        f"start, per {result.data.unit or 'time unit'}, and each failure lowers it by the factor "
        "exp(−θ).",
        page_only=True,
    )
    if musa.reason:
        sheet.text(f"There is no estimate: {musa.reason}.")
    if musa.curve or truth:
        sheet.table(*wording.parameter_rows(musa, truth))


def _comparison(sheet: Sheet, result: Analysis) -> None:
    sheet.heading(f"All models, by {wording.METHODS[result.method]}")
    sheet.table(*wording.model_rows(result))
    score = "AIC and BIC are" if result.method == "mle" else "mean squared error (MSE) is"
    sheet.text(
        f"The weight is a model's share in the forecast's ranges. Lower {score} better. A small p "
        "says that the model does not describe the failures (fit), or did not predict them "
        "(u-plot). A higher prequential log-likelihood means better predictions.",
        page_only=True,
    )
    later = span(result.answers.later.time, result.data.unit)
    rows = [
        [
            wording.label(answers.fit),
            answers.fit.model.formula,
            wording.parameters(answers.fit, intervals=True),
            ranged(answers.later.mttf),
        ]
        for answers in result.predictions.values()
    ]
    sheet.table(["Model", "μ(t)", "Parameters", f"MTTF at {later}"], rows, page_only=True)
    for reason in wording.missing_fits(result):
        sheet.text(reason, page_only=True)
