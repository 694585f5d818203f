"""Decides what each column is for.

A name such as `FT` or `failures` gives its column a role at once. Others, such as `end` or `hours`,
mean different things in a table of single failures and in a table with counts. A column that the
caller chose wins over those found by name.
"""

import re
from collections import defaultdict
from collections.abc import Mapping

from vsmgw.analysis.tables.headings import Heading, find_heading, names_of
from vsmgw.analysis.tables.names import words_of
from vsmgw.analysis.tables.numbers import is_number
from vsmgw.analysis.units import unit_named
from vsmgw.errors import InputError

_OTHER_CLOCKS = ("times", "gaps", "number", "period", "amount", "created", "usage", "effort")
# The roles that a caller may assign, each with those that could contradict it.
_REPLACES = {
    "times": (*_OTHER_CLOCKS, "from"),
    "gaps": (*_OTHER_CLOCKS, "from", "to", "recovered"),
    "counts": ("counts", "cumulative"),
    "cumulative": ("counts", "cumulative"),
    "repairs": ("repairs", "downtime", "duration"),
    "exposure": ("usage", "effort", "amount", "gaps"),
    "hosts": ("hosts",),
}
_OPTION_FOR = {"usage": "exposure", "downtime": "repairs", "recovered": "repairs"}
# Of several columns for one of these, the first will do.
_FIRST_WILL_DO = ("hosts", "version", "duration", "incident", "unit names")
_AVAILABILITY = re.compile(r".*%|([01]|[5-9]\d|100)([.,]\d*)?")
# Names that leave no doubt that failures are meant to be counted against the column.
_SURELY_EXPOSURE = re.compile("test|effort|exposure|operating|aufwand|betrieb", re.IGNORECASE)

# The candidates for each role.
_Found = defaultdict[str, list[Heading]]


def assign_roles(headings: list[Heading], wanted: Mapping[str, str | int]) -> dict[str, Heading]:
    chosen = _chosen(headings, wanted)
    replaced = {role for given in wanted for role in _REPLACES[given]}
    found: _Found = defaultdict(list, {role: [heading] for role, heading in chosen.items()})
    for heading in headings:
        role = _role_by_name(heading)
        if role in (None, "kind", *replaced) or heading in chosen.values():
            continue
        if role not in chosen:
            found[str(role)].append(heading)
    if found["counts"] or found["cumulative"]:
        _settle_for_counts(found)
    else:
        _settle_for_failures(found, "times" in chosen)
    roles = {role: _the_one(role, candidates) for role, candidates in found.items() if candidates}
    _check_for_a_time(roles, headings)
    return roles


def _chosen(headings: list[Heading], wanted: Mapping[str, str | int]) -> dict[str, Heading]:
    for role in wanted:
        if role not in _REPLACES:
            raise InputError(f"a column cannot hold {role!r}: choose from {', '.join(_REPLACES)}")
    chosen = {role: find_heading(headings, name, f"--{role}") for role, name in wanted.items()}
    if len(set(chosen.values())) < len(chosen):
        raise InputError("one column is given for two purposes")
    if "repairs" in chosen and chosen["repairs"].holds_dates:
        chosen["recovered"] = chosen.pop("repairs")
    return chosen


def _role_by_name(heading: Heading) -> str | None:
    role = heading.meaning.role
    holds_units = heading.samples and all(map(unit_named, heading.samples))
    if holds_units and words_of(heading.name) == ["unit"]:
        return "unit names"
    if role in ("repairs", "downtime") and heading.holds_dates:
        return "recovered"
    return role


def _settle_for_failures(found: _Found, is_time_chosen: bool) -> None:
    """Each row is a failure, so a start and an end bound its outage."""
    if found["exposure"]:
        raise InputError("--exposure needs the failures in each row: name them with --counts")
    if not is_time_chosen:
        found["times"] = _failure_times(found)
    found["recovered"] = _outage_ends(found, is_time_chosen)
    _drop(found, "from", "to", "created", "usage", "period", "amount", "effort")


def _failure_times(found: _Found) -> list[Heading]:
    starts = found["from"]
    if times := found["times"]:
        has_finer_start = starts and starts[0].holds_dates and all(t.holds_days for t in times)
        return starts if has_finer_start else times
    # Beside gaps, only a running total of time can be checked against them.
    if found["usage"] or starts or found["gaps"]:
        return found["usage"] or starts
    return found["created"][:1] or [each for each in found["period"] if each.holds_dates]


def _outage_ends(found: _Found, is_time_chosen: bool) -> list[Heading]:
    recovered = found["recovered"]
    if not found["times"]:
        return recovered
    time = found["times"][0]
    if recovered:
        is_unlike = recovered[0].holds_dates and not time.holds_dates
        has_lengths = found["repairs"] or found["downtime"]
        return [] if is_unlike and has_lengths else recovered
    if found["from"] and time not in found["from"]:
        return []  # The end belongs to that start, and not to the time.
    if time.holds_dates:
        return [end for end in found["to"] if end.holds_dates or not end.samples][:1]
    if found["from"] or is_time_chosen:
        return [end for end in found["to"] if all(map(is_number, end.samples[:1]))][:1]
    return []


def _settle_for_counts(found: _Found) -> None:
    """Each row is an interval. The module `exposure` decides what is left in the role "usage"."""
    usage = found.pop("usage", [])
    clock = found["times"] or found["to"]
    if found["gaps"]:
        found["times"] = found["times"] or usage or found["to"]
    elif clock:
        found["times"] = clock
        found["usage"] = _exposure_beside(clock[0], usage or found["effort"])
    elif found["period"]:
        found["times"] = found["period"]
        usage = [each for each in usage if not _may_be_a_percentage(each)]
        found["usage"] = usage or found["effort"] or found["amount"]
    elif found["hosts"] or found["version"]:
        found["usage"] = usage or found["effort"] or found["amount"]
    elif usage or found["amount"]:
        found["times"] = usage or found["amount"]
    else:
        found["usage"] = found["effort"]
    if found["exposure"] or found["usage"]:
        found["times"] = found["times"] or found["from"]
    _drop(found, "to", "period", "amount", "effort", "created", "duration", "recovered", "incident")


def _exposure_beside(clock: Heading, candidates: list[Heading]) -> list[Heading]:
    """A column of times stays the clock. Dates give way only to a name such as `test hours`."""
    if not clock.holds_dates:
        return []
    return [each for each in candidates if _SURELY_EXPOSURE.search(each.name)]


def _drop(found: _Found, *roles: str) -> None:
    for role in roles:
        found.pop(role, None)


def _may_be_a_percentage(heading: Heading) -> bool:
    if heading.meaning.unit or words_of(heading.name) != ["uptime"]:
        return False
    return all(_AVAILABILITY.fullmatch(cell) for cell in heading.samples)


def _the_one(role: str, candidates: list[Heading]) -> Heading:
    if len(candidates) > 1 and role not in _FIRST_WILL_DO:
        both = " and ".join(repr(heading.name) for heading in candidates)
        option = _OPTION_FOR.get(role, role)
        hint = f"choose one with --{option}" if option in _REPLACES else "rename one"
        raise InputError(f"the columns {both} mean the same: {hint}")
    return candidates[0]


def _check_for_a_time(roles: dict[str, Heading], headings: list[Heading]) -> None:
    if roles.keys() & {"times", "gaps", "exposure", "usage"}:
        return
    # Counts need no time, unless a column of unknown meaning might hold it.
    has_counts = roles.keys() & {"counts", "cumulative"}
    if has_counts and len(roles) == len(headings):
        return
    if len(headings) == 1:
        raise InputError(
            "the one column could hold failure times or the gaps between them: "
            "give --times 1 or --gaps 1"
        )
    raise InputError(
        f"found no time among the columns ({names_of(headings)}): name it with --times, --gaps or "
        "--exposure, and any counts with --counts or --cumulative"
    )
