"""One meter: its state, curve, flags, conflicts, quarantine, swaps and certificate."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from vsmgw.console import curve, quantities, wording
from vsmgw.console.charts import Chart, Point, TimeAxis, ValueAxis
from vsmgw.console.curve import Curve
from vsmgw.console.days import PRESETS, Days, days_asked, up_to
from vsmgw.console.parameters import Parameters, link
from vsmgw.console.rendering import Page
from vsmgw.console.sources import Sources
from vsmgw.console.usage import usage_of
from vsmgw.errors import VsmgwError
from vsmgw.fleet.meters import MeterOverview
from vsmgw.metering import body, media, serials, series
from vsmgw.metering.load_tests import is_load_test
from vsmgw.metering.periods import DAY_US, SECOND_US, Period, local_date
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.times import MAX_US, MIN_US, now_us
from vsmgw.service.https import Refusal
from vsmgw.site.recovered import Recovered
from vsmgw.site.registry import service_name_of
from vsmgw.storage.inspection import (
    READINGS_OF_ONE_ROUND,
    Conflict,
    Flagged,
    Inspector,
    StoredReading,
)

FLAGS_SEARCHED = 100_000
_FLAGS_MARKED = 300
ROWS = 20


class Difference(NamedTuple):
    """One value in which a conflict's two readings differ. None where one lacks it."""

    time_us: int
    code: str
    stored: Value | None
    kept_aside: Value | None


def _differences(conflict: Conflict) -> list[Difference]:
    time_us = conflict.time_us
    stored = body.unpack(time_us, conflict.stored).values if conflict.stored else {}
    kept_aside = body.unpack(time_us, conflict.kept_aside).values
    return [
        Difference(time_us, code, stored.get(code), kept_aside.get(code))
        for code in stored | kept_aside
        if stored.get(code) != kept_aside.get(code)
    ]


def _readings_by_code(newest_first: Iterable[StoredReading]) -> dict[str, Reading]:
    """The latest reading that has each code."""
    found: dict[str, Reading] = {}
    for stored in newest_first:
        reading = body.unpack(*stored)
        for code in reading.values:
            found.setdefault(code, reading)
    in_order = quantities.in_order({code: each.values[code] for code, each in found.items()})
    return {code: found[code] for code in in_order}


class _MeterPage:
    """Gathers the parts of one meter's page."""

    def __init__(self, sources: Sources, meter: MeterOverview, parameters: Parameters) -> None:
        self._sources = sources
        self._zone = sources.zone
        self._meter = meter
        self._registered = sources.registry.meters[meter.id]
        self._gateway = sources.registry.gateways[meter.gateway]
        self._now_us = now_us()
        # An erasure may still be under way, or a restore may have brought data back.
        self._kept_from_us = self._gateway.erased_before_us or MIN_US
        self._retention_days = sources.site.config.concentrator.retention_days
        self._retained_from_us = MIN_US
        if self._retention_days is not None:
            self._retained_from_us = self._now_us - round(self._retention_days * DAY_US)
        self._today = local_date(self._now_us, self._zone)
        last_read = None
        if meter.last_reading and meter.last_reading.time_us > MIN_US + DAY_US:
            last_read = local_date(min(meter.last_reading.time_us, self._now_us), self._zone)
        self._days = days_asked(parameters, self._today, last_read)
        self._asked_code = parameters.text("obis")
        self._period = self._days.period(self._zone)
        self._kept = Period(max(self._period.start_us, self._kept_from_us), self._period.end_us)
        expected_from_us = max(self._kept.start_us, self._retained_from_us)
        self._expected = Period(expected_from_us, min(self._kept.end_us, self._now_us))

    def values(self) -> dict[str, Any]:
        """The store and the journal can fail apart, and neither failure hides the rest."""
        values: dict[str, Any] = {
            "meter": self._meter,
            "registered": self._registered,
            "gateway": self._gateway,
            "host": service_name_of(self._gateway.host),
            "days": self._days,
            "today": self._today,
            "presets": {name: up_to(self._today, length) for name, length in PRESETS.items()},
            "days_link": self._days_link,
            "name_of": quantities.name_of,
            "rows": ROWS,
            "now_us": self._now_us,
            "retention_days": self._retention_days,
        }
        for name, read in (("store", self._from_store), ("journal", self._from_journal)):
            values[f"{name}_problem"] = None
            try:
                with self._sources.inspector() as inspector:
                    values |= read(inspector)
            except (VsmgwError, OSError) as error:
                values[f"{name}_problem"] = str(error)
        return values

    def _days_link(self, days: Days) -> str:
        query = {"from": days.first, "to": days.last, "obis": self._asked_code}
        return link(f"/meters/{self._meter.id}", query) + "#curve"

    def _from_journal(self, inspector: Inspector) -> dict[str, Any]:
        entries = inspector.quarantine(service_name_of(self._gateway.host), self._meter.id)
        return {
            "quarantine": [each for each in entries if each.received_us >= self._kept_from_us],
            "recovered": Recovered(self._sources.site),
        }

    def _from_store(self, inspector: Inspector) -> dict[str, Any]:
        name = self._meter.id
        # A reading from a clock that ran ahead must not pass for the latest one for years.
        until_now = Period(self._kept_from_us, self._now_us + DAY_US)
        latest = _readings_by_code(inspector.newest(name, until_now, READINGS_OF_ONE_ROUND))
        in_period = _readings_by_code(inspector.newest(name, self._kept, READINGS_OF_ONE_ROUND))
        codes = list(in_period | latest)
        code = self._asked_code if self._asked_code in codes else next(iter(codes), None)
        flagged, flags_before_us = self._flagged(inspector)
        conflicts = inspector.conflicts(name, ROWS + 1)
        conflicts = [each for each in conflicts if each.time_us >= self._kept_from_us]
        values: dict[str, Any] = {
            "latest": latest,
            "codes": codes,
            "code": code,
            "flagged": flagged,
            "flags_before_us": flags_before_us,
            "is_search_cut": flagged.searched == FLAGS_SEARCHED,
            "flags": [body.unpack(*each) for each in flagged.readings[:ROWS]],
            "conflicts": [row for each in conflicts[:ROWS] for row in _differences(each)],
            "has_more_conflicts": len(conflicts) > ROWS,
        }
        if code is not None:
            found = self._curve(inspector, code)
            flagged_us = [each.time_us for each in flagged.readings if not self._is_mended(*each)]
            values["gaps"] = found.gaps
            values["chart"] = self._chart(found, code, [*found.flagged_us, *flagged_us])
            values |= self._usage(code)
        return values

    def _is_mended(self, time_us: int, data: bytes) -> bool:
        """Whether it was flagged for a serial that is expected today."""
        reading = body.unpack(time_us, data)
        meter = self._registered
        is_expected = serials.is_expected(meter.serial, meter.swaps, reading.serial, time_us)
        return is_expected and reading.status == serials.WRONG_SERIAL

    def _flagged(self, inspector: Inspector) -> tuple[Flagged, int | None]:
        """With the time that the search went back from, unless that is the newest reading's."""

        def search(before_us: int) -> Flagged:
            period = Period(self._kept_from_us, before_us)
            name = self._meter.id
            return inspector.flagged(name, period, search=FLAGS_SEARCHED, limit=_FLAGS_MARKED)

        # Of all times, since a wrong clock puts its flagged readings outside of any range.
        newest = search(MAX_US + 1)
        is_cut = newest.searched == FLAGS_SEARCHED
        misses_range = is_cut and (newest.oldest_us or 0) > self._period.start_us
        if misses_range and self._period.end_us < self._now_us:
            return search(self._period.end_us), self._period.end_us
        return newest, None

    def _usage(self, code: str) -> dict[str, Any]:
        values: dict[str, Any] = {"usage": None, "usage_problem": None}
        if series.is_counter(code) or media.is_sub_meter(code):
            try:
                usage = usage_of(self._sources, self._meter.id, code, self._days, self._expected)
            except VsmgwError as error:
                return {**values, "usage_problem": str(error)}
            if usage is not None:
                self._mark_events(usage.chart)
            values["usage"] = usage
        return values

    def _curve(self, inspector: Inspector, code: str) -> Curve:
        edges_us = [max(each, self._kept_from_us) for each in curve.slot_edges_us(self._period)]
        slots = inspector.slots(self._meter.id, code, edges_us)
        silent_after_us = int(self._sources.site.config.gateway.silent_after_s * SECOND_US)
        meter = self._registered
        return curve.curve_of(
            slots, code, self._expected, silent_after_us, meter.serial, meter.swaps
        )

    def _chart(self, found: Curve, code: str, flagged_us: Sequence[int]) -> Chart:
        lines = [
            [Point(time_us, wording.in_display_unit(value, found.unit)) for time_us, value in line]
            for line in found.lines
        ]
        chart = Chart(
            f"{quantities.name_of(code)} from {self._days.first} to {self._days.last}, "
            f"with {wording.count(len(found.gaps), 'gap')}",
            wording.display_unit(found.unit),
            TimeAxis(self._period, self._zone),
            ValueAxis(point.value for line in lines for point in line),
        )
        for line in lines:
            chart.add_line("curve", line)
        for gap in found.gaps:
            start, end = (wording.local_time(time_us, self._zone) for time_us in gap)
            chart.add_band("gap", f"No reading from {start} to {end}", gap)
        self._mark(chart, "flag", "Flagged", set(flagged_us))
        self._mark_events(chart)
        return chart

    def _mark_events(self, chart: Chart) -> None:
        gone = Period(self._period.start_us, max(self._kept_from_us, self._retained_from_us))
        if gone.start_us < gone.end_us:
            chart.add_band("erased", "Erased, or older than the concentrator keeps", gone)
        self._mark(chart, "swap", "Swapped", [swap.at_us for swap in self._registered.swaps])
        self._mark(chart, "tenant", "New tenant", self._gateway.tenant_changes_us)

    def _mark(self, chart: Chart, style: str, event: str, times_us: Iterable[int]) -> None:
        for time_us in times_us:
            if self._period.start_us <= time_us < self._period.end_us:
                title = f"{event} at {wording.local_time(time_us, self._zone)}"
                chart.add_mark(style, title, time_us)


def page(sources: Sources, parameters: Parameters) -> Page:
    name = parameters.text("meter")
    if name not in sources.registry.meters or is_load_test(name):
        raise Refusal(404, f"this site has no meter {name!r}")
    meters, taken_us = sources.meters()
    meter = next(each for each in meters if each.id == name)
    values = _MeterPage(sources, meter, parameters).values()
    siblings = [each for each in meters if each.gateway == meter.gateway and each is not meter]
    return Page("meter.html", {**values, "taken_us": taken_us, "siblings": siblings[:ROWS]})
