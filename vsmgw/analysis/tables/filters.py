"""Conditions on a column's value, as `--where` gives them."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vsmgw.analysis.tables.table import Column, Mask, tally
from vsmgw.errors import InputError
from vsmgw.report.wording import count

_CONDITION = re.compile(
    r"(?P<column>.+?)(?P<negation>!?)(?P<operator>[=~])(?P<value>.*)", re.DOTALL
)


class Condition(NamedTuple):
    """One `--where`."""

    column: str
    value: str
    # Whether a cell need only contain the value.
    is_partial: bool = False
    is_negated: bool = False

    @property
    def takes_any(self) -> bool:
        """As `reason~` does, which says that the column makes no difference."""
        return self.is_partial and not self.value

    def matches(self, column: Column) -> Mask:
        """A value that matches nothing is an error, lest a typo pass for a run without failures."""
        value = self.value.casefold()
        cells = map(str.casefold, column.cells)
        found = [value in cell if self.is_partial else value == cell for cell in cells]
        if not any(found):
            verb = "contains" if self.is_partial else "is"
            choice = f": it has {tally(column.cells)}" if column.cells else ""
            raise InputError(f"in no row {column.name} {verb} {self.value!r}{choice}")
        return np.array(found)


def parse_condition(text: str) -> Condition:
    match = _CONDITION.fullmatch(text)
    if not match:
        raise InputError(
            f"--where {text!r} must be COLUMN=VALUE, or have != for not, "
            "~ for contains or !~ for does not contain"
        )
    return Condition(
        match["column"].strip(),
        match["value"].strip(),
        is_partial=match["operator"] == "~",
        is_negated=bool(match["negation"]),
    )


@dataclass
class Filter:
    """The rows that pass all conditions on one column."""

    column: Column
    passes: Mask
    # Whether it names the values to use, and not only some to leave out.
    names_values: bool

    @classmethod
    def of(cls, column: Column, conditions: list[Condition]) -> "Filter":
        """A row passes with any of the wanted values, and none of the unwanted."""
        wanted = [each.matches(column) for each in conditions if not each.is_negated]
        unwanted = [each.matches(column) for each in conditions if each.is_negated]
        passes = np.any(wanted, axis=0) if wanted else np.ones(len(column.cells), dtype=bool)
        for matches in unwanted:
            passes = passes & ~matches
        return cls(column, np.asarray(passes), names_values=bool(wanted))

    def note(self) -> str:
        left_out = self.column.only(~self.passes).cells
        which = f": {tally(left_out)}" if left_out else ""
        return f"The filter on {self.column.name} left out {count(len(left_out), 'row')}{which}."


def passing(filters: list[Filter], length: int) -> Mask:
    passes = np.ones(length, dtype=bool)
    for each in filters:
        passes &= each.passes
    if filters and not passes.any():
        raise InputError("no row passes all the filters together")
    return passes
