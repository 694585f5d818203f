"""A load's stages, as in ramp:30s:100-2000, hold:60s:2000 and spike:5s:10000."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from vsmgw.durations import parse_duration
from vsmgw.errors import InputError

MAX_STAGES = 50
# Even a single meter's readings then differ in their microseconds.
MAX_RATE = 500_000
_SHORTEST_S = 0.1
_LONGEST_S = 86_400
_RATE = r"(\d{1,9}(?:\.\d{1,6})?)"
_FORM = re.compile(rf"(ramp|hold|spike):([^:]{{1,20}}):(?:{_RATE}-)?{_RATE}")


class Stage(NamedTuple):
    """A stretch in which the rate, in readings a second from all meters, changes evenly or not."""

    kind: str
    seconds: float
    from_rate: float
    to_rate: float

    @property
    def readings(self) -> float:
        return self.seconds * (self.from_rate + self.to_rate) / 2

    def __str__(self) -> str:
        rates = _rate_text(self.to_rate)
        if self.kind == "ramp":
            rates = f"{_rate_text(self.from_rate)} to {rates}"
        return f"{self.kind} {self.seconds:g} s, {rates}/s"


def _rate_text(rate: float) -> str:
    return f"{rate:,.0f}" if rate >= 100 else f"{rate:.3g}"


def _seconds(text: str, duration: str) -> float:
    with suppress(InputError):
        seconds = parse_duration(duration).seconds()
        if _SHORTEST_S <= seconds <= _LONGEST_S:
            return seconds
    raise InputError(f"--stage {text!r}: give a duration from 100ms to 24h")


def _parse(text: str, rate_before: float) -> Stage:
    match = _FORM.fullmatch(text.strip().lower())
    if match is None:
        raise InputError(
            f"--stage {text!r:.60} is not like ramp:30s:100-2000, hold:60s:2000 or spike:5s:10000"
        )
    kind, duration, first, last = match.groups()
    to_rate = float(last)
    if kind == "ramp":
        from_rate = rate_before if first is None else float(first)
    elif first is None:
        from_rate = to_rate
    else:
        raise InputError(f"--stage {text!r}: only a ramp has two rates")
    if max(from_rate, to_rate) > MAX_RATE:
        raise InputError(f"--stage {text!r}: the highest rate is {MAX_RATE:,} a second")
    return Stage(kind, _seconds(text, duration), from_rate, to_rate)


def parse_stages(texts: Sequence[str]) -> list[Stage]:
    """A ramp with one rate starts where the stage before it ended, or else at 0."""
    if len(texts) > MAX_STAGES:
        raise InputError(f"give at most {MAX_STAGES} stages")
    stages: list[Stage] = []
    for text in texts:
        stages.append(_parse(text, stages[-1].to_rate if stages else 0))
    if sum(stage.readings for stage in stages) < 1:
        raise InputError("these stages send no reading: raise a rate")
    return stages


def steady_stage(rate: float, seconds: float) -> Stage:
    """The one stage of a load that is given by its meters' interval."""
    if rate > MAX_RATE:
        raise InputError(f"the highest rate is {MAX_RATE:,} a second: raise --interval")
    if not _SHORTEST_S <= seconds <= _LONGEST_S:
        raise InputError("give a --duration from 100ms to 24h")
    return Stage("hold", seconds, rate, rate)
