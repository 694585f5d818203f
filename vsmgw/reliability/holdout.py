"""Would the default method, given the first half of the time, have predicted the second?"""

from dataclasses import dataclass

import numpy as np

from vsmgw.reliability.averaging import average_models
from vsmgw.reliability.counts import chance_of_at_least, predict_count
from vsmgw.reliability.data import FailureData
from vsmgw.reliability.fitting import Method
from vsmgw.reliability.intervals import Estimate
from vsmgw.reliability.json_values import Json, estimate_json

# The first half needs so many failures.
_FEWEST = 5


@dataclass(frozen=True)
class Holdout:
    """The failures after `time`: as predicted from those before it, and as observed."""

    time: float
    predicted: Estimate
    observed: int
    # The predicted chance of so many failures or more.
    p_value: float

    @property
    def too_many(self) -> bool:
        """Whether more failures came than the prediction interval allows."""
        return self.observed > (self.predicted.high or 0)

    @property
    def held(self) -> bool:
        return self.observed >= (self.predicted.low or 0) and not self.too_many

    def to_json(self) -> Json:
        return {
            "time": self.time,
            "predicted": estimate_json(self.predicted),
            "observed": self.observed,
            "p_value": self.p_value,
            "held": self.held,
        }


def first_half(data: FailureData) -> FailureData | None:
    """The record up to half its time, or up to the nearest interval's end. None if too short."""
    middle = data.end / 2
    if data.counts is None:
        half = FailureData(data.times[data.times <= middle], None, middle)
    else:
        half = data.first(int(np.argmin(np.abs(data.times - middle))) + 1)
        if np.count_nonzero(half.times) < 2 or half.end == data.end:
            return None
    return half if half.n >= _FEWEST else None


def hold_out(data: FailureData, method: Method = "mle", confidence: float = 0.95) -> Holdout | None:
    half = first_half(data)
    if half is None:
        return None
    average = average_models(half, method, confidence)
    mean = average.estimate(lambda curve: curve.between(half.end, data.end))
    dispersion = average.scatter.dispersion
    observed = data.n - half.n
    p_value = chance_of_at_least(observed, mean, dispersion, confidence)
    return Holdout(half.end, predict_count(mean, dispersion, confidence), observed, p_value)
