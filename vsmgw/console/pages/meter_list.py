"""The list of meters, with search, filters and order, as a page and as CSV."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

from vsmgw.console.paging import Paged
from vsmgw.console.parameters import Parameters, link
from vsmgw.console.rendering import Download, Page
from vsmgw.console.sources import Sources
from vsmgw.fleet.meters import MeterOverview, State, as_csv, count_by_state, select
from vsmgw.metering.media import Medium
from vsmgw.site.registry import MAX_METERS

_DIGITS = re.compile(r"[0-9]+")
WORST_FIRST = (
    State.UNKNOWN,
    State.REFUSED,
    State.FLAGGED,
    State.SILENT,
    State.NEVER_SEEN,
    State.OK,
    State.REVOKED,
)


@lru_cache(MAX_METERS)
def natural(text: str) -> str:
    """A key by which flat 2 comes before flat 10."""
    return _DIGITS.sub(lambda digits: digits[0].zfill(20), text.casefold())


_SORT_KEYS: dict[str, Callable[[MeterOverview], str | int]] = {
    "id": lambda meter: natural(meter.id),
    "label": lambda meter: natural(meter.label or ""),
    "gateway": lambda meter: natural(meter.gateway),
    "medium": lambda meter: meter.medium.value if meter.medium else "",
    "state": lambda meter: WORST_FIRST.index(meter.state),
    "heard": lambda meter: meter.last_heard_us or 0,
}


class Selection(NamedTuple):
    """Which meters are asked for, and in which order. Its fields are the query's parameters."""

    search: str
    state: str
    medium: str
    sort: str
    order: str

    def apply(self, meters: Sequence[MeterOverview]) -> list[MeterOverview]:
        states = [State(self.state)] if self.state else []
        media = [Medium(self.medium)] if self.medium else []
        chosen = select(meters, states=states, media=media, search=self.search)
        chosen.sort(key=_SORT_KEYS["id"])
        chosen.sort(key=_SORT_KEYS[self.sort], reverse=self.order == "descending")
        return chosen

    def sorted_link(self, column: str) -> str:
        """A second click turns the order round."""
        turns = column == self.sort and self.order == "ascending"
        order = "descending" if turns else "ascending"
        return link("/meters", self._replace(sort=column, order=order)._asdict())


def _selection(parameters: Parameters) -> Selection:
    return Selection(
        search=parameters.text("search"),
        state=parameters.choice("state", [state.value for state in State]),
        medium=parameters.choice("medium", [medium.value for medium in Medium]),
        sort=parameters.choice("sort", _SORT_KEYS, "id"),
        order=parameters.choice("order", ("ascending", "descending"), "ascending"),
    )


def page(sources: Sources, parameters: Parameters) -> Page:
    selection = _selection(parameters)
    number = parameters.page_number()
    meters, taken_us = sources.meters()
    kept = selection._asdict()
    values = {
        "taken_us": taken_us,
        "selection": selection,
        "paged": Paged(selection.apply(meters), number, "/meters", kept),
        "counts": count_by_state(meters),
        "unknown_reasons": {meter.reason for meter in meters if meter.state is State.UNKNOWN},
        "media": list(Medium),
        "csv_link": link("/meters.csv", kept),
        "comma_csv_link": link("/meters.csv", {**kept, "decimal": "comma"}),
    }
    return Page("meter_list.html", values)


def download(sources: Sources, parameters: Parameters) -> Download:
    selection = _selection(parameters)
    decimal = parameters.choice("decimal", ("point", "comma"), "point")
    meters = selection.apply(sources.meters().value)
    text = as_csv(meters, sources.registry, decimal_comma=decimal == "comma")
    # Without the mark, Excel garbles a label's umlauts.
    return Download("meters.csv", text.encode("utf-8-sig"))
