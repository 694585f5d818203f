"""What a column's name says about its content and its unit."""

import re
from typing import NamedTuple

from vsmgw.analysis.units import unit_named

# The roles that a caller may assign.
ROLES = ("times", "gaps", "counts", "cumulative", "repairs")

_SPELLINGS = {
    "times": "t, ft, time, failure time, time of failure, cumulative time, cum time, elapsed,"
    " elapsed time, test time, execution time, cpu time, operating time, operating, uptime,"
    " exposure, timestamp, time stamp, date, datetime, date time, failure date, failed at,"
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
    "from": "start, from, begin, start time, interval start",
    "to": "end, to, until, end time, interval end",
    "recovered": "recovered, recovered at, restored, restored at, repaired, repaired at",
    # These stand for the time only where no other column does.
    "period": "interval, period, month, year",
}


class ColumnMeaning(NamedTuple):
    role: str | None = None
    unit: str | None = None


def _key(words: list[str]) -> str:
    return "".join(word.removesuffix("s") for word in words)


_ROLE_OF = {
    _key(name.split()): role for role, names in _SPELLINGS.items() for name in names.split(",")
}


def recognise(name: str) -> ColumnMeaning:
    """The role and the unit in a name such as `t_h`, `MTTR [min]` or `Failures`."""
    if len(name) > 80:
        return ColumnMeaning()
    without_camel_case = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    words = re.findall(r"[^\W_]+", without_camel_case.casefold())
    units = [unit for unit in map(unit_named, words) if unit]
    rest = [word for word in words if not unit_named(word) and word not in ("in", "utc")]
    if len(units) > 1 or "per" in words:
        return ColumnMeaning()
    unit = units[0] if units else None
    if unit and not rest:
        # A lone `d` or `s` could be anything.
        return ColumnMeaning("period", unit) if len(words[0]) > 2 else ColumnMeaning()
    role = _ROLE_OF.get(_key(rest))
    if unit and role in ("counts", "cumulative"):
        # `cumulative hours` is a time, and `failures/day` a rate.
        role = "times" if rest == ["cumulative"] else None
    return ColumnMeaning(role, unit)
