"""The output of `vsmgw fit --json`, of this release or of 0.1.0, as a part's figures."""

from pathlib import Path

import msgspec

from vsmgw.analysis.logs import INJECTED_CAVEAT
from vsmgw.analysis.units import check_unit
from vsmgw.errors import InputError
from vsmgw.planning.files import RatesTable
from vsmgw.planning.measured import (
    CHOOSE_A_RELEASE,
    FEW_FAILURES,
    AgeingJson,
    EstimateJson,
    Measured,
    hours_in,
)
from vsmgw.planning.uncertainty import CONFIDENCE, Uncertain
from vsmgw.report.wording import count
from vsmgw.tomlfile import read_text

# The file has some 300 bytes for each host.
_MAX_BYTES = 64 << 20
# All that 0.1.0 said of an outage that had not ended.
_OPEN_OUTAGE_NOTE = "The MTTR leaves out"
# The fit of a failure log has this note, and that of a table does not.
_FAILURE_LOG_NOTE = "Time is up-time, summed over"


class _MomentJson(msgspec.Struct):
    mttf: EstimateJson


class _PredictionsJson(msgspec.Struct):
    model: str
    now: _MomentJson
    later: _MomentJson
    mttr: EstimateJson | None = None


class _TrendJson(msgspec.Struct):
    verdict: str


class _FitJson(msgspec.Struct):
    """What the planner needs of the file."""

    predictions: _PredictionsJson
    unit: str | None = None
    confidence: float = CONFIDENCE
    n: int | None = None
    end: float = 0.0
    trend: _TrendJson | None = None
    ageing: AgeingJson | None = None
    versions: list[object] | None = None
    # 0.1.0 wrote none.
    caveats: tuple[str, ...] | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def from_fit(path: Path, table: RatesTable, seed: int) -> Measured:
    """A time that the table has is left out, since the fit may leave that one unbounded."""
    fit = _read(path, table.unit)
    found = Measured(path.name, hours_in(fit.unit or table.unit, path.name), seed, fit.confidence)

    def time_h(time: str, estimate: EstimateJson) -> Uncertain:
        # By content, as for a log. Any change to this text changes what a seed gives.
        key = f"_Estimate(value={estimate.value!r}, interval={estimate.interval!r}) {time}"
        return found.time_h(time, estimate, key)

    predictions = fit.predictions
    when = table.when or "now"
    found.origin = f"{path.name} ({predictions.model}, {when})"
    if table.mttf_h is None and table.failures_per_h is None:
        moment = predictions.now if when == "now" else predictions.later
        found.mttf_h = time_h("MTTF", moment.mttf)
    if predictions.mttr and table.mttr_h is None and table.repairs_per_h is None:
        found.mttr_h = time_h("MTTR", predictions.mttr)
    # Ageing was measured on the record, and says nothing of a later, better release.
    if fit.ageing and when == "now":
        found.add_ageing(fit.ageing, fit.n or 0, fit.end)

    if fit.caveats is None:
        found.caveats += map(found.about, _caveats_of_0_1_0(fit))
        if not _is_of_a_failure_log(fit):
            found.notes.append(found.about("An older vsmgw read its table. Fit again."))
    else:
        found.caveats += map(found.about, fit.caveats)
        found.notes += [found.about(each) for each in fit.warnings if each not in fit.caveats]
    if not _is_of_a_failure_log(fit):
        found.notes += map(found.about, fit.notes)
    found.mttf_caveats += map(found.about, _mttf_caveats(fit, when))
    return found


def _is_of_a_failure_log(fit: _FitJson) -> bool:
    return any(note.startswith(_FAILURE_LOG_NOTE) for note in fit.notes)


def _caveats_of_0_1_0(fit: _FitJson) -> list[str]:
    """It did not say which of its warnings matter to a plan, so all of them do."""
    found = [note for note in fit.notes if note.startswith(_OPEN_OUTAGE_NOTE)]
    if any(INJECTED_CAVEAT in note for note in fit.notes):
        found.insert(0, INJECTED_CAVEAT)
    if _is_of_a_failure_log(fit):
        found.append("An older vsmgw wrote it, without checking hosts and releases. Fit again.")
    return [*found, *fit.warnings]


def _mttf_caveats(fit: _FitJson, when: str) -> list[str]:
    found = []
    follows_a_trend = fit.predictions.model != "constant"
    if follows_a_trend and fit.n is not None and 0 < fit.n < FEW_FAILURES:
        found.append(
            f"The prediction follows a trend, which {count(fit.n, 'failure')} cannot show. "
            "Plan from the log instead."
        )
    is_rising = fit.trend is not None and fit.trend.verdict == "worsening"
    if is_rising and not (follows_a_trend and when == "later"):
        if len(fit.versions or ()) > 1:
            advice = CHOOSE_A_RELEASE
        elif follows_a_trend:
            advice = 'Give when = "later".'
        else:
            advice = "The fit's model does not follow the rise, now or later: type mttf_h."
        found.append(f"The failure rate rises, and the plan takes it to stay as it is. {advice}")
    return found


def _read(path: Path, unit: str | None) -> _FitJson:
    text = read_text(path, _MAX_BYTES)
    try:
        fit = msgspec.json.decode(text, type=_FitJson)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path.name} is not what `vsmgw fit --json` prints: {error}") from None
    if fit.unit and unit and check_unit(unit) != fit.unit:
        raise InputError(f"{path.name} is in {fit.unit}, not in {unit}")
    if not 0 < fit.confidence < 1:
        raise InputError(f"{path.name} has a confidence of {fit.confidence:g}")
    return fit
