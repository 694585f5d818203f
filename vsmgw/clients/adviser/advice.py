"""A household's base load and peaks, from power samples (TAF14) or quarter-hour counters (TAF7)."""

import sqlite3
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from typing import Annotated, Literal, NamedTuple

import msgspec

from vsmgw.metering.series import IMPORTED, POWER

MIGRATIONS = (
    "CREATE TABLE results (id TEXT, revision INTEGER, text TEXT, PRIMARY KEY (id, revision))",
)
# A low percentile, since the very lowest sample is often a glitch or the sun.
BASE_SHARE, PEAKS, _PEAKS_APART = 0.05, 3, timedelta(hours=1)
_QUARTER = timedelta(minutes=15)


class _Quantity(msgspec.Struct):
    value: Decimal


class _Reading(msgspec.Struct):
    time: Annotated[datetime, msgspec.Meta(tz=True)]
    values: dict[str, _Quantity]
    serial: str | None = None


class _Meter(msgspec.Struct):
    meter: str
    readings: list[_Reading] = []


class Result(msgspec.Struct):
    version: Literal[1]
    id: str
    revision: Annotated[int, msgspec.Meta(ge=1, le=2**53)]
    taf: int
    meters: list[_Meter]
    gateway: str | None = None
    pseudonym: str | None = None


class Advice(NamedTuple):
    household: str
    meter: str
    base_load_w: float
    peaks: list[tuple[datetime, float]]
    curve: list[tuple[datetime, float]]


def _curve(readings: list[tuple[int, _Reading]]) -> list[tuple[datetime, float]]:
    if samples := {r.time: float(r.values[POWER].value) for _, r in readings if POWER in r.values}:
        return sorted(samples.items())
    counters = {r.time: r for taf, r in readings if taf == 7 and IMPORTED in r.values}
    return [
        (one.time, 4 * float(other.values[IMPORTED].value - one.values[IMPORTED].value))
        for one, other in pairwise(counters[time] for time in sorted(counters))
        if other.time - one.time == _QUARTER and one.serial == other.serial
    ]


def advise(db: sqlite3.Connection) -> list[Advice]:
    """From the latest revision of each result."""
    by_meter: dict[tuple[str, str], list[tuple[int, _Reading]]] = {}
    for text, _ in db.execute("SELECT text, max(revision) FROM results GROUP BY id"):
        result = msgspec.json.decode(text, type=Result)
        for meter in result.meters:
            key = (result.gateway or result.pseudonym or "", meter.meter)
            by_meter.setdefault(key, []).extend((result.taf, each) for each in meter.readings)
    found = []
    for key, readings in sorted(by_meter.items()):
        curve, peaks = _curve(readings), list[tuple[datetime, float]]()
        drawn = sorted((each for each in curve if each[1] > 0), key=lambda each: each[1])
        for time, watts in reversed(drawn):
            if len(peaks) < PEAKS and all(abs(time - at) >= _PEAKS_APART for at, _ in peaks):
                peaks.append((time, watts))
        if drawn:
            found.append(Advice(*key, drawn[int(BASE_SHARE * len(drawn))][1], peaks, curve))
    return found
