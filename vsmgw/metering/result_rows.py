"""Chooses among profiles' results, and flattens them into a row for each value or register."""

from collections.abc import Iterator, Set
from typing import Any, NamedTuple

import msgspec

from vsmgw.metering.profiles import BILLING, TOTAL, UNASSIGNED
from vsmgw.metering.times import MAX_US, MIN_US, parse_time

COLUMNS = (
    "gateway",
    "meter",
    "profile",
    "taf",
    "revision",
    "from",
    "to",
    "time",
    "obis",
    "register",
    "name",
    "value",
    "unit",
    "status",
    "gap",
    "serial",
    "value_time",
    "price",
    "per",
    "cost",
    "currency",
    "cost_status",
)
_REGISTER_NAMES = {str(TOTAL): "total", str(UNASSIGNED): "unassigned"}

Json = dict[str, Any]
# By column. What it lacks, or has as None, is unknown or does not apply.
Row = dict[str, Any]


class _Part(msgspec.Struct):
    meter: str


class _Head(msgspec.Struct):
    """What a filter needs of a result. The rest is skipped, which is much quicker."""

    profile: str
    taf: int
    start: str = msgspec.field(name="from")
    end: str = msgspec.field(name="to")
    meters: list[_Part] = []


class ResultFilter(NamedTuple):
    """Which results are wanted. An empty set stands for any."""

    profiles: Set[str] = frozenset()
    tafs: Set[int] = frozenset()
    meters: Set[str] = frozenset()
    from_us: int = MIN_US
    to_us: int = MAX_US

    def wants(self, text: str) -> bool:
        """Its period must overlap the span. Raises ValueError if the text is no result."""
        if self == ResultFilter():
            return True
        head = msgspec.json.decode(text, type=_Head)
        if self.profiles and head.profile not in self.profiles:
            return False
        if self.tafs and head.taf not in self.tafs:
            return False
        if self.meters and self.meters.isdisjoint(part.meter for part in head.meters):
            return False
        return parse_time(head.start) < self.to_us and parse_time(head.end) > self.from_us

    def wants_time(self, taf: int, time: str) -> bool:
        """A counter ends its quarter-hour, and a sample begins its interval."""
        if taf == 1 or (self.from_us, self.to_us) == (MIN_US, MAX_US):
            return True
        time_us = parse_time(time)
        if taf in BILLING:
            return self.from_us < time_us <= self.to_us
        return self.from_us <= time_us < self.to_us


def rows_of(text: str, wanted: ResultFilter, *, late: bool) -> Iterator[Row]:
    """With `late`, what a meter's late counters give stands in for what its punctual ones give."""
    result = msgspec.json.decode(text)
    head = {key: result[key] for key in ("gateway", "profile", "taf", "revision", "from", "to")}
    for part in result["meters"]:
        if wanted.meters and part["meter"] not in wanted.meters:
            continue
        first = {**head, "meter": part["meter"]}
        is_late = late and "late" in part
        content = part["late"] if is_late else part
        for code, counter in content.get("counters", {}).items():
            for row in _register_rows(counter, is_late):
                yield {**first, "obis": code, **row}
        for row in _value_rows(content, result["taf"]):
            if wanted.wants_time(result["taf"], row["time"]):
                yield {**first, **row}


def _value_rows(content: Json, taf: int) -> Iterator[Row]:
    readings = content.get("readings", [])
    codes = list(dict.fromkeys(code for reading in readings for code in reading["values"]))
    gaps = content.get("gaps", [])
    for reading in readings:
        time = reading["time"]
        if not codes:
            yield {"time": time, "status": reading["status"]}
        for code in codes:
            item = reading["values"].get(code)
            if item is None and taf not in BILLING:
                continue
            row = {"time": time, "obis": code, "status": "missing"}
            if item is not None:
                row["value"] = item["value"]
                row["unit"] = item["unit"]
                row["status"] = _status(item["quality"]) if "quality" in item else reading["status"]
                row["serial"] = reading.get("serial")
                row["value_time"] = item.get("time")
            # TAF1 has only the period's last counter, which each of its breaks lies before.
            breaks = [
                gap for gap in gaps if gap["obis"] == code and (taf == 1 or gap["to"] == time)
            ]
            row["gap"] = _causes(breaks)
            yield row


def _status(quality: str) -> str:
    """Only a profile that interpolates gives qualities."""
    return "ok" if quality == "measured" else quality


def _causes(gaps: list[Json]) -> str:
    return " ".join(sorted({gap["cause"] for gap in gaps}))


def _register_status(counter: Json, register: str, is_late: bool) -> str:
    if "quality" in counter:
        return _status(counter["quality"][register])
    if counter["registers"][register] is None:
        return "missing"
    # An unassigned step's energy is in the total, and is lacking in the registers that it spans.
    lacking = (None,) if register in _REGISTER_NAMES else (None, UNASSIGNED)
    if any(gap["register"] in lacking for gap in counter["gaps"]):
        return "incomplete"
    return "late" if is_late else "ok"


def _register_rows(counter: Json, is_late: bool) -> Iterator[Row]:
    # The energy of the other gaps is in a register.
    unknown = [gap for gap in counter["gaps"] if gap["register"] is None]
    names = {**_REGISTER_NAMES, **counter.get("names", {})}
    cost = counter.get("cost")
    for register, value in counter["registers"].items():
        status = _register_status(counter, register, is_late)
        row = {
            "register": register,
            "name": names.get(register),
            "value": None if status == "missing" else value,
            "unit": counter["unit"],
            "status": status,
            "gap": _causes(unknown),
        }
        if cost is not None and status != "missing":
            row |= _cost_cells(cost, register)
        yield row
    if cost is not None and cost["standing_charge"] is not None:
        charge = {"cost": cost["standing_charge"], "currency": cost["currency"]}
        yield {"name": "standing charge", "status": "ok", **charge, "cost_status": "ok"}


def _cost_cells(cost: Json, register: str) -> Row:
    amount = cost["total"] if register == str(TOTAL) else cost["registers"].get(register)
    status = "ok" if cost["complete"] else "incomplete"
    return {
        "price": cost["prices"].get(register),
        "per": cost["per"],
        "cost": amount,
        "currency": cost["currency"],
        "cost_status": None if amount is None else status,
    }
