"""What a reader must know before trusting the models' answer, in plain words."""

import math
from collections.abc import Iterable, Iterator

from vsmgw.reliability.answers import Answers
from vsmgw.reliability.averaging import ModelAverage
from vsmgw.reliability.change_point import ChangePoint
from vsmgw.reliability.checks import Goodness, Prequential
from vsmgw.reliability.data import FailureData
from vsmgw.reliability.fitting import Fit
from vsmgw.reliability.holdout import Holdout
from vsmgw.reliability.trend import Trend

# Below this, intervals are only a rough guide.
_FEW = 20
# Within so much AIC of each other, the data cannot tell two models apart.
_CLOSE_AIC = 2.0
# A second half with so unlikely a count shows that the forecast was too optimistic.
_UNLIKELY_COUNT = 0.005
# No model describes a record whose scatter is this unlikely.
_UNLIKELY_SCATTER = 0.002
# With very many failures even a tiny error is unlikely. It matters from this share of the count.
_LARGE_SHARE = 0.2


def misfit(average: ModelAverage, holdout: Holdout | None) -> str | None:
    """Why the default answer may be too optimistic, if the checks show that."""
    if holdout and _missed_badly(holdout, average.change_point):
        return (
            f"The models predicted too few of the recent failures. {_comparison(holdout)} "
            "So they may be too optimistic now as well."
        )
    scatter = average.scatter
    if scatter.p_value < _UNLIKELY_SCATTER and scatter.excess > _LARGE_SHARE:
        return (
            "The failures come in bursts, and even the best model does not describe them. "
            "The intervals are widened for that, but the next burst cannot be foreseen."
        )
    return None


def _missed_badly(holdout: Holdout, change: ChangePoint | None) -> bool:
    # A step in the second half explains a miss, and the answer already follows that step.
    if change and change.time >= holdout.time:
        return False
    is_large = holdout.observed > (1 + _LARGE_SHARE) * (holdout.predicted.value or 0)
    return holdout.too_many and is_large and holdout.p_value < _UNLIKELY_COUNT


def about_data(data: FailureData, fallback: Fit | None) -> Iterator[str]:
    if 0 < data.n < _FEW:
        noun = "failure" if data.n == 1 else "failures"
        yield (
            f"Only {data.n} {noun}: that says little. Go by the intervals, "
            "not the estimates, and take even those as rough."
        )
    if fallback:
        yield (
            f"{data.at_zero} of the failures {'lie' if data.at_zero > 1 else 'lies'} at t = 0, "
            "where Musa-Okumoto has no finite maximum-likelihood estimate. Its least-squares fit "
            "is shown instead, and is left out of the ranking."
        )


def about_trend(
    data: FailureData, trend: Trend, change: ChangePoint | None, answers: Answers
) -> Iterator[str]:
    if change:
        moved = "rose" if change.rate_after > change.rate_before else "fell"
        used = f"The answers rest on the time since then (failures: {change.failures_after:,})."
        if not answers.average:
            used = "The model that was asked for knows nothing of that."
        yield (
            f"At {_time(change.time, data)} the failure rate {moved} in one step, from "
            f"{change.rate_before:.3g} to {change.rate_after:.3g} per {data.unit or 'time unit'}. "
            f"{used} Find out what changed."
        )
    elif trend.verdict == "worsening":
        yield (
            "Failures are becoming more frequent, so the average of the whole record may "
            "understate the rate now."
        )


def about_average(holdout: Holdout | None, misfit: str | None) -> Iterator[str]:
    if misfit:
        yield misfit
    if holdout and not holdout.held and _comparison(holdout) not in (misfit or ""):
        yield f"A trial forecast missed. {_comparison(holdout)}"


def about_one_model(
    answers: Answers, good: Goodness | None, ahead: Prequential | None, others: Iterable[Answers]
) -> Iterator[str]:
    significance = 1 - answers.fit.confidence
    model = answers.fit.model
    if good and good.p_value and good.p_value < significance:
        yield (
            f"{model.title} does not describe these failures well. Its intervals assume that it "
            "does, so they are too narrow."
        )
    if ahead and ahead.p_value < significance:
        yield (
            f"Replayed over the second half of the record, {model.title} predicted the next "
            "failures poorly."
        )
    if rivals := _rivals(answers, others):
        yield (
            "The later intensity depends on the choice of model. These fit about as well or "
            f"better, and put it outside the interval: {', '.join(rivals)}."
        )


def about_reach(data: FailureData, answers: Answers) -> Iterator[str]:
    model = answers.fit.model
    if model.axes and (answers.now.mttf.value or 0) > data.end:
        yield (
            "The MTTF now is longer than the whole time observed. No test of this length can show "
            f"that: it follows from the form of {model.title} alone."
        )
    reach = answers.later.time / data.end
    if reach > 3:
        yield (
            f"The later time is {reach:,.0f} times the time observed. That prediction rests on "
            "the model's form, which the data cannot confirm so far out."
        )


def _comparison(holdout: Holdout) -> str:
    low = holdout.predicted.low
    high = holdout.predicted.high
    expected = f"{low:,.0f} or more" if high == math.inf else f"{low:,.0f} to {high:,.0f}"
    return (
        f"From the first half of the record, the second should have had {expected} failures, "
        f"and it had {holdout.observed:,}."
    )


def _time(time: float, data: FailureData) -> str:
    digits = f"{time:,.0f}" if 1000 <= time < 1e12 else f"{time:.4g}"
    return f"{digits} {data.unit}".strip()


def _rivals(answers: Answers, others: Iterable[Answers]) -> list[str]:
    """The titles of the models that fit about as well, but predict another later intensity."""
    aic = answers.fit.aic
    later = answers.later.intensity
    if aic is None or later.low is None or later.high is None:
        return []
    rivals = []
    for other in others:
        if other.fit.method != "mle" or other.fit.aic is None:
            continue
        fits_as_well = other.fit.aic < aic + _CLOSE_AIC
        agrees = later.low <= (other.later.intensity.value or 0) <= later.high
        if fits_as_well and not agrees:
            rivals.append(other.fit.model.title)
    return rivals
