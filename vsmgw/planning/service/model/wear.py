"""Failures at a measured Weibull age, as the constant rate that a timer leaves of them.

A chain would need thousands of stages for failures that come as regularly as a leak makes them.
Renewal theory needs none: if a run is restarted at age T, then F(T) failures come in a mean up-time
of the integral of 1 − F from 0 to T. The chain takes that ratio as the mode's rate, and adds a
planned restart every T. Where the rate rises with age, this errs on the safe side both for a timer
that runs on through failures and for one that each failure resets. It is exact as F(T) gets small.
"""

import math

from scipy.special import gammainc

# A chain leaves out a move without a rate, and another interval would need it.
_LEAST_PER_H = 1e-15
# Below this, no run fails, to the last digit. Above its inverse, all do.
_NEGLIGIBLE_LOG_HAZARD = -40.0


def failures_per_h(shape: float, scale_h: float, interval_h: float | None) -> float:
    """In an hour of up-time, with a restart at that age or with none."""
    mean_h = scale_h * math.gamma(1 + 1 / shape)
    if interval_h is None:
        return 1 / mean_h
    log_hazard = shape * math.log(interval_h / scale_h)
    if log_hazard < _NEGLIGIBLE_LOG_HAZARD:
        return _LEAST_PER_H
    hazard = math.exp(min(log_hazard, -_NEGLIGIBLE_LOG_HAZARD))
    up_time_h = mean_h * float(gammainc(1 / shape, hazard))
    return max(-math.expm1(-hazard) / up_time_h, _LEAST_PER_H)
