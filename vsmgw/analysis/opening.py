"""How a report opens: what was done, the verdict and why, for a reader who is no statistician."""

from collections.abc import Callable

from vsmgw.analysis import wording
from vsmgw.reliability import Analysis, Estimate
from vsmgw.reliability.wording import ranged
from vsmgw.report.sheet import Sheet
from vsmgw.report.wording import count, level, percent, percent_beside, rounded, span

IS_GOOD_NEWS = {"met": True, "missed": False, "undecided": None}
_HEADLINES = {
    "met": "Met: the record shows that the requirement is reached.",
    "missed": "Missed: the record shows that the requirement is not reached.",
    "undecided": "Undecided: the record cannot show that the requirement is reached.",
}
_TRENDS = {
    "growth": "Reliability is growing: failures have become rarer, by more than chance explains.",
    "none": "There is no evidence of reliability growth, or of a decline.",
    "worsening": "Failures have become more frequent, by more than chance explains.",
}


def headline(result: Analysis) -> str:
    return _HEADLINES[result.verdict]


def what_was_done(result: Analysis) -> str:
    data = result.data
    text = f"{count(data.n, 'failure')} in {span(data.end, data.unit)}"
    if result.component:
        text += f" of up-time of {count(len(result.hosts), f'{result.component} service')}"
    elif data.counts is not None:
        text += f", counted in {count(len(data.times), 'interval')},"
    text += " was" if data.n == 1 else " were"
    assert result.requirement
    text += f" checked against a required {result.requirement.describe()}."
    if data.fleet and len(result.hosts) > 1 and data.fleet.up_time > 1.001 * data.end:
        hosts = count(len(result.hosts), "host")
        text += f" That is for all {hosts} as one system: --hosts judges an average host."
    return text


def add_figures(sheet: Sheet, result: Analysis) -> None:
    """The headline figures, what they mean, and what to doubt."""
    sheet.tiles(_tiles(result))
    sheet.text(" ".join(filter(None, [_trend(result), _two_availabilities(result)])))
    sheet.text(
        f"MTTF and MTTR are the mean times to a failure and to its repair. {_ranges(result)}"
    )
    said = " ".join([*result.reasons, *result.warnings])
    for warning in (*(each for each in result.caveats if each not in said), *result.warnings):
        sheet.note(warning)
    if result.data.notes:
        sheet.heading("How the input was read")
        for note in result.data.notes:
            sheet.text(note)


def _tiles(result: Analysis) -> list[tuple[str, object]]:
    now = result.answers.now
    unit = result.data.unit
    tiles: list[tuple[str, object]] = [("Failures", f"{result.data.n:,}")]
    if result.observed.down_time:
        observed = percent_beside(result.observed.availability or 0, result.answers.requirement)
        tiles.append(("Availability observed", observed))
    tiles.append((wording.time_label("MTTF now", unit), _short(now.mttf, rounded)))
    if now.availability:
        tiles.append(("Availability now", _short(now.availability, percent)))
    return tiles


def _short(estimate: Estimate, show: Callable[[float], str]) -> str:
    return f"≥ {show(estimate.low or 0)}" if estimate.value is None else ranged(estimate, show)


def _trend(result: Analysis) -> str:
    if result.data.n == 0:
        return "There were no failures, so the data give only a bound on the rate."
    if not wording.has_trend_test(result):
        return "There is no evidence of reliability growth: the data are too few for a trend."
    if release := result.answering_release:
        return (
            f"The running release, {release.version}, is unlike the record before it, so the "
            "figures for now come from it alone."
        )
    change = result.change_point
    if change and result.answers.average:
        return f"The failure rate changed in one step at {span(change.time, result.data.unit)}."
    return _TRENDS[result.trend.verdict]


def _two_availabilities(result: Analysis) -> str | None:
    predicted = result.answers.now.availability
    if predicted is None or not result.observed.down_time:
        return None
    text = (
        "The observed availability covers the whole record. The availability now uses the failure "
        "rate at the record's end, so the two differ if that rate has changed."
    )
    is_measured = result.data.repairs.any()
    return text if is_measured else f"{text} Both take the MTTR as it was given."


def _ranges(result: Analysis) -> str:
    if result.data.n == 0:
        return f"Bounds are one-sided, at {level(result.confidence)} confidence."
    return f"Ranges are {level(result.confidence)} confidence intervals."
