"""What the growth models say: trend, fits, checks, the choice of a model, and its answers."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, replace

from vsmgw.reliability.answers import Answers, Moment, Question, predict
from vsmgw.reliability.checks import Goodness, Prequential, goodness, prequential
from vsmgw.reliability.curve import Curve
from vsmgw.reliability.data import FailureData
from vsmgw.reliability.fitting import Fit, Method, fit_model
from vsmgw.reliability.json_values import Json, finite, fit_json
from vsmgw.reliability.models import MODELS, model_named
from vsmgw.reliability.trend import Trend, laplace_test

# Below this, intervals that rest on large-sample theory are only a rough guide.
_FEW = 20
# Within so much AIC of each other, the data cannot tell two models apart.
_CLOSE_AIC = 2.0


@dataclass(frozen=True, eq=False)
class Growth:
    """Everything that the growth models say about one set of failures."""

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

    def to_json(self) -> Json:
        """What `vsmgw fit --json` prints, as plain dicts, lists and finite numbers."""
        models = {name: self._model_json(name) for name in self.fits}
        if self.fallback:
            answers = self.predictions["musa_okumoto"].to_json()
            least_squares = fit_json(self.fallback) | {"predictions": answers}
            models["musa_okumoto"]["least_squares"] = least_squares
        return {
            "source": self.data.source,
            "kind": "times" if self.data.counts is None else "counts",
            "unit": self.data.unit or None,
            "n": self.data.n,
            "end": self.data.end,
            "method": self.method,
            "confidence": self.confidence,
            "laplace": self.trend.laplace,
            "trend": {"verdict": self.trend.verdict, "p_value": self.trend.p_value},
            "models": models,
            "ranking": list(self.ranking),
            "recommended": self.recommended,
            "why": self.why,
            "predictions": self.answers.to_json(),
            "notes": list(self.data.notes),
            "warnings": list(self.warnings),
        }

    def _model_json(self, name: str) -> Json:
        fit = self.fits[name]
        found = fit_json(fit) | {"goodness": None, "prequential": None, "predictions": None}
        if name in self.goodness:
            found["goodness"] = asdict(self.goodness[name])
        if name in self.prequential:
            ahead = self.prequential[name]
            found["prequential"] = {
                "loglik": finite(ahead.loglik),
                "steps": len(ahead.u),
                "distance": finite(ahead.distance),
                "p_value": finite(ahead.p_value),
            }
        if fit.curve:
            found["predictions"] = self.predictions[name].to_json()
        return found


def study_growth(
    data: FailureData,
    *,
    method: Method = "mle",
    confidence: float = 0.95,
    question: Question | None = None,
    model: str | Curve | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> Growth:
    """Fit and check every model, recommend one, and answer the question with it.

    `model` names another model to answer with, or is a curve with given parameters.
    `progress` is called with each model's title before its turn.
    """
    if isinstance(model, str):
        model_named(model)
    fits = {}
    goodness_by_model = {}
    prequential_by_model = {}
    for name in MODELS:
        progress(MODELS[name].title)
        fit = fit_model(data, name, method, confidence)
        fits[name] = fit
        good = goodness(fit, data) if fit.intervals else None
        if good:
            goodness_by_model[name] = good
        if ahead := prequential(fit, data):
            prequential_by_model[name] = ahead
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
    common = replace(question or Question(), mission=answers.mission)
    predictions = {name: predict(fit, common, data) for name, fit in usable.items() if fit.curve}
    if model is None and trend.verdict == "worsening":
        rising = next((predictions[name] for name in ranking if name != "constant"), None)
        now = _doubted(answers.now, rising.now if rising else None)
        later = _doubted(answers.later, rising.later if rising else None)
        answers = replace(answers, now=now, later=later)
    result = Growth(
        data=data,
        method=method,
        confidence=confidence,
        trend=trend,
        fits=fits,
        fallback=fallback,
        goodness=goodness_by_model,
        prequential=prequential_by_model,
        predictions=predictions,
        ranking=ranking,
        recommended=recommended,
        why=why,
        answers=answers,
        warnings=(),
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
    """The name of the model to answer with, and the reason for it."""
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


def _data_warnings(result: Growth) -> Iterable[str]:
    data = result.data
    if 0 < data.n < _FEW:
        noun = "failure" if data.n == 1 else "failures"
        yield (
            f"Only {data.n} {noun}: that says little. Go by the intervals, "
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


def _model_warnings(result: Growth) -> Iterable[str]:
    answers = result.answers
    significance = 1 - result.confidence
    fit = answers.fit
    if fit.method == "given":
        return
    title = fit.model.title
    good = result.goodness.get(fit.model.name)
    if good and good.p_value and good.p_value < significance:
        yield (
            f"{title} does not describe these failures well (goodness of fit, "
            f"p = {good.p_value:.2g}). Its intervals assume that it does, so they are too narrow."
        )
    ahead = result.prequential.get(fit.model.name)
    if ahead and ahead.p_value < significance:
        yield f"{title} predicted the second half of these failures poorly (see the u-plot)."
    if fit.model.axes and (answers.now.mttf.value or 0) > result.data.end:
        yield (
            "The MTTF now is longer than the whole time observed. No test of this length can show "
            f"that: it follows from the form of {title} alone."
        )
    if rivals := _rivals(result):
        yield (
            "The later intensity depends on the choice of model. These fit about as well or "
            f"better, and put it outside the interval: {', '.join(rivals)}."
        )
    reach = answers.later.time / result.data.end
    if reach > 3:
        yield (
            f"The later time is {reach:,.0f} times the time observed. That prediction rests on "
            "the model's form, which the data cannot confirm so far out."
        )


def _rivals(result: Growth) -> list[str]:
    """The titles of the models that fit about as well, but predict another later intensity."""
    aic = result.answers.fit.aic
    later = result.answers.later.intensity
    if aic is None or later.low is None or later.high is None:
        return []
    rivals = []
    for other in result.predictions.values():
        if other.fit.method != "mle" or other.fit.aic is None:
            continue
        fits_as_well = other.fit.aic < aic + _CLOSE_AIC
        agrees = later.low <= (other.later.intensity.value or 0) <= later.high
        if fits_as_well and not agrees:
            rivals.append(other.fit.model.title)
    return rivals
