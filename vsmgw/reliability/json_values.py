"""Pieces of strict JSON, in which null stands for what is absent or infinite."""

import math
from typing import Any

from vsmgw.reliability.fitting import Fit
from vsmgw.reliability.intervals import Estimate

Json = dict[str, Any]


def finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def estimate_json(estimate: Estimate | None) -> Json | None:
    if estimate is None:
        return None
    interval = None if estimate.low is None else [finite(estimate.low), finite(estimate.high)]
    return {"value": finite(estimate.value), "interval": interval}


def fit_json(fit: Fit) -> Json:
    intervals = {}
    for name, estimate in fit.intervals.items():
        # Most parameters cannot be 0, so an interval that runs down to 0 is open there.
        is_open = not estimate.low and name not in fit.model.may_be_zero
        intervals[name] = [None if is_open else estimate.low, finite(estimate.high)]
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
