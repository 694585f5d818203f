"""How long to test: the up-time that shows a failure rate at a confidence."""

from scipy.special import gammaincinv

from vsmgw.errors import InputError
from vsmgw.reliability.json_values import Json

_USUAL_FAILURES = (0, 1, 2, 5)
_MOST_FAILURES = 1_000_000


def demonstration_time(
    target_intensity: float, confidence: float = 0.95, failures: int = 0
) -> float:
    """The up-time in which at most so many failures show a constant rate below the target.

    The confidence is one-sided. Without a failure, the time is −ln(1 − confidence) / target.
    """
    if not 1e-30 <= target_intensity <= 1e30:
        raise InputError(f"the target must be a positive rate, not {target_intensity:g}")
    if not 0.5 <= confidence < 1:
        raise InputError(
            f"the confidence level must lie from 50 to below 100 %, not {confidence:%}"
        )
    if not 0 <= failures <= _MOST_FAILURES or failures % 1:
        raise InputError(f"the failures allowed must be a whole number up to {_MOST_FAILURES:,}")
    return float(gammaincinv(failures + 1, confidence)) / target_intensity


def demonstration_plans(
    target_intensity: float | None, confidence: float, failures_allowed: int | None = None
) -> list[Json]:
    """The time for each of some numbers of failures. Empty without a target."""
    if target_intensity is None:
        return []
    allowed = _USUAL_FAILURES if failures_allowed is None else sorted({0, failures_allowed})
    return [
        {"failures": failures, "time": demonstration_time(target_intensity, confidence, failures)}
        for failures in allowed
    ]
