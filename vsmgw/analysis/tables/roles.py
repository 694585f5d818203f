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
    "gaps": (*_OTHER_CLOCKS, "from", "to", "recovered", "resolved"),
    "counts": ("counts", "cumulative"),
    "cumulative": ("counts", "cumulative"),
    "repairs": ("repairs", "downtime", "duration"),
    "exposure": ("usage", "effort", "amount", "gaps"),
    "hosts": ("hosts",),
}
# Of several columns for one of these, the first will do.
_FIRST_WILL_DO = ("hosts", "version", "duration", "incident", "unit names")
_AVAILABILITY = re.compile(r".*%|([01]|[5-9]\d|100)([.,]\d*)?")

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
    if role == "hosts" and heading.samples and all(map(unit_named, heading.samples)):
        return "unit names"  # A column `unit` that holds `min` or `h`.
    if role in ("repairs", "downtime") and heading.holds_dates:
        return "recovered"
    return role


def _settle_for_failures(found: _Found, is_time_chosen: bool) -> None:
    """Start and end bound an outage. An `interval` or `hours` could hold times or gaps."""
    if found["exposure"]:
        raise InputError("--exposure needs the failures in each row: name them with --counts")
    starts = found.pop("from", [])
    ends = found.pop("to", [])
    resolved = found.pop("resolved", [])
    created = found.pop("created", [])
    usage = found.pop("usage", [])
    days = [heading for heading in found.pop("period", []) if heading.holds_dates]
    has_only_days = not is_time_chosen and all(each.holds_days for each in found["times"])
    if not found["times"]:
        # Beside gaps, only a running total of time can be checked against them.
        found["times"] = usage or starts or ([] if found["gaps"] else created[:1] or days)
    elif has_only_days and starts and starts[0].holds_dates:
        found["times"] = starts
    for role in ("amount", "effort"):
        found.pop(role, None)
    if not found["times"]:
        return
    time = found["times"][0]
    if found["recovered"]:
        is_unlike = found["recovered"][0].holds_dates and not time.holds_dates
        if is_unlike and (found["repairs"] or found["downtime"]):
            del found["recovered"]
        return
    if starts and time not in starts:
        return  # The end belongs to that start, and not to the time.
    # A ticket is resolved long after the outage is over.
    if time.meaning.role != "created":
        ends = ends or resolved
    if time.holds_dates:
        ends = [end for end in ends if end.holds_dates or not end.samples]
    elif time in starts or is_time_chosen:
        ends = [end for end in ends if all(map(is_number, end.samples[:1]))]
    else:
        ends = []
    found["recovered"] = ends[:1]


def _settle_for_counts(found: _Found) -> None:
    """Start and end bound an interval. `exposure` decides what the role "usage" holds."""
    ends = found.pop("to", [])
    periods = found.pop("period", [])
    amounts = found.pop("amount", [])
    usage = found.pop("usage", [])
    effort = found.pop("effort", [])
    for role in ("created", "resolved", "duration", "recovered", "incident"):
        found.pop(role, None)
    if found["gaps"]:
        found["times"] = found["times"] or usage or ends
        return
    found["times"] = found["times"] or ends or periods
    if found["times"]:
        has_own_clock = found["times"] != periods and not found["times"][0].holds_dates
        usage = [each for each in usage if not _may_be_a_percentage(each)]
        found["usage"] = usage or effort or ([] if has_own_clock else amounts)
    elif found["hosts"] or found["version"]:
        found["usage"] = usage or effort or amounts
    elif usage or amounts:
        found["times"] = usage or amounts
    else:
        found["usage"] = effort
    if found["exposure"] or found["usage"]:
        found["times"] = found["times"] or found["from"]


def _may_be_a_percentage(heading: Heading) -> bool:
    if heading.meaning.unit or words_of(heading.name) != ["uptime"]:
        return False
    return all(_AVAILABILITY.fullmatch(cell) for cell in heading.samples)


def _the_one(role: str, candidates: list[Heading]) -> Heading:
    if len(candidates) > 1 and role not in _FIRST_WILL_DO:
        both = " and ".join(repr(heading.name) for heading in candidates)
        option = {"usage": "exposure", "downtime": "repairs", "recovered": "repairs"}.get(
            role, role
        )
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
