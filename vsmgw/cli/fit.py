"""`vsmgw fit`: a verdict and a forecast from a record of failures."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from vsmgw.cli.common import FOLDER, json_option, late_progress, print_json, say
from vsmgw.cli.fit_input import input_options, read_input
from vsmgw.cli.terminal import print_sheet
from vsmgw.durations import parse_duration
from vsmgw.errors import InputError

if TYPE_CHECKING:
    from vsmgw.reliability import Curve, Question

_EXAMPLE = Path(__file__).parent.parent / "examples" / "thesis.csv"
_TIMES = ("at", "horizon", "mission", "mttr")
_QUESTION = (*_TIMES, "requirement", "target_intensity", "target_mttf")


def _percent(_ctx: click.Context, _param: click.Parameter, text: str) -> float:
    try:
        value = float(text.removesuffix("%"))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a percentage") from None
    # A bare 0.98 is a share: nobody means 0.98 %.
    return value if value < 1 and "%" not in text else value / 100


def _parameters(_ctx: click.Context, _param: click.Parameter, text: str | None) -> dict[str, float]:
    try:
        pairs = [part.split("=") for part in text.split(",")] if text else []
        return {name.strip(): float(value) for name, value in pairs}
    except ValueError:
        raise click.BadParameter("write it as in lambda0=0.2,theta=0.58") from None


@click.command()
@click.argument("files", nargs=-1, metavar="FILE...", type=click.Path(path_type=Path))
@click.option("--example", is_flag=True, help="Use the table from Niedermeier's thesis as FILE.")
@input_options
@click.option(
    "--method",
    type=click.Choice(["mle", "lse"]),
    default="mle",
    help="Maximum likelihood (default) or least squares.",
)
@click.option(
    "--model",
    metavar="NAME",
    help="Answer with musa_okumoto, goel_okumoto, delayed_s, inflection_s, weibull, power_law "
    "or constant. Default: all together.",
)
@click.option(
    "--given", metavar="P=V,…", callback=_parameters, help="Answer from these parameters."
)
@click.option("--confidence", metavar="%", default="95", callback=_percent, help="Default: 95.")
@click.option("--at", metavar="T", help="A later time to predict for. Default: twice the end.")
@click.option("--horizon", metavar="T", help="Count the failures expected in the next T.")
@click.option("--mission", metavar="T", help="Give the chance of no failure for so long.")
@click.option("--mttr", metavar="T", help="Mean time to repair. Default: from the data.")
@click.option(
    "--requirement", metavar="%", default="98", callback=_percent, help="Availability. Default: 98."
)
@click.option("--target-intensity", metavar="RATE", type=float, help="Require this rate or less.")
@click.option("--target-mttf", metavar="T", help="The same target, as an MTTF.")
@click.option(
    "--failures-allowed", metavar="N", type=int, help="Without FILE: plan a test that may have N."
)
@click.option("--check", is_flag=True, help="Exit with 1 unless the verdict is met.")
@click.option("--report", type=click.Path(dir_okay=False, path_type=Path), help="Write HTML here.")
@click.option("--plots", type=FOLDER, help="Write the plots here, as SVG and PNG.")
@json_option
def command(
    files: tuple[Path, ...],
    example: bool,
    method: Any,
    model: str | None,
    given: dict[str, float],
    confidence: float,
    failures_allowed: int | None,
    check: bool,
    report: Path | None,
    plots: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Judge from failures whether a requirement is met, and predict with growth models.

    FILE is one CSV, TSV or xlsx table, or any number of vsmgw's failure logs and sites. A COLUMN is
    a name or a number from 1. A time T is in the data's unit, or has its own, as in 90min. The
    limits are 256 MiB a file, 2,000,000 failures and 20,000 intervals.

    \b
    Examples:
      vsmgw fit --example --report report.html
      vsmgw fit site --unit h --requirement 99.5 --check
      vsmgw fit tests.csv --end 91208 --mttr 120 --json
      vsmgw fit --given lambda0=0.2,theta=0.58 --mttr 1.833 --at 10000
      vsmgw fit --target-mttf 1000h --failures-allowed 2
    """
    from vsmgw import analysis
    from vsmgw.analysis.sections import describe
    from vsmgw.reliability import Curve, analyse

    if example and files:
        raise InputError("give either FILE or --example")
    files = (_EXAMPLE,) if example else files
    if report and report.resolve() in {path.resolve() for path in files}:
        raise InputError(f"--report would overwrite the input, {report}")
    if failures_allowed is not None and (files or given):
        raise InputError("--failures-allowed plans a new test, so it takes no FILE and no --given")
    curve = Curve.of(model or "musa_okumoto", **given) if given else None
    # What is left of `options` after the question goes to the reader.
    asked = {name: options.pop(name) for name in _QUESTION}
    if not files:
        if report or plots or options["end"]:
            raise InputError("give a FILE of failures, or try --example")
        unit = _unit_without_data(options["unit"], asked)
        question = _question(asked, unit)
        if curve:
            _gate(check, _answer_from_given(curve, question, unit, as_json))
        elif check:
            raise InputError("--check needs a FILE of failures")
        else:
            _plan_test(question, confidence, failures_allowed, unit, as_json)
        return

    progress = late_progress()
    data = read_input(files, options, progress)
    result = analyse(
        data,
        method=method,
        confidence=confidence,
        question=_question(asked, data.unit),
        model=curve or model,
        progress=lambda title: progress(f"Fitting {title}"),
    )
    if report:
        progress("Drawing the report")
        report.parent.mkdir(parents=True, exist_ok=True)
        analysis.write_report(result, report)
        say(f"Wrote {report}")
    if plots:
        progress("Drawing the plots")
        say(f"Wrote {len(analysis.save_plots(result, plots))} files to {plots}")
    if as_json:
        print_json(result.to_json())
    else:
        print_sheet(describe(result))
    _gate(check, result.verdict)


def _gate(check: bool, verdict: str) -> None:
    if check and verdict != "met":
        say(f"The verdict is {verdict}.")
        raise SystemExit(1)


def _answer_from_given(curve: "Curve", question: "Question", unit: str, as_json: bool) -> str:
    """Prints what the parameters predict, and returns the verdict at the later time."""
    from vsmgw.analysis.sections import describe_given
    from vsmgw.reliability import predict
    from vsmgw.reliability.verdict.requirement import Requirement

    answers = predict(curve, question)
    requirement = Requirement.of(question, answers, unit)
    rate = answers.later.intensity
    verdict = requirement.judge(rate)
    if as_json:
        reason = f"The parameters give {requirement.compare(rate)}."
        judgement = {"verdict": verdict, "reasons": [reason]}
        print_json({**judgement, "unit": unit or None, "predictions": answers.to_json()})
    else:
        print_sheet(describe_given(answers, unit))
    return verdict


def _plan_test(
    question: "Question", confidence: float, failures_allowed: int | None, unit: str, as_json: bool
) -> None:
    from vsmgw.analysis.sections import add_test_time
    from vsmgw.reliability.demonstration import demonstration_plans
    from vsmgw.report.sheet import Sheet

    target = question.target_intensity
    if target is None and question.mttr:
        target = (1 / question.requirement - 1) / question.mttr
    if target is None:
        raise InputError("give a FILE of failures, or try --example; --target-mttf plans a test")
    plans = demonstration_plans(target, confidence, failures_allowed)
    if as_json:
        asked = {"unit": unit or None, "confidence": confidence, "target_intensity": target}
        print_json({**asked, "test_time": plans})
    else:
        sheet = Sheet("How long to test")
        add_test_time(sheet, plans, target, confidence, unit)
        print_sheet(sheet)


def _unit_without_data(unit: str | None, asked: dict[str, Any]) -> str:
    """That of --unit, or else of --target-mttf."""
    from vsmgw.analysis.units import check_unit

    if unit is None and asked["target_mttf"] is not None:
        with suppress(InputError):
            unit = parse_duration(asked["target_mttf"]).unit
    return check_unit(unit) if unit else ""


def _question(asked: dict[str, Any], unit: str) -> "Question":
    from vsmgw.analysis.units import amount
    from vsmgw.reliability import Question

    target = asked["target_intensity"]
    if asked["target_mttf"] is not None:
        mttf = amount(asked["target_mttf"], unit, "--target-mttf")
        if target is not None or mttf <= 0:
            raise InputError("give one target above 0: --target-mttf or --target-intensity")
        target = 1 / mttf
    times = {
        name: amount(asked[name], unit, f"--{name}") for name in _TIMES if asked[name] is not None
    }
    return Question(**times, requirement=asked["requirement"], target_intensity=target)
