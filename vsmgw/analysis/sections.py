"""An analysis as sections of a page, as a whole report, or as image files."""

from collections.abc import Callable, Mapping
from pathlib import Path

from vsmgw.analysis import wording
from vsmgw.analysis.plots import plots
from vsmgw.reliability import Analysis, Curve, Estimate
from vsmgw.report import Page, render_figure
from vsmgw.report.wording import number


def write_report(result: Analysis, path: Path | str) -> None:
    """One self-contained HTML file that opens with the conclusion."""
    page = Page("Reliability growth", wording.overview(result))
    answers = result.answers
    is_good_news = result.trend.verdict != "worsening" and answers.now.verdict in (None, "met")
    page.verdict(_conclusion(result), is_good_news)
    page.tiles(_tiles(result))
    _caveats(page, result)
    _details(page, result, None)
    page.write(path)


def add_growth_sections(
    page: Page, result: Analysis, truth: Mapping[str, float] | None = None
) -> None:
    """Add the analysis to a page. `truth` has `lambda0` and `theta`, in the data's unit."""
    page.heading("Reliability growth")
    page.text(wording.overview(result) + ".")
    # As plain text, since the page has a verdict of its own.
    page.text(_conclusion(result))
    _caveats(page, result)
    _details(page, result, truth)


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


def _conclusion(result: Analysis) -> str:
    return f"{wording.trend(result)} {wording.outlook(result.answers, result.data.unit)}"


def _tiles(result: Analysis) -> list[tuple[str, str]]:
    now = result.answers.now
    unit = result.data.unit
    tiles = [
        ("Failures", f"{result.data.n:,}"),
        ("Time observed", f"{number(result.data.end)} {unit}"),
        ("MTTF now", f"{_short(now.mttf, number)} {unit}"),
    ]
    if now.availability:
        tiles.append(("Availability now", _short(now.availability, wording.percent)))
    return tiles


def _caveats(page: Page, result: Analysis) -> None:
    page.text(f"{wording.choice(result)} {wording.ranges(result)}")
    if result.data.notes:
        page.text(" ".join(result.data.notes))
    for warning in result.warnings:
        page.note(warning)


def _details(page: Page, result: Analysis, truth: Mapping[str, float] | None) -> None:
    unit = result.data.unit
    musa = wording.musa_okumoto(result)
    true_curve = Curve.of("musa_okumoto", **truth) if truth else None
    drawn = {plot.name: plot for plot in plots(result, true_curve)}

    def show(*names: str) -> None:
        for name in names:
            if plot := drawn.get(name):
                page.figure(plot.figure, plot.caption)

    if "trend" in drawn:
        page.heading("Trend")
        show("trend")
    page.heading(f"Musa-Okumoto, by {wording.METHODS[musa.method]}")
    page.text(
        f"The failures expected up to t are {musa.model.formula}. λ0 is the intensity at the "
        f"start, per {unit or 'time unit'}, and each failure lowers it by the factor exp(−θ)."
    )
    if musa.reason:
        page.note(f"There is no estimate: {musa.reason}.")
    if musa.curve or truth:
        page.table(*wording.parameter_rows(musa, truth))
    show("cumulative", "intensity", "surface")

    page.heading(f"Answers from {wording.label(result.answers.fit)}")
    page.table(*wording.moment_rows(result.answers, unit))
    page.text(" ".join(wording.further_answers(result.answers, unit)))
    show("reliability", "availability")
    if result.data.n:
        _comparison(page, result)
        show("u-plot")


def _comparison(page: Page, result: Analysis) -> None:
    page.heading(f"All models, by {wording.METHODS[result.method]}")
    page.table(*wording.model_rows(result))
    score = "AIC and BIC are" if result.method == "mle" else "mean squared error (MSE) is"
    page.text(
        f"Lower {score} better. A small p says that the model does not describe the failures "
        "(fit), or did not predict them (u-plot). A higher prequential log-likelihood means better "
        "predictions."
    )
    later = wording.span(result.answers.later.time, result.data.unit)
    page.table(
        ["Model", "μ(t)", "Parameters", f"MTTF at {later}"],
        [
            [
                wording.label(answers.fit),
                answers.fit.model.formula,
                wording.parameters(answers.fit, intervals=True),
                wording.ranged(answers.later.mttf),
            ]
            for answers in result.predictions.values()
        ],
    )
    for reason in wording.missing_fits(result):
        page.text(reason)


def _short(estimate: Estimate, show: Callable[[float], str]) -> str:
    return f"≥ {show(estimate.low or 0)}" if estimate.value is None else show(estimate.value)
