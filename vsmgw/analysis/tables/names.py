"""What a column's name says about its content and its unit."""

import re
from functools import lru_cache
from typing import NamedTuple

from vsmgw.analysis.units import unit_named

_SPELLINGS = {
    "times": "t, ft, time, failure time, time of failure, cumulative time, cum time, elapsed,"
    " elapsed time, timestamp, time stamp, date, datetime, date time, failure date, failed at,"
    " occurred, occurred at, zeit, zeitpunkt, datum, ausfallzeitpunkt",
    "gaps": "if, gap, tbf, time between failure, between failure, interfailure, interarrival,"
    " interfailure time, interarrival time, time since last failure, interval length",
    "counts": "fc, failure, count, failure count, number of failure, no of failure, of failure,"
    " num failure, n failure, new failure, fault, defect, ausfälle, fehler, anzahl",
    "cumulative": "cfc, cumulative, cumulative failure, cumulative count, cum failure,"
    " cumulative failure count, cumulative number of failure, cumulative fault,"
    " cumulative defect, total failure, kumuliert",
    "repairs": "mttr, ttr, repair, repair time, time to repair, mean time to repair,"
    " recovery time, reparaturzeit",
    "downtime": "downtime, outage duration",
    "number": "fn, failure number, failure no",
    "recovered": "recovered, recovered at, restored, restored at, repaired, repaired at",
    # What the rest mean depends on the other columns. See `roles`.
    "from": "start, from, begin, start time, interval start, start date, started, started at,"
    " began, outage start, down at, down since, beginn, von",
    "to": "end, to, until, end time, interval end, end date, ended, ended at, outage end, up at,"
    " ende, bis",
    "period": "interval, period, month, year, sprint, quarter, monat, kw",
    "created": "created, created at, created on, opened, opened at, erstellt, fecha",
    "duration": "duration, dauer, ausfalldauer, durée, duur, duración",
    # A running total, or else each row's own amount.
    "usage": "test time, execution time, cpu time, operating time, operating, uptime, exposure",
    # Each row's own amount, or else a running total.
    "effort": "effort, test effort, testing effort, testing time, runtime, run time, usage,"
    " aufwand, testaufwand, teststunden, betriebsstunden, laufzeit",
    "hosts": "host, hostname, unit, unit id, device, device id, serial, serial number, serial no,"
    " machine, node, server, system, system id, asset, gateway, monitor, service, container,"
    " instance, gerät, seriennummer",
    "version": "version, release, firmware, firmware version, software version, build",
    "kind": "event, event type, status, state, action, type, issue type, kind, level, result,"
    " message, msg, up, ok, available, online, success, ereignis, zustand, typ, vorgangstyp",
    "incident": "id, incident, incident id, outage, outage id, alert, alert id, ticket",
}
# With a unit of time, as in `test_hours`, these name an effort.
_EFFORT_IN_A_UNIT = (
    "test, testing, tested, run, running, cpu, execution, person, staff, total, observed, service,"
    " device, unit, machine, host, gateway"
)
# These roles alone do not make a row the header.
_SIDE_ROLES = ("hosts", "version", "kind", "incident", "duration")
_CLOCK_FORM = re.compile(r"\b(?:(?P<h>hh?:mm)(?::ss)?|mm?:ss|min:sec)\b")
_LONGEST_NAME = 80


class Meaning(NamedTuple):
    """What a name says. Either part may be unknown."""

    role: str | None = None
    unit: str | None = None


def _key(words: list[str]) -> str:
    return "".join(word.removesuffix("s") for word in words)


_ROLE_OF = {
    _key(name.split()): role for role, names in _SPELLINGS.items() for name in names.split(",")
}
_EFFORTS = {_key(name.split()) for name in _EFFORT_IN_A_UNIT.split(",")}


def words_of(name: str) -> list[str]:
    without_camel_case = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    with_plain_unit = _CLOCK_FORM.sub(_first_field, without_camel_case.casefold())
    return re.findall(r"[^\W_]+", with_plain_unit)


def _first_field(form: re.Match[str]) -> str:
    return "h" if form["h"] else "min"


@lru_cache(maxsize=1024)
def recognise(name: str) -> Meaning:
    """The role and the unit in a name such as `t_h`, `MTTR [min]` or `Failures`."""
    if len(name) > _LONGEST_NAME or "%" in name:
        return Meaning()
    words = words_of(name)
    units = {unit for unit in map(unit_named, words) if unit}
    rest = [word for word in words if not unit_named(word) and word not in ("in", "utc")]
    if len(units) > 1 or "per" in words:
        return Meaning()
    unit = units.pop() if units else None
    if unit and not rest:
        return _bare_unit(words[0], unit)
    return Meaning(_role(rest, unit), unit)


def _bare_unit(word: str, unit: str) -> Meaning:
    # A lone `d` or `s` could be anything.
    if len(word) <= 2:
        return Meaning()
    # `week` numbers the rows, while `hours` may also be what each row adds.
    is_plural = word.endswith(("s", "en", "tage"))
    return Meaning("amount" if is_plural else "period", unit)


def _role(words: list[str], unit: str | None) -> str | None:
    role = _ROLE_OF.get(_key(words))
    if unit and _key(words) in _EFFORTS:
        return "effort"
    if unit and role in ("counts", "cumulative"):
        # `cumulative hours` is a time, and `failures/day` a rate.
        return "times" if words == ["cumulative"] else None
    if role == "hosts" and words[-1].endswith("s"):
        return None  # `units` says how many there are.
    if role is None and words[:1] in (["cumulative"], ["cum"]):
        return "times" if _role(words[1:], unit) in ("usage", "effort") else None
    return role


def known_names(cells: list[str], asked: frozenset[str] = frozenset()) -> int:
    """How many of the cells name a column of times or counts, or one that the caller asked for."""
    known = [cell for cell in cells if recognise(cell).role not in (None, *_SIDE_ROLES)]
    return len(known) + sum(1 for cell in cells if cell.casefold() in asked)
