"""The roll-out's progress: how many meters have given a reading, since when, and who has not."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import tzinfo
from decimal import Decimal
from typing import NamedTuple

from vsmgw.console.charts import Chart, Point, TimeAxis, ValueAxis
from vsmgw.console.pages.meter_list import natural
from vsmgw.console.paging import Paged
from vsmgw.console.parameters import Parameters
from vsmgw.console.rendering import Page
from vsmgw.console.sources import Sources
from vsmgw.fleet.meters import MeterOverview, State
from vsmgw.metering.media import Medium
from vsmgw.metering.periods import DAY_US, MINUTE_US, Period
from vsmgw.metering.times import now_us
from vsmgw.storage.inspection import OldestReading

_STEPS = 300
_SHORTEST_PLOT_US = 10 * MINUTE_US
# A reading may wait so long in a spool or a journal. An older one has a wrong clock.
_LONGEST_DELAY_US = 93 * DAY_US
_UNKNOWN_MEDIUM = "unknown"
# A meter is in one of these only if a reading of it has arrived.
_HEARD_STATES = (State.OK, State.SILENT, State.FLAGGED)


class Progress(NamedTuple):
    """Of the meters of one medium."""

    medium: str
    planned: int
    # When each of those that were heard first was, in order.
    heard_us: list[int]


def first_heard_us(meter: MeterOverview, oldest: OldestReading | None) -> int | None:
    """By its oldest reading. Its last one stands in if the concentrator has none."""
    if oldest is not None:
        is_credible = 0 <= oldest.stored_us - oldest.time_us <= _LONGEST_DELAY_US
        return oldest.time_us if is_credible else oldest.stored_us
    if meter.state in _HEARD_STATES or meter.last_reading:
        return meter.last_heard_us
    return None


def progress_by_medium(
    meters: Sequence[MeterOverview], heard_us: Mapping[str, int | None]
) -> list[Progress]:
    groups = defaultdict(list)
    for meter in meters:
        groups[meter.medium.value if meter.medium else _UNKNOWN_MEDIUM].append(heard_us[meter.id])
    return [
        Progress(name, len(groups[name]), sorted(filter(None, groups[name])))
        for name in (*(medium.value for medium in Medium), _UNKNOWN_MEDIUM)
        if name in groups
    ]


def _staircase(heard_us: Sequence[int], period: Period) -> list[Point]:
    points = [Point(period.start_us, Decimal(0))]
    for step in range(1, _STEPS + 1):
        time_us = period.start_us + (period.end_us - period.start_us) * step // _STEPS
        heard = Decimal(bisect_right(heard_us, time_us))
        if heard != points[-1].value:
            points += [Point(time_us, points[-1].value), Point(time_us, heard)]
    return [*points, Point(period.end_us, points[-1].value)]


def _chart(media: Sequence[Progress], zone: tzinfo) -> Chart | None:
    heard = [progress for progress in media if progress.heard_us]
    if not heard:
        return None
    end_us = max(now_us(), *(progress.heard_us[-1] for progress in heard))
    first_us = min(progress.heard_us[0] for progress in heard)
    # With a margin, so that the first rise shows.
    length_us = max((end_us - first_us) * 21 // 20, _SHORTEST_PLOT_US)
    period = Period(end_us - length_us, end_us)
    most = max(progress.planned for progress in media)
    chart = Chart(
        "Meters heard over time, for each medium. The table below has today's counts.",
        "meters",
        TimeAxis(period, zone),
        ValueAxis([Decimal(0), Decimal(most)], smallest_step=Decimal(1)),
    )
    for progress in heard:
        chart.add_line(f"medium {progress.medium}", _staircase(progress.heard_us, period))
    return chart


def page(sources: Sources, parameters: Parameters) -> Page:
    number = parameters.page_number()
    everyone, taken_us = sources.meters()
    meters = [meter for meter in everyone if meter.state is not State.REVOKED]
    oldest = sources.oldest_readings()
    heard_us = {meter.id: first_heard_us(meter, oldest.get(meter.id)) for meter in meters}
    missing = [meter for meter in meters if heard_us[meter.id] is None]
    missing.sort(key=lambda meter: (natural(meter.gateway), natural(meter.id)))
    media = progress_by_medium(meters, heard_us)
    gateways = {meter.gateway for meter in meters}
    values = {
        "taken_us": taken_us,
        "planned": len(meters),
        "heard": len(meters) - len(missing),
        "gateways": len(gateways),
        "whole_gateways": len(gateways - {meter.gateway for meter in missing}),
        "media": media,
        "chart": _chart(media, sources.zone),
        "paged": Paged(missing, number, "/rollout", {}),
    }
    return Page("rollout.html", values)
