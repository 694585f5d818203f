"""Results as strict JSON, in which null stands for what is absent or infinite."""

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from vsmgw.reliability.fitting import Fit
from vsmgw.reliability.intervals import Estimate

if TYPE_CHECKING:
    from vsmgw.reliability.answers import Answers, Moment
    from vsmgw.reliability.judgement import Analysis

Json = dict[str, Any]


def analysis_json(result: "Analysis") -> Json:
    data = result.data
    models = {name: _model(result, fit) for name, fit in result.fits.items()}
    if result.fallback:
        answers = result.predictions["musa_okumoto"].to_json()
        models["musa_okumoto"]["least_squares"] = _fit(result.fallback) | {"predictions": answers}
    return {
        "source": data.source,
        "kind": "times" if data.counts is None else "counts",
        "unit": data.unit or None,
        "n": data.n,
        "end": data.end,
        "method": result.method,
        "confidence": result.confidence,
        "laplace": result.trend.laplace,
        "trend": {"verdict": result.trend.verdict, "p_value": result.trend.p_value},
        "models": models,
        "ranking": list(result.ranking),
        "recommended": result.recommended,
        "why": result.why,
        "predictions": result.answers.to_json(),
        "notes": list(data.notes),
        "warnings": list(result.warnings),
    }


def answers_json(answers: "Answers") -> Json:
    return {
        "model": answers.fit.model.name,
        "method": answers.fit.method,
        "params": answers.fit.params,
        "now": _moment(answers.now),
        "later": _moment(answers.later),
        "horizon": answers.horizon,
        "expected_failures": _estimate(answers.expected_failures),
        "mission": answers.mission,
        "mttr": _estimate(answers.mttr),
        "requirement": answers.requirement,
        "target_intensity": answers.target_intensity,
        "time_to_target": _estimate(answers.time_to_target),
    }


def _model(result: "Analysis", fit: Fit) -> Json:
    name = fit.model.name
    good, ahead = result.goodness.get(name), result.prequential.get(name)
    return _fit(fit) | {
        "goodness": asdict(good) if good else None,
        "prequential": ahead
        and {
            "loglik": _finite(ahead.loglik),
            "steps": len(ahead.u),
            "distance": _finite(ahead.distance),
            "p_value": _finite(ahead.p_value),
        },
        "predictions": result.predictions[name].to_json() if fit.curve else None,
    }


def _fit(fit: Fit) -> Json:
    # A parameter other than ψ cannot be 0, so an interval that runs down to 0 is open there.
    intervals = {
        name: [each.low if each.low or name == "psi" else None, _finite(each.high)]
        for name, each in fit.intervals.items()
    }
    return {
        "method": fit.method,
        "params": fit.params,
        "reason": fit.reason,
        "intervals": intervals or None,
        "interval_method": fit.family.method if fit.family else None,
        "loglik": fit.loglik,
        "aic": fit.aic,
        "bic": fit.bic,
        "mse": fit.mse,
    }


def _moment(moment: "Moment") -> Json:
    return {
        "time": moment.time,
        "intensity": _estimate(moment.intensity),
        "mttf": _estimate(moment.mttf),
        "reliability": _estimate(moment.reliability),
        "availability": _estimate(moment.availability),
        "verdict": moment.verdict,
    }


def _estimate(estimate: Estimate | None) -> Json | None:
    if estimate is None:
        return None
    interval = None if estimate.low is None else [_finite(estimate.low), _finite(estimate.high)]
    return {"value": _finite(estimate.value), "interval": interval}


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
