"""The order of releases, from their names and from the order in which a table lists them."""

import re
from itertools import pairwise
from typing import NamedTuple

_NUMBERS = r"\d{4}(?:-\d\d)+|\d+(?:\.\d+)+"
# A lone number needs a plainer name around it, or a commit's hash would pass for one.
_NAMES = (
    re.compile(rf"\D*(?P<numbers>{_NUMBERS})(?P<suffix>.*)"),
    re.compile(r"(?:[vr]|[a-z]+[ _-])?(?P<numbers>\d+)(?P<suffix>(?:[-+~ _]|rc).*|)"),
)
# A letter without a number, as in 1.1a, may as well mark a later patch.
_PRE_RELEASE = re.compile(
    r"[-.~ _]?(?P<stage>dev|snapshot|alpha|beta|preview|pre|rc|[ab](?=\d))"
    r"[-. _]?(?P<number>\d{0,18})(?:\+.*)?"
)
_STAGES = {"dev": 0, "snapshot": 0, "alpha": 1, "a": 1, "beta": 2, "b": 2}
_STAGES |= {"pre": 3, "preview": 3, "rc": 4}
_FINAL = 5


class _Place(NamedTuple):
    """Sorts as releases follow each other. Names that differ in an unknown suffix share one."""

    numbers: list[int]
    stage: int = _FINAL
    number: int = 0


def oldest_first(names: list[str]) -> list[str] | None:
    """None if the names do not settle the order, and contradict the one in which they are given."""
    place_of = {name: place for name in names if (place := _place(name))}
    places = list(place_of.values())
    rising = sorted(places)
    if places == rising:
        return names
    if len(places) < len(names):
        return None
    if places == rising[::-1]:
        return names[::-1]
    if any(earlier == later for earlier, later in pairwise(rising)):
        return None
    return sorted(names, key=place_of.__getitem__)


def _place(name: str) -> _Place | None:
    match = next(filter(None, (form.fullmatch(name.casefold()) for form in _NAMES)), None)
    if match is None:
        return None
    numbers = [int(digits) for digits in re.findall(r"\d{1,18}", match["numbers"])]
    # 2.0 is 2.0.0.
    while numbers and numbers[-1] == 0:
        numbers.pop()
    if early := _PRE_RELEASE.fullmatch(match["suffix"]):
        return _Place(numbers, _STAGES[early["stage"]], int(early["number"] or 0))
    return _Place(numbers)
