"""Availability and outages, from the failure log."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from vsmgw.console.availability import ServiceRecord, SiteRecord, Totals, down_periods, totals
from vsmgw.console.charts import Box, TimeAxis
from vsmgw.console.paging import Paged
from vsmgw.console.parameters import Parameters
from vsmgw.console.rendering import Page
from vsmgw.console.sources import Sources
from vsmgw.metering.periods import DAY_US, Period
from vsmgw.metering.times import to_us

_SPANS = {"all": "Whole log", "30": "30 days", "7": "7 days", "1": "24 hours"}
_COMPONENTS = {"gateway": "Gateway hosts", "concentrator": "Concentrator"}
# Stretches that lie closer than this share of the strip are drawn as one.
_RESOLUTION = 1 / 2000


class Strip(NamedTuple):
    """One service over the period."""

    name: str
    totals: Totals
    boxes: list[Box]


def _period(record: SiteRecord, span: str, now_us: int) -> Period:
    """On the log's calendar. It takes in records that lie ahead of this machine's clock."""
    end_us = max(now_us - record.clock_offset_us, record.end_us)
    if span == "all":
        return Period(record.start_us, end_us)
    return Period(end_us - int(span) * DAY_US, end_us)


def _shifted(period: Period, by_us: int) -> Period:
    return Period(period.start_us + by_us, period.end_us + by_us)


def _joined(stretches: Iterable[Period], period: Period) -> list[Period]:
    near_us = (period.end_us - period.start_us) * _RESOLUTION
    joined: list[Period] = []
    for stretch in sorted(stretches):
        if stretch.end_us < period.start_us:
            continue
        if joined and stretch.start_us - joined[-1].end_us <= near_us:
            joined[-1] = Period(joined[-1].start_us, max(joined[-1].end_us, stretch.end_us))
        else:
            joined.append(stretch)
    return joined


def _strip(service: ServiceRecord, period: Period, axis: TimeAxis, offset_us: int) -> Strip:
    outages = down_periods(service.outages)
    boxes = [
        axis.band(style, style, _shifted(stretch, offset_us))
        for style, stretches in (("up", service.runs), ("down", outages))
        for stretch in _joined(stretches, period)
    ]
    return Strip(service.name, totals([service], period), boxes)


def _by_component(services: Sequence[ServiceRecord], period: Period) -> dict[str, Totals]:
    """Unlike services are not pooled."""
    found = {}
    for component, title in _COMPONENTS.items():
        if alike := [service for service in services if service.component == component]:
            found[title] = totals(alike, period)
    return found


def page(sources: Sources, parameters: Parameters) -> Page:
    span = parameters.choice("days", _SPANS, "all")
    number = parameters.page_number()
    record, taken_us = sources.record()
    values: dict[str, Any] = {"taken_us": taken_us, "record": record}
    if record is None:
        return Page("outages.html", values)
    period = _period(record, span, taken_us)
    offset_us = record.clock_offset_us
    axis = TimeAxis(_shifted(period, offset_us), sources.zone)
    services = sorted(record.services, key=lambda each: (each.component != "gateway", each.name))
    outages = [each for service in services for each in service.outages if each.touches(period)]
    outages.sort(key=lambda outage: outage.start_us, reverse=True)
    values |= {
        "spans": _SPANS,
        "span": span,
        "axis": axis,
        "components": _by_component(services, period),
        "strips": [_strip(service, period, axis, offset_us) for service in services],
        "paged": Paged(outages, number, "/outages", {"days": span}),
        "partly_seen": sum(1 for outage in outages if outage.is_partly_seen and outage.counts),
        "to_us": to_us,
    }
    return Page("outages.html", values)
