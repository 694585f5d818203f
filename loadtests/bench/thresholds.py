"""Limits such as p99<100ms, which decide a benchmark's exit code."""

import operator
import re
from collections.abc import Collection
from typing import NamedTuple

from loadtests.bench.results import METRICS, Figure, Results, number
from vsmgw import durations
from vsmgw.errors import InputError

_FORM = re.compile(r"(?:(.+):)?\s*(\w+)\s*(<=|>=|<|>)\s*(\d+(?:\.\d+)?)\s*(\S*)")
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
# Each family gives the sizes of units that measure the same thing.
_UNIT_FAMILIES = (
    durations.SECONDS,
    {"b": 1.0, "kib": 2**10, "mib": 2**20, "gib": 2**30},
    {"/s": 1.0, "k": 1e3, "k/s": 1e3},
    {"×": 1.0, "x": 1.0},
)


class Threshold(NamedTuple):
    text: str
    case: str | None
    metric: str
    comparison: str
    limit: float


def _canonical(unit: str) -> str:
    return durations.unit_named(unit) or unit.lower()


def parse(text: str, metrics: Collection[str]) -> Threshold:
    """Its limit is converted to the metric's own unit."""
    match = _FORM.fullmatch(text.strip()[:200])
    if not match:
        raise InputError(f"{text!r} is not a threshold like 'p99<100ms' or '100x20:acks>20000'")
    case, metric, comparison, amount, typed_unit = match.groups()
    metric = metric.lower()
    if metric not in metrics:
        raise InputError(f"{text!r}: this experiment measures {', '.join(metrics)}")
    own_unit = _canonical(METRICS[metric].unit)
    unit = _canonical(typed_unit) or own_unit
    sizes = next((family for family in _UNIT_FAMILIES if own_unit in family), {own_unit: 1.0})
    if unit not in sizes:
        raise InputError(f"{text!r}: {metric} is measured in {METRICS[metric].unit or 'readings'}")
    return Threshold(text, case, metric, comparison, float(amount) * sizes[unit] / sizes[own_unit])


def _names(threshold: Threshold, case: str) -> bool:
    return threshold.case is None or threshold.case.lower() in case.lower()


def check_case(threshold: Threshold, cases: Collection[str]) -> None:
    """Raises InputError unless it applies to one of these cases of vsmgw."""
    if not any(_names(threshold, case) for case in cases):
        raise InputError(f"{threshold.text!r} matches none of the cases: {'; '.join(cases)}")


def _applies(threshold: Threshold, figure: Figure) -> bool:
    """A part of a case's name is enough, but a peer's case must be named in full."""
    if figure.metric != threshold.metric:
        return False
    if figure.reference:
        return figure.case == threshold.case
    return _names(threshold, figure.case)


def violations(threshold: Threshold, results: Results) -> list[str]:
    """Of the medians. A threshold that applies to nothing fails too, or a typo would pass."""
    figures = [figure for figure in results.figures if _applies(threshold, figure)]
    if not figures:
        return [f"{threshold.text} matches nothing that was measured"]
    holds = _COMPARISONS[threshold.comparison]
    return [
        f"{threshold.text} is missed: {each.case} has {number(each.median)} {each.unit}".strip()
        for each in figures
        if not holds(each.median, threshold.limit)
    ]
