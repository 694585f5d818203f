"""The latencies that the thesis's Table 2.5 asks for, and whether measured ones meet them.

The table gives maxima, which no measurement can prove. Here a limit is met if 99 % of the readings
keep it. A latency counts from when its reading was due, so a generator that runs late can make a
limit look missed, and never met. A limit is therefore missed only if it still is when every
reading is given the generator's longest delay in its round.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from loadtests.bench.results import Finding, number
from loadtests.load.latency import Latencies

_PERCENT_NEEDED = 99
# With fewer, the slowest hundredth is less than ten readings.
_FEWEST_READINGS = 1000
_WORST_FIRST = ("missed", "undecided", "met")


class Requirement(NamedTuple):
    """An application, and the longest latency that it allows."""

    application: str
    limit_ms: float


MONITORING = Requirement("Wide-area monitoring", 10)
METER_READING = Requirement("Meter reading", 100)
PRICING = Requirement("Real-time pricing", 200)


class Round(NamedTuple):
    """One round's latencies. A reading that was due and has none is late."""

    latencies: Latencies
    readings_due: int
    # The longest that the generator itself held a reading back.
    lateness_ms: float


def percent_within(limit_ms: float, rounds: Sequence[Round]) -> float:
    in_time = sum(each.latencies.count_within(limit_ms) for each in rounds)
    return 100 * in_time / sum(each.readings_due for each in rounds)


def judge(case: str, requirement: Requirement, span: str, rounds: Sequence[Round]) -> Finding:
    """Of all rounds' readings together. `span` is as in "to the ack"."""
    limit_ms = requirement.limit_ms
    name = f"{requirement.application} ({limit_ms:g} ms {span})"
    readings = sum(each.readings_due for each in rounds)
    if readings < _FEWEST_READINGS:
        reason = f"{readings:,} readings are too few: it takes {_FEWEST_READINGS:,}"
        return Finding(case, name, "undecided", reason)
    percent = percent_within(limit_ms, rounds)
    # Rounded down, so that a miss never reads as 99 %.
    reason = f"{math.floor(10 * percent) / 10:g} % of {readings:,} readings were in time"
    if percent >= _PERCENT_NEEDED:
        return Finding(case, name, "met", reason)
    excused = sum(each.latencies.count_within(limit_ms + each.lateness_ms) for each in rounds)
    if 100 * excused < _PERCENT_NEEDED * readings:
        return Finding(case, name, "missed", reason)
    lateness_ms = max(each.lateness_ms for each in rounds)
    reason += f", but the generator itself ran up to {number(lateness_ms)} ms late"
    return Finding(case, name, "undecided", reason)


def judge_worst(
    case: str, requirement: Requirement, span: str, loads: Mapping[str, Sequence[Round]]
) -> Finding:
    """A case meets a requirement if it does so under each load. `loads` are by their names."""
    findings = {name: judge(case, requirement, span, rounds) for name, rounds in loads.items()}

    def merit(name: str) -> tuple[int, float]:
        rank = _WORST_FIRST.index(findings[name].verdict)
        return rank, percent_within(requirement.limit_ms, loads[name])

    worst = min(loads, key=merit)
    finding = findings[worst]
    if len(loads) > 1:
        finding.reason = f"At worst ({worst}), {finding.reason}"
    return finding
