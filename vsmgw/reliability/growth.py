"""What the growth models say: trend, fits, checks, the choice of a model, and its answers."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace

from vsmgw.reliability import growth_warnings
from vsmgw.reliability.answers import Answers, Question, predict
from vsmgw.reliability.averaging import average_models, fallback_fit
from vsmgw.reliability.change_point import ChangePoint
from vsmgw.reliability.checks import Goodness, Prequential, goodness, prequential
from vsmgw.reliability.curve import Curve
from vsmgw.reliability.data import FailureData
from vsmgw.reliability.fitting import Fit, Method, fit_model
from vsmgw.reliability.holdout import Holdout, hold_out
from vsmgw.reliability.json_values import Json, finite, fit_json
from vsmgw.reliability.models import MODELS, model_named
from vsmgw.reliability.trend import Trend, laplace_test


@dataclass(frozen=True, eq=False, repr=False)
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
    # The model that leads the default answer, if it is among `predictions`.
    recommended: str
    why: str
    # From all models, unless one model or a given curve was asked for.
    answers: Answers
    warnings: tuple[str, ...]
    # A step in the failure rate. The default answer then rests on the time since.
    change_point: ChangePoint | None = None
    # None if the first half of the record is too short to predict from.
    holdout: Holdout | None = None
    # Why the default answer may be too optimistic, if the checks show that. It is also a warning.
    misfit: str | None = None
    # From all models, also if `answers` are not.
    default_answers: Answers | None = None

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.data.n} failures: trend {self.trend.verdict}, "
            f"{self.answers.fit.model.name}, MTTF now {self.answers.now.mttf.describe()}>"
        )

    def to_json(self) -> Json:
        """As plain dicts, lists and finite numbers."""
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
            "change_point": self.change_point.to_json() if self.change_point else None,
            "holdout": self.holdout.to_json() if self.holdout else None,
            "misfit": self.misfit,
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
    """Fit and check every model, and answer the question with all of them together.

    `model` names one model to answer with, or is a curve with given parameters.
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
    fallback = fallback_fit(data, method, confidence)

    trend = laplace_test(data, confidence)
    scores = {name: fit.aic if method == "mle" else fit.mse for name, fit in fits.items()}
    known = {name: score for name, score in scores.items() if score is not None}
    ranking = tuple(sorted(known, key=known.__getitem__))
    usable = {**fits, "musa_okumoto": fallback} if fallback else fits
    average = average_models(data, method, confidence, usable)
    asked_for = usable[model] if isinstance(model, str) else model
    answers = predict(asked_for or average, question, data)
    # The default mission depends on the model, and a comparison needs one for all.
    common = replace(question or Question(), mission=answers.mission)
    predictions = {name: predict(fit, common, data) for name, fit in usable.items() if fit.curve}
    holdout = hold_out(data, method, confidence)
    recommended = average.fit.model.name
    why = average.why
    if ranking and recommended not in predictions:
        # It leads on the time since a step, or on cells, and has no fit to the whole record.
        recommended = ranking[0]
        why = "it ranks first, though the predictions come from another"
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
        change_point=average.change_point,
        holdout=holdout,
        misfit=growth_warnings.misfit(average, holdout),
        default_answers=predict(average, question, data) if asked_for else answers,
    )
    return replace(result, warnings=tuple(_warnings(result)))


def _warnings(result: Growth) -> Iterator[str]:
    data = result.data
    answers = result.answers
    yield from growth_warnings.about_data(data, result.fallback)
    yield from growth_warnings.about_trend(data, result.trend, result.change_point, answers)
    if answers.fit.method == "given":
        return
    if answers.average:
        yield from growth_warnings.about_average(result.holdout, result.misfit)
    else:
        good = result.goodness.get(answers.fit.model.name)
        ahead = result.prequential.get(answers.fit.model.name)
        others = result.predictions.values()
        yield from growth_warnings.about_one_model(answers, good, ahead, others)
    yield from growth_warnings.about_reach(data, answers)
