"""The whole analysis: trend, fits, checks, the choice of a model, and its answers."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from vsmgw.reliability.answers import Answers, Moment, Question, predict
from vsmgw.reliability.checks import Goodness, Prequential, goodness, prequential
from vsmgw.reliability.curve import Curve
from vsmgw.reliability.data import FailureData
from vsmgw.reliability.encoding import analysis_json
from vsmgw.reliability.fitting import Fit, Method, fit_model
from vsmgw.reliability.models import MODELS, model_named
from vsmgw.reliability.trend import Trend, laplace_test

# Below this, intervals that rest on large-sample theory are only a rough guide.
_FEW = 20
# Within so much AIC of each other, the data cannot tell two models apart.
_CLOSE_AIC = 2.0


@dataclass(frozen=True, eq=False)
class Analysis:
    data: FailureData
    method: Method
    confidence: float
    trend: Trend
    # Every model, Musa-Okumoto first.
    fits: dict[str, Fit]
    # Musa-Okumoto by least squares, where failures at t = 0 rule out maximum likelihood.
    fallback: Fit | None
    # These three hold only the models that have an estimate.
    goodness: dict[str, Goodness]
    prequential: dict[str, Prequential]
    predictions: dict[str, Answers]
    # Best first: by AIC, or by squared error for least squares.
    ranking: tuple[str, ...]
    recommended: str
    why: str
    # From the recommended model, unless another or a given curve was asked for.
    answers: Answers
    warnings: tuple[str, ...]

    def to_json(self) -> dict[str, Any]:
        """What `vsmgw fit --json` prints, as plain dicts, lists and finite numbers."""
        return analysis_json(self)


def analyse(
    data: FailureData,
    *,
    method: Method = "mle",
    confidence: float = 0.95,
    question: Question | None = None,
    model: str | Curve | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> Analysis:
    """Fit and check every model, recommend one, and answer the question with it.

    `model` names another model to answer with, or is a curve with given parameters.
    `progress` is called with each model's title before its turn.
    """
    if isinstance(model, str):
        model_named(model)
    fits, fitness, foresight = {}, {}, {}
    for name in MODELS:
        progress(MODELS[name].title)
        fit = fits[name] = fit_model(data, name, method, confidence)
        if fit.intervals and (good := goodness(fit, data)):
            fitness[name] = good
        if ahead := prequential(fit, data):
            foresight[name] = ahead
    fallback = None
    if method == "mle" and data.at_zero:
        squares = fit_model(data, "musa_okumoto", "lse", confidence)
        fallback = squares if squares.curve else None

    trend = laplace_test(data, confidence)
    scores = {name: fit.aic if method == "mle" else fit.mse for name, fit in fits.items()}
    known = {name: score for name, score in scores.items() if score is not None}
    ranking = tuple(sorted(known, key=known.__getitem__))
    recommended, why = _recommend(data, trend, fits, fallback, ranking)
    usable = {**fits, "musa_okumoto": fallback} if fallback else fits
    source = model if isinstance(model, Curve) else usable[model or recommended]
    answers = predict(source, question, data)
    # The default mission depends on the model, and a comparison needs one for all.
    same = replace(question or Question(), mission=answers.mission)
    predictions = {name: predict(fit, same, data) for name, fit in usable.items() if fit.curve}
    if model is None and trend.verdict == "worsening":
        rising = next((predictions[name] for name in ranking if name != "constant"), None)
        now = _doubted(answers.now, rising.now if rising else None)
        later = _doubted(answers.later, rising.later if rising else None)
        answers = replace(answers, now=now, later=later)
    result = Analysis(
        data,
        method,
        confidence,
        trend,
        fits,
        fallback,
        fitness,
        foresight,
        predictions,
        ranking,
        recommended,
        why,
        answers,
        (),
    )
    return replace(result, warnings=(*_data_warnings(result), *_model_warnings(result)))


def _doubted(average: Moment, rising: Moment | None) -> Moment:
    """The average rate so far must not certify a requirement that the rising rate may miss."""
    doubt = average.verdict == "met" and (rising is None or rising.verdict != "met")
    return replace(average, verdict="undecided") if doubt else average


def _recommend(
    data: FailureData,
    trend: Trend,
    fits: dict[str, Fit],
    fallback: Fit | None,
    ranking: tuple[str, ...],
) -> tuple[str, str]:
    if data.n == 0:
        return "constant", "without a failure, only a bound on the rate can be given"
    if trend.verdict != "growth":
        return "constant", "there is no evidence of growth"
    if fallback:
        return "musa_okumoto", "failures at t = 0 rule out the likelihood of several models"
    if set(ranking) <= {"constant"}:
        return "constant", "no growth model has an estimate"
    if fits["musa_okumoto"].method == "mle":
        return ranking[0], "it has the lowest AIC"
    if fits["musa_okumoto"].curve:
        return "musa_okumoto", "least squares gives no fair way to choose another"
    return ranking[0], "it has the lowest squared error"


def _data_warnings(result: Analysis) -> Iterable[str]:
    data = result.data
    if 0 < data.n < _FEW:
        yield (
            f"Only {data.n} failure{'s' * (data.n > 1)}: that says little. Go by the intervals, "
            "not the estimates, and take even those as rough."
        )
    if result.fallback:
        yield (
            f"{data.at_zero} of the failures {'lie' if data.at_zero > 1 else 'lies'} at t = 0, "
            "where Musa-Okumoto has no finite maximum-likelihood estimate. Its least-squares fit "
            "is shown instead, and is left out of the ranking."
        )
    if result.trend.verdict == "worsening":
        yield (
            "Failures are becoming more frequent. The constant rate is the average so far, and "
            "may understate the rate now. So a requirement counts as met only if the best of "
            "the other models meets it too."
        )


def _model_warnings(result: Analysis) -> Iterable[str]:
    answers, level = result.answers, 1 - result.confidence
    fit = answers.fit
    if fit.method == "given":
        return
    name, title = fit.model.name, fit.model.title
    if (good := result.goodness.get(name)) and good.p_value and good.p_value < level:
        yield (
            f"{title} does not describe these failures well (goodness of fit, "
            f"p = {good.p_value:.2g}). Its intervals assume that it does, so they are too narrow."
        )
    if (ahead := result.prequential.get(name)) and ahead.p_value < level:
        yield f"{title} predicted the second half of these failures poorly (see the u-plot)."
    if fit.model.axes and (answers.now.mttf.value or 0) > result.data.end:
        yield (
            "The MTTF now is longer than the whole time observed. No test of this length can show "
            f"that: it follows from the form of {title} alone."
        )
    later = answers.later.intensity
    if fit.aic is not None and later.low is not None and later.high is not None:
        rivals = [
            other.fit.model.title
            for other in result.predictions.values()
            if other.fit.method == "mle"
            and other.fit.aic is not None
            and other.fit.aic < fit.aic + _CLOSE_AIC
            and not later.low <= (other.later.intensity.value or 0) <= later.high
        ]
        if rivals:
            yield (
                "The later intensity depends on the choice of model. These fit about as well or "
                f"better, and put it outside the interval: {', '.join(rivals)}."
            )
    if (reach := answers.later.time / result.data.end) > 3:
        yield (
            f"The later time is {reach:,.0f} times the time observed. That prediction rests on "
            "the model's form, which the data cannot confirm so far out."
        )
