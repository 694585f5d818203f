"""A household's base load and peaks, from power samples (TAF14) or quarter-hour counters (TAF7)."""

import sqlite3
from collections.abc import Iterable
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import msgspec

from vsmgw.metering.series import IMPORTED, POWER
from vsmgw.storage import packing
from vsmgw.storage.schema import Schema
from vsmgw.storage.sqlite.database import read_only

SCHEMA = Schema(
    "CREATE TABLE results (id TEXT, revision INTEGER, text TEXT, PRIMARY KEY (id, revision))"
)
# A low percentile, since the very lowest sample is often a glitch or the sun.
BASE_SHARE = 0.05
PEAKS = 3
_PEAKS_APART = timedelta(hours=1)
_QUARTER = timedelta(minutes=15)


class _Quantity(msgspec.Struct):
    value: Decimal


class _Reading(msgspec.Struct):
    time: Annotated[datetime, msgspec.Meta(tz=True)]
    values: dict[str, _Quantity]
    serial: str | None = None
    follows_gap: bool = False


class _Gap(msgspec.Struct):
    to: Annotated[datetime, msgspec.Meta(tz=True)]


class _Meter(msgspec.Struct):
    meter: str
    readings: list[_Reading] = []
    gaps: list[_Gap] = []


class Result(msgspec.Struct):
    version: Literal[1]
    id: str
    revision: Annotated[int, msgspec.Meta(ge=1, le=2**53)]
    taf: int
    meters: list[_Meter]
    gateway: str | None = None
    pseudonym: str | None = None


class Sample(NamedTuple):
    time: datetime
    power_w: float


class Advice(NamedTuple):
    """What the adviser has found out about one meter."""

    household: str
    meter: str
    base_load_w: float
    peaks: list[Sample]
    curve: list[Sample]


def _curve(readings: list[tuple[int, _Reading]]) -> list[Sample]:
    """From (TAF, reading): the power samples, or without any, each quarter-hour's mean power."""
    power_w = {
        reading.time: float(reading.values[POWER].value)
        for _, reading in readings
        if POWER in reading.values
    }
    if power_w:
        return [Sample(time, power_w[time]) for time in sorted(power_w)]
    counters = {
        reading.time: reading
        for taf, reading in readings
        if taf == 7 and IMPORTED in reading.values
    }
    curve = []
    for earlier, later in pairwise(counters[time] for time in sorted(counters)):
        is_same_count = earlier.serial == later.serial and not later.follows_gap
        if later.time - earlier.time == _QUARTER and is_same_count:
            energy_wh = later.values[IMPORTED].value - earlier.values[IMPORTED].value
            curve.append(Sample(earlier.time, 4 * float(energy_wh)))
    return curve


def _peaks(highest_first: Iterable[Sample]) -> list[Sample]:
    peaks: list[Sample] = []
    for sample in highest_first:
        if all(abs(sample.time - peak.time) >= _PEAKS_APART for peak in peaks):
            peaks.append(sample)
            if len(peaks) == PEAKS:
                break
    return peaks


def advise(store: Path) -> list[Advice]:
    """From the latest revision of each result in the adviser's file."""
    with read_only(store, SCHEMA) as db:
        return _advice_from(db) if db else []


def _advice_from(db: sqlite3.Connection) -> list[Advice]:
    by_meter: dict[tuple[str, str], list[tuple[int, _Reading]]] = {}
    for text, _ in db.execute("SELECT text, max(revision) FROM results GROUP BY id"):
        result = msgspec.json.decode(packing.unpack(text), type=Result)
        household = result.gateway or result.pseudonym or ""
        for part in result.meters:
            gap_ends = {gap.to for gap in part.gaps}
            for reading in part.readings:
                reading.follows_gap = reading.time in gap_ends
            readings = by_meter.setdefault((household, part.meter), [])
            readings.extend((result.taf, reading) for reading in part.readings)
    found = []
    for household, meter in sorted(by_meter):
        curve = _curve(by_meter[household, meter])
        drawn = [sample for sample in curve if sample.power_w > 0]
        if drawn:
            drawn.sort(key=lambda sample: sample.power_w)
            base_load_w = drawn[int(BASE_SHARE * len(drawn))].power_w
            found.append(Advice(household, meter, base_load_w, _peaks(reversed(drawn)), curve))
    return found
