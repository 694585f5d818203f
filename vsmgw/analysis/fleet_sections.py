"""The parts of a report that need hosts: releases, breakdowns and the rate by age."""

from collections.abc import Callable, Mapping

import numpy as np

from vsmgw.analysis import wording
from vsmgw.reliability import Analysis
from vsmgw.reliability.observed import Observed
from vsmgw.reliability.wording import ranged
from vsmgw.report.sheet import Sheet
from vsmgw.report.wording import count, number, percent, rounded, span

_MOST_HOSTS = 20

ShowPlot = Callable[[str], None]


def add_fleet_sections(sheet: Sheet, result: Analysis, show: ShowPlot) -> None:
    if len(result.versions) > 1:
        _releases(sheet, result)
        show("releases")
    if len(result.hosts) > 1:
        sheet.heading("Hosts")
        worst = dict(list(result.hosts.items())[:_MOST_HOSTS])
        _breakdown(sheet, result, "Host", worst)
        if rest := len(result.hosts) - len(worst):
            sheet.text(f"The JSON has the other {count(rest, 'host')}, with no more failures each.")
        show("mcf")
    if len(result.kinds) > 1:
        sheet.heading("Kinds of failure")
        _breakdown(sheet, result, "Kind", result.kinds)
    if result.others:
        sheet.heading("Components")
        parts = {f"{each.component}: {each.verdict}": each.observed for each in result.others}
        _breakdown(sheet, result, "Component", {result.component: result.observed, **parts})
    if result.ageing:
        _ageing(sheet, result)
        show("ageing")


def _releases(sheet: Sheet, result: Analysis) -> None:
    sheet.heading("Releases")
    rows = [
        [
            f"{release.version} (running)" if release.is_running else release.version,
            *_cells(release.observed, result),
            ranged(release.rate_ratio, rounded),
        ]
        for release in result.versions
    ]
    sheet.table(["Release", *_headers(result), "Rate ratio"], rows)
    sheet.text(
        "The rate ratio compares a release with the one before: above 1, it fails more often. "
        "If the range includes 1, the difference may be chance."
    )


def _breakdown(sheet: Sheet, result: Analysis, title: str, parts: Mapping[str, Observed]) -> None:
    rows = [[name, *_cells(part, result)] for name, part in parts.items()]
    sheet.table([title, *_headers(result)], rows)


def _headers(result: Analysis) -> list[str]:
    unit = result.data.unit
    mttf = wording.time_label("MTTF", unit)
    return ["Exposure", "Failures", wording.rate_label(unit), mttf, "Availability"]


def _cells(part: Observed, result: Analysis) -> list[str]:
    rate = part.rate(result.confidence)
    mttf = rate.map(np.reciprocal)
    # Without down-time, 100 % would claim more than any record shows.
    available = percent(part.availability or 0) if part.down_time else "–"
    return [
        span(part.up_time, result.data.unit),
        f"{part.failures:,}",
        ranged(rate, rounded),
        rounded(mttf.value) if mttf.value else ranged(mttf, rounded),
        available,
    ]


def _ageing(sheet: Sheet, result: Analysis) -> None:
    assert result.ageing
    unit = result.data.unit
    sheet.heading("Failures by time since a restart")
    sheet.text(result.ageing.sentence)
    if result.ageing.finding == "rises":
        sheet.text("The command vsmgw plan service finds the best interval from this log.")
    rows = [
        [
            f"{number(band.start)} to {span(band.end, unit)}",
            span(band.exposure, unit),
            f"{band.failures:,}",
            ranged(band.rate, rounded),
        ]
        for band in result.ageing.bands
    ]
    headers = ["Age", "Exposure", "Failures", wording.rate_label(unit)]
    sheet.table(headers, rows, page_only=result.ageing.finding == "none")
