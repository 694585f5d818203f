"""Limits such as p99<100ms, which decide a benchmark's exit code."""

import operator
import re
from collections.abc import Collection
from typing import NamedTuple

from loadtests.bench.results import METRICS, Results, number
from vsmgw.errors import InputError

_FORM = re.compile(r"(?:(.+):)?\s*(\w+)\s*(<=|>=|<|>)\s*(\d+(?:\.\d+)?)\s*(\S*)")
_TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_UNITS = (
    {"us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0},
    {"b": 1.0, "kib": 2**10, "mib": 2**20, "gib": 2**30},
    {"/s": 1.0, "k": 1e3, "k/s": 1e3},
    {"×": 1.0, "x": 1.0},
)


class Threshold(NamedTuple):
    text: str
    case: str | None
    metric: str
    test: str
    limit: float


def parse(text: str, metrics: Collection[str]) -> Threshold:
    if not (match := _FORM.fullmatch(text.strip()[:200])):
        raise InputError(f"{text!r} is not a threshold like 'p99<100ms' or '100x20:acks>20000'")
    case, metric, test, limit, unit = match.groups()
    if (metric := metric.lower()) not in metrics:
        raise InputError(f"{text!r}: this experiment measures {', '.join(metrics)}")
    own, unit = METRICS[metric].unit.lower(), unit.lower()
    family = next((each for each in _UNITS if own in each), {own: 1.0})
    if unit and unit not in family:
        raise InputError(f"{text!r}: {metric} is measured in {METRICS[metric].unit or 'readings'}")
    return Threshold(text, case, metric, test, float(limit) * family[unit or own] / family[own])


def violations(threshold: Threshold, results: Results) -> list[str]:
    """Of the medians. One that applies to nothing fails too, or a typo would pass."""
    figures = [
        each
        for each in results.figures
        if each.metric == threshold.metric
        and (each.case == threshold.case or not each.reference)
        and (threshold.case or "").lower() in each.case.lower()
    ]
    if not figures:
        return [f"{threshold.text} matches nothing that was measured"]
    return [
        f"{threshold.text} is missed: {each.case} has {number(each.median)} {each.unit}".strip()
        for each in figures
        if not _TESTS[threshold.test](each.median, threshold.limit)
    ]
