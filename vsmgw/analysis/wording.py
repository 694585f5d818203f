"""What the models say, in words and rows."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from vsmgw.reliability import Analysis, Answers, Estimate, Fit
from vsmgw.reliability.answers import Moment
from vsmgw.reliability.wording import ranged
from vsmgw.report.wording import level, number, percent, span

_SYMBOLS = {"lambda0": "λ0", "theta": "θ", "psi": "ψ", "beta": "β"}
METHODS = {"mle": "maximum likelihood", "lse": "least squares", "given": "given parameters"}


class Rows(NamedTuple):
    headers: list[str]
    body: list[list[str]]


def label(fit: Fit) -> str:
    if fit.method == "mle":
        return fit.model.title
    return f"{fit.model.title} ({METHODS[fit.method]})"


def musa_okumoto(result: Analysis) -> Fit:
    return result.fallback or result.fits["musa_okumoto"]


def time_label(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def rate_label(unit: str) -> str:
    return f"Failures per {unit or 'time unit'}"


def has_trend_test(result: Analysis) -> bool:
    return result.trend.laplace is not None and result.data.n >= 3


def trend_test(result: Analysis) -> str:
    test = result.trend
    chance = _chance(test.p_value)
    return (
        f"Laplace's test asks whether the failures lie earlier or later than a constant rate would "
        f"put them. Its factor is {test.laplace:.2f} (p: {chance}). Below −{test.threshold:.2f} "
        f"that is growth, and above {test.threshold:.2f} a decline."
    )


def choice(result: Analysis) -> str:
    answers = result.answers
    if answers.average or result.answering_release:
        why = answers.average.why if answers.average else result.why
        text = f"The estimates come from {label(answers.fit)}, because {why}."
        is_averaged = len(answers.weights) > 1
        return f"{text} The ranges allow for the other models too." if is_averaged else text
    return (
        f"The forecast comes from {label(answers.fit)} alone, and its ranges hold only if that "
        "model is right. The verdict goes by all models."
    )


def outlook(answers: Answers, unit: str) -> str:
    """At the later time."""
    moment = answers.later
    text = f"The MTTF at {span(moment.time, unit)} is {ranged(moment.mttf)} {unit or 'time units'}."
    if moment.availability is None:
        return f"{text} For availability, give a repair time with --mttr."
    outcome = "meets" if moment.verdict == "met" else "misses"
    return (
        f"{text} Availability is {ranged(moment.availability, percent)}, "
        f"which {outcome} the required {level(answers.requirement)}."
    )


def parameter_rows(fit: Fit, truth: Mapping[str, float] | None = None) -> Rows:
    headers = ["Parameter", "Estimate", f"{level(fit.confidence)} interval"]
    if truth:
        headers += ["True value", "Inside the interval"]
    rows = []
    for name in fit.model.parameters:
        each = fit.intervals.get(name, Estimate(None))
        interval = "–" if each.low is None else f"{number(each.low)} to {number(each.high)}"
        row = [_SYMBOLS.get(name, name), number(each.value, 6), interval]
        if truth:
            row += [number(truth[name], 6), _inside(each, truth[name])]
        rows.append(row)
    return Rows(headers, rows)


def _inside(estimate: Estimate, value: float) -> str:
    if estimate.low is None or estimate.high is None:
        return "–"
    return "yes" if estimate.low <= value <= estimate.high else "no"


def parameters(fit: Fit, intervals: bool = False) -> str:
    shown = {
        name: ranged(fit.intervals[name]) if intervals else number(value)
        for name, value in (fit.params or {}).items()
    }
    return ", ".join(f"{_SYMBOLS.get(name, name)} = {text}" for name, text in shown.items())


def model_rows(result: Analysis) -> Rows:
    by_likelihood = result.method == "mle"
    average = result.answers.average
    # After a step, the weights are not those of these fits to the whole record.
    weights = average.weights if average and not average.change_point else {}
    rows = []
    for name, fit in result.fits.items():
        good = result.goodness.get(name)
        ahead = result.prequential.get(name)
        scores = [_fixed(fit.aic), _fixed(fit.bic)] if by_likelihood else [number(fit.mse)]
        rows.append(
            [
                fit.model.title,
                str(result.ranking.index(name) + 1) if name in result.ranking else "–",
                f"{100 * weights[name]:.0f} %" if name in weights else "–",
                *scores,
                _chance(good.p_value if good else None),
                _chance(ahead.p_value if ahead else None),
                _fixed(ahead.loglik if ahead else None),
            ]
        )
    score_names = ["AIC", "BIC"] if by_likelihood else ["MSE"]
    return Rows(["Model", "Rank", "Weight", *score_names, "Fit p", "u-plot p", "Prequential"], rows)


def missing_fits(result: Analysis) -> list[str]:
    """Why models have no estimate, with each reason once."""
    titles: dict[str, list[str]] = {}
    for fit in result.fits.values():
        if fit.reason:
            titles.setdefault(fit.reason, []).append(fit.model.title)
    return [f"No estimate for {', '.join(names)}: {why}." for why, names in titles.items()]


def moment_rows(answers: Answers, unit: str, has_now: bool = True) -> Rows:
    moments = [answers.now, answers.later] if has_now else [answers.later]
    headers = [f"At {span(moment.time, unit)}" for moment in moments]
    if has_now:
        headers[0] = f"Now, at {span(answers.now.time, unit)}"

    def rate(value: float) -> str:
        return number(value, 6 if answers.fit.method == "given" else 4)

    def row(title: str, cell: Callable[[Moment], str]) -> list[str]:
        return [title, *map(cell, moments)]

    mission = span(answers.mission, unit)
    rows = [
        row(rate_label(unit), lambda moment: ranged(moment.intensity, rate)),
        row(time_label("MTTF", unit), lambda moment: ranged(moment.mttf)),
        row(f"Reliability over {mission}", lambda moment: ranged(moment.reliability, percent)),
    ]
    if answers.mttr:
        rows.append(row("Availability", lambda moment: ranged(moment.availability, percent)))
        rows.append(row("Verdict", lambda moment: moment.verdict or ""))
    return Rows(["", *headers], rows)


def further_answers(answers: Answers, unit: str, has_now: bool = True) -> list[str]:
    units = unit or "time units"
    lines = [
        f"Failures expected in the {'next' if has_now else 'first'} {span(answers.horizon, unit)}: "
        f"{ranged(answers.expected_failures)}."
    ]
    if run := answers.predicted_failures:
        lines[0] += f" A single run should have {number(run.low)} to {number(run.high)}."
    if answers.mttr:
        source = "given" if answers.mttr.low is None else "measured"
        lines.append(f"MTTR, as {source}: {ranged(answers.mttr)} {units}.")
    if wait := answers.time_to_target:
        if wait.value is None and wait.high:
            needed = "unknown, since the time observed is too short to show it"
        elif not wait.value and not wait.high:
            needed = "none, it is reached"
        elif wait.value == math.inf and wait.low in (None, math.inf):
            needed = "this model never reaches it"
        elif wait.value == math.inf:
            needed = "probably never reached"
            if wait.low:
                needed += f", and at best after {number(wait.low)} {units}"
        else:
            needed = f"{ranged(wait)} {units}"
        target = f"{number(answers.target_intensity)} failures per {unit or 'time unit'}"
        lines.append(f"Further test time to get down to {target}: {needed}.")
    return lines


def _fixed(value: float | None) -> str:
    return f"{value:.1f}" if value is not None and abs(value) < 1e9 else number(value)


def _chance(value: float | None) -> str:
    if value is None:
        return "–"
    return "< 0.001" if value < 0.001 else f"{value:.3f}"
