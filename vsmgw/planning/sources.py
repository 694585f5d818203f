"""A part's MTTF and MTTR: typed, or taken from a failure log or a fit."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import msgspec

from vsmgw.analysis.loading import load
from vsmgw.analysis.logs import INJECTED_CAVEAT
from vsmgw.analysis.units import check_unit
from vsmgw.durations import SECONDS
from vsmgw.errors import InputError
from vsmgw.planning import uncertainty
from vsmgw.planning.files import RatesTable, check_hours, errors_about_part
from vsmgw.planning.uncertainty import CONFIDENCE, Rates, Uncertain
from vsmgw.planning.wording import duration
from vsmgw.reliability import FailureData
from vsmgw.reliability.answers import mean_repair
from vsmgw.reliability.trend import laplace_test
from vsmgw.report.wording import count
from vsmgw.tomlfile import read_text

_FEW_FAILURES = 10


class _EstimateJson(msgspec.Struct):
    value: float | None
    interval: tuple[float | None, float | None] | None = None


class _MomentJson(msgspec.Struct):
    mttf: _EstimateJson


class _PredictionsJson(msgspec.Struct):
    model: str
    now: _MomentJson
    later: _MomentJson
    mttr: _EstimateJson | None = None


class _FitJson(msgspec.Struct):
    """What the planner needs of the output of `vsmgw fit --json`."""

    predictions: _PredictionsJson
    unit: str | None = None
    confidence: float = CONFIDENCE


class _Observed(NamedTuple):
    """What a log or a fit says. Either may lack a repair time."""

    mttf_h: Uncertain
    mttr_h: Uncertain | None
    origin: str


@dataclass
class Sources:
    """Finds the rates that a plan names, and keeps track of one run of the planner."""

    # Paths in the plan are relative to this.
    folder: Path
    seed: int = 1
    progress: Callable[[str], None] = lambda _: None
    # What the reader should know about the result.
    notes: list[str] = field(default_factory=list)
    # Every input, so that no output overwrites one.
    files: set[Path] = field(default_factory=set)
    _logs: dict[object, FailureData] = field(default_factory=dict)

    def path(self, name: str) -> Path:
        if "\0" in name:
            raise InputError("a file's name cannot hold a NUL")
        path = (self.folder / Path(name).expanduser()).resolve()
        self.files.add(path)
        return path

    def beside(self, path: Path) -> "Sources":
        """For another plan's file. The two share their notes, files and draws."""
        return replace(self, folder=path.parent)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def rates(self, name: str, table: RatesTable) -> Rates:
        """Errors begin with the part's name."""
        with errors_about_part(name):
            _check_keys(table)
            mttf = self._typed(
                name, "mttf", table.mttf_h, table.failures_per_h, table.mttf_interval_h
            )
            mttr = self._typed(
                name, "mttr", table.mttr_h, table.repairs_per_h, table.mttr_interval_h
            )
            if table.log or table.fit:
                return self._with_observed(table, mttf, mttr)
            if mttf is None:
                raise InputError("give mttf_h, a log or a fit")
            if mttr is None:
                raise InputError("give mttr_h: without one it never recovers")
            return Rates(mttf, mttr)

    def _with_observed(
        self, table: RatesTable, mttf: Uncertain | None, mttr: Uncertain | None
    ) -> Rates:
        """Fills in from the log or the fit whichever time is not typed."""
        if mttf and mttr:
            raise InputError("both times are typed, so its log or fit would not be used")
        observed = self._from_log(table) if table.log else self._from_fit(table, mttf, mttr)
        origin = observed.origin
        if mttf:
            origin += ", MTTF typed"
        if mttr:
            origin += ", MTTR typed"
        mttr = mttr or observed.mttr_h
        if mttr is None:
            why = f"there is no repair time among {origin}" if table.log else "its fit has none"
            raise InputError(f"give mttr_h: {why}")
        return Rates(mttf or observed.mttf_h, mttr, origin)

    def _typed(
        self,
        name: str,
        time: str,
        hours: float | None,
        rate: float | None,
        interval: tuple[float, float] | None,
    ) -> Uncertain | None:
        """`time` is "mttf" or "mttr". The file may give it in hours or as a rate, or not at all."""
        rate_key = "failures_per_h" if time == "mttf" else "repairs_per_h"
        if rate is not None:
            if hours is not None:
                raise InputError(f"give {time}_h or {rate_key}, not both")
            if rate == 0 and time == "mttr":
                raise InputError("with repairs_per_h = 0 it never recovers")
            hours = 1 / check_hours(rate, rate_key)
        if hours is None:
            if interval:
                raise InputError(f"{time}_interval_h needs {time}_h")
            return None
        check_hours(hours, f"{time}_h")
        if interval is None:
            return Uncertain(hours)
        low, high = (check_hours(end, f"{time}_interval_h") for end in interval)
        if not low <= hours <= high:
            raise InputError(f"{time}_interval_h must be [low, high], around {hours:g}")
        quantiles = uncertainty.levels(self.seed, f"{name} {time}")
        return uncertainty.from_interval(hours, low, high, quantiles)

    def _load(self, table: RatesTable) -> FailureData:
        names = [table.log] if isinstance(table.log, str) else table.log or ()
        paths = tuple(map(self.path, names))
        if any(path.suffix.lower() == ".json" for path in paths):
            raise InputError("a log is .jsonl or a table; the JSON of `vsmgw fit` goes under fit")
        # A path may be a folder that holds the log.
        self.files.update(path / "failures.jsonl" for path in paths)
        key = (paths, table.component, table.origin, table.cause, table.end, table.unit)
        if key not in self._logs:
            self._logs[key] = load(
                paths,
                table.unit,
                end=table.end,
                origin=table.origin,
                component=table.component or (),
                cause=table.cause,
                progress=self.progress,
            )
        return self._logs[key]

    def _from_log(self, table: RatesTable) -> _Observed:
        data = self._load(table)
        if len(data.components) > 1:
            kinds = ", ".join(data.components)
            raise InputError(f"{data.source} has unlike parts: give component, one of {kinds}")
        what = f"{data.source} ({table.component})" if table.component else data.source
        unit_h = _hours_in(data.unit, what)
        up_time_h = data.end * unit_h
        # By content, so that a copy gives the same figures, and parts from one log err together.
        key = hashlib.sha256(data.times.tobytes() + repr((data.n, data.end)).encode()).hexdigest()
        quantiles = uncertainty.levels(self.seed, f"{key} mttf")
        mttf = uncertainty.from_count(data.n, up_time_h, quantiles)
        mttr = None
        if repair := mean_repair(data.repairs * unit_h, CONFIDENCE):
            assert repair.value and repair.low and repair.high
            quantiles = uncertainty.levels(self.seed, f"{key} mttr")
            mttr = uncertainty.from_interval(repair.value, repair.low, repair.high, quantiles)
        self._note_doubts(what, data, up_time_h)
        return _Observed(mttf, mttr, f"{count(data.n, 'failure')} in {what}")

    def _note_doubts(self, what: str, data: FailureData, up_time_h: float) -> None:
        if data.n == 0:
            self.note(
                f"{what} has no failure in {duration(up_time_h)} of up-time, so its MTTF is taken "
                "as twice that. It may be far longer: observe for longer, or type mttf_h."
            )
        elif data.n < _FEW_FAILURES:
            self.note(f"{what} has only {count(data.n, 'failure')}. Go by the interval.")
        trend = laplace_test(data, CONFIDENCE).verdict
        if trend != "none":
            way = "falls" if trend == "growth" else "rises"
            self.note(f"The failure rate in {what} {way}, and its average is used. Try a fit.")
        if any(INJECTED_CAVEAT in note for note in data.notes):
            self.note("Injected failures give the campaign's rates, not vsmgw's own.")

    def _from_fit(
        self, table: RatesTable, mttf: Uncertain | None, mttr: Uncertain | None
    ) -> _Observed:
        """A typed time is passed through, since the fit may leave that one unbounded."""
        path = self.path(table.fit or "")
        fit = _read_fit(path, table.unit)
        unit_h = _hours_in(fit.unit or table.unit, path.name)

        def uncertain(time: str, estimate: _EstimateJson) -> Uncertain:
            value = estimate.value
            low, high = estimate.interval or (value, value)
            if not (value and low and high and 0 < low <= value <= high < math.inf):
                raise InputError(f"{path.name} leaves the {time} unbounded: use its log instead")
            hours = check_hours(value * unit_h, f"the {time} in {path.name}")
            if estimate.interval is None:
                return Uncertain(hours)
            # By content, as for a log. Any change to this text changes what a seed gives.
            key = f"_Estimate(value={value!r}, interval={estimate.interval!r}) {time}"
            quantiles = uncertainty.levels(self.seed, key)
            return uncertainty.from_interval(
                hours, low * unit_h, high * unit_h, quantiles, fit.confidence
            )

        predictions = fit.predictions
        when = table.when or "now"
        moment = predictions.now if when == "now" else predictions.later
        mttf = mttf or uncertain("MTTF", moment.mttf)
        if mttr is None and predictions.mttr:
            mttr = uncertain("MTTR", predictions.mttr)
        return _Observed(mttf, mttr, f"{path.name} ({predictions.model}, {when})")


def _read_fit(path: Path, unit: str | None) -> _FitJson:
    text = read_text(path)
    try:
        fit = msgspec.json.decode(text, type=_FitJson)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path.name} is not what `vsmgw fit --json` prints: {error}") from None
    if fit.unit and unit and check_unit(unit) != fit.unit:
        raise InputError(f"{path.name} is in {fit.unit}, not in {unit}")
    if not 0 < fit.confidence < 1:
        raise InputError(f"{path.name} has a confidence of {fit.confidence:g}")
    return fit


def _check_keys(table: RatesTable) -> None:
    if table.log and table.fit:
        raise InputError("give a log or a fit, not both")
    for key in table.rate_keys:
        if key in ("component", "origin", "cause", "end") and not table.log:
            raise InputError(f"{key} needs a log")
        if key == "when" and not table.fit:
            raise InputError("when needs a fit")
        if key == "unit" and not (table.log or table.fit):
            raise InputError("unit needs a log")


def _hours_in(unit: str | None, what: str) -> float:
    if not unit:
        raise InputError(f'{what} names no unit of time: add one, as in unit = "h"')
    return SECONDS[check_unit(unit)] / SECONDS["h"]
