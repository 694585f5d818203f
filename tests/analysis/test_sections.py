import re

from vsmgw.analysis import add_growth_sections, wording
from vsmgw.analysis.plots import plots
from vsmgw.analysis.sections import describe
from vsmgw.cli.terminal import print_sheet
from vsmgw.reliability import FailureData, Question, analyse, fit_model
from vsmgw.report import Page
from vsmgw.report.wording import percent, percent_beside

GROWING = FailureData.from_times([3, 9, 20, 41, 77, 130, 260, 480], 900, unit="h")


def test_the_truth_stands_beside_the_fit_and_in_the_plots(tmp_path):
    result = analyse(GROWING)
    truth = {"lambda0": 0.25, "theta": 0.5}
    page = Page("Demo")
    drawn = []
    page.figure = lambda figure, caption: drawn.append(figure)
    add_growth_sections(page, result, truth)
    page.write(tmp_path / "page.html")
    text = re.sub(r"(<[^>]*>|\s)+", " ", (tmp_path / "page.html").read_text())
    theta = result.fits["musa_okumoto"].intervals["theta"]
    assert f"θ {theta.value:.6g} {theta.low:.4g} to {theta.high:.4g} 0.5 yes" in text
    labels = [line.get_label() for figure in drawn for line in figure.axes[0].lines]
    assert (labels.count("True process"), labels.count("True values")) == (3, 1)


def test_a_truth_outside_the_interval_is_shown_as_such():
    rows = wording.parameter_rows(fit_model(GROWING), {"lambda0": 0.25, "theta": 50})[1]
    assert [row[-1] for row in rows] == ["yes", "no"]


def test_no_failures_give_bounds_and_no_estimates(capsys):
    result = analyse(FailureData.from_times([], 1000, unit="h"), question=Question(mttr=1))
    print_sheet(describe(result))
    text = capsys.readouterr().out
    assert "MTTF of at least 334 h" in text
    assert "100 %" not in text
    assert "at most 0.002996" in text
    drawn = [plot.name for plot in plots(result)]
    assert drawn == ["cumulative", "intensity", "reliability", "availability"]


def test_a_share_never_reads_as_the_limit_that_it_misses():
    shown = [percent_beside(share, 0.98) for share in (0.97999, 0.9796, 0.9, 0.98)]
    assert shown == ["97.999 %", "97.96 %", "90.0 %", "98.0 %"]


def test_a_share_below_one_never_reads_as_all():
    shown = [percent(share) for share in (0.5, 0.999684, 1 - 3e-7, 1 - 1e-13)]
    assert shown == ["50.0 %", "99.968 %", "99.999970 %", "> 99.9999999 %"]
