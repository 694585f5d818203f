"""A table's columns as they look from the top: their names, and their first cells."""

import re
from dataclasses import dataclass, replace

from vsmgw.analysis.tables import dates
from vsmgw.analysis.tables.layout import Layout
from vsmgw.analysis.tables.names import Meaning, recognise, words_of
from vsmgw.analysis.tables.table import is_missing
from vsmgw.analysis.units import unit_named
from vsmgw.errors import InputError
from vsmgw.report.wording import listed

_DATE_WORDS = {"date", "day", "datum", "tag", "fecha"}
_TIME_WORDS = {"time", "of", "day", "utc", "h", "zeit", "uhrzeit", "heure", "tijd", "hora"}


@dataclass(frozen=True, eq=False)
class Heading:
    """One column, or a date and a time of day that belong together."""

    names: tuple[str, ...]
    places: tuple[int, ...]
    meaning: Meaning
    # The first cells that are not empty.
    samples: list[str]

    @property
    def name(self) -> str:
        """Fit for a message of one line."""
        text = " + ".join(name[:40] for name in self.names if name)
        printable = "".join(letter if letter.isprintable() else " " for letter in text)
        return printable or f"column {self.places[0] + 1}"

    @property
    def holds_dates(self) -> bool:
        return dates.holds_dates(self.samples)

    @property
    def holds_days(self) -> bool:
        """Dates without a time of day."""
        return self.holds_dates and not any(":" in dates.without_midnight(s) for s in self.samples)

    @property
    def holds_times_of_day(self) -> bool:
        return bool(self.samples) and all(map(dates.is_time_of_day, self.samples[:3]))


def headings_of(layout: Layout) -> list[Heading]:
    headings = []
    for place in range(layout.width):
        name = layout.names[place] if layout.names else ""
        meaning = recognise(name)
        unit_words = words_of(layout.units[place]) if place < len(layout.units) else []
        if unit := next(filter(None, map(unit_named, unit_words)), None):
            role = recognise(f"{name} {unit}").role or meaning.role
            meaning = Meaning(role, unit)
        cells = [cells[place] for _, cells in layout.head if place < len(cells)]
        samples = [cell for cell in cells if not is_missing(cell) and cell != name]
        headings.append(Heading((name,), (place,), meaning, samples))
    return headings


def join_dates_and_times(headings: list[Heading]) -> list[Heading]:
    """Makes one heading of `Date` and `Time`, and of `End date` and `End time`.

    One `Date` also serves a `Start` and an `End` that hold only times of day.
    """
    days = [heading for heading in headings if heading.holds_days]
    clocks = [heading for heading in headings if heading.holds_times_of_day]
    has_counts = any(heading.meaning.role in ("counts", "cumulative") for heading in headings)
    joined: dict[Heading, Heading] = {}
    used_days = set()
    for clock in clocks:
        subject = _subject(clock, _TIME_WORDS)
        matching = [day for day in days if _subject(day, _DATE_WORDS) == subject]
        role = clock.meaning.role
        if matching:
            role = matching[0].meaning.role if subject else "times"
        elif len(days) == 1 and role in ("from", "to", "recovered") and not has_counts:
            matching = days
        else:
            continue
        day = matching[0]
        used_days.add(day)
        names = day.names + clock.names
        places = day.places + clock.places
        samples = [f"{dates.without_midnight(day.samples[0])} {clock.samples[0]}"]
        joined[clock] = replace(
            day, names=names, places=places, samples=samples, meaning=Meaning(role)
        )
    return [joined.get(heading, heading) for heading in headings if heading not in used_days]


def _subject(heading: Heading, generic: set[str]) -> list[str]:
    return [word for word in words_of(heading.names[0]) if word not in generic]


def find_heading(headings: list[Heading], column: str | int, option: str) -> Heading:
    """The one with this name, or else with this number from 1."""
    text = re.sub(r"\s+", " ", str(column).strip().casefold())
    named = [
        heading
        for heading in headings
        if text in (" ".join(name.casefold().split()) for name in heading.names)
    ]
    # One date may have been joined with two times of day.
    if len({heading.places[0] for heading in named}) > 1:
        raise InputError(f"several columns are called {column!r}: give its number to {option}")
    numbered = [each for each in headings if text in (str(place + 1) for place in each.places)]
    if found := named or numbered:
        return found[0]
    raise InputError(f"{option}: there is no column {column!r}, only {names_of(headings)}")


def names_of(headings: list[Heading]) -> str:
    return listed([heading.name for heading in headings], 12)
