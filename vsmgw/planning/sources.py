"""A part's MTTF and MTTR: typed, or taken from a failure log or a fit."""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import msgspec

from vsmgw.analysis.loading import load
from vsmgw.analysis.units import check_unit
from vsmgw.analysis.wording import count
from vsmgw.durations import SECONDS
from vsmgw.errors import InputError
from vsmgw.planning import uncertainty
from vsmgw.planning.uncertainty import CONFIDENCE, Rates, Uncertain
from vsmgw.planning.wording import duration
from vsmgw.reliability import FailureData
from vsmgw.reliability.answers import mean_repair
from vsmgw.reliability.trend import laplace_test
from vsmgw.tomlfile import Table, read_text

VERSION = 1
# From 4 µs to beyond any lifetime. Ratios and products of these stay well inside a float.
_HOURS = (1e-9, 1e12)
_FEW = 10


class Given(Table, frozen=True, kw_only=True):
    """The keys that any part may have. What is typed wins over a log or a fit."""

    mttf_h: float | None = None
    mttr_h: float | None = None
    # The same, as rates.
    failures_per_h: float | None = None
    repairs_per_h: float | None = None
    mttf_interval_h: tuple[float, float] | None = None
    mttr_interval_h: tuple[float, float] | None = None
    log: str | tuple[str, ...] | None = None
    component: str | None = None
    origin: Literal["real", "injected", "both"] | None = None
    cause: str | tuple[str, ...] = ()
    end: float | str | None = None
    fit: str | None = None
    when: Literal["now", "later"] | None = None
    # Of a table or a fit that names none.
    unit: str | None = None

    @property
    def says_anything(self) -> bool:
        return any(getattr(self, key) not in (None, ()) for key in Given.__struct_fields__)


class _Estimate(msgspec.Struct):
    value: float | None
    interval: tuple[float | None, float | None] | None = None


class _Moment(msgspec.Struct):
    mttf: _Estimate


class _Predictions(msgspec.Struct):
    model: str
    now: _Moment
    later: _Moment
    mttr: _Estimate | None = None


class _Fit(msgspec.Struct):
    predictions: _Predictions
    unit: str | None = None
    confidence: float = CONFIDENCE


Found = tuple[Uncertain | None, Uncertain | None, str]


def check_hours(value: float, key: str) -> float:
    if not _HOURS[0] <= value <= _HOURS[1]:
        raise InputError(f"{key} must be a positive number from 1e-9 to 1e12, not {value:g}")
    return value


class Sources:
    """Paths are relative to `folder`. `notes` gathers what the reader should know."""

    def __init__(
        self, folder: Path, seed: int = 1, progress: Callable[[str], None] = lambda _: None
    ) -> None:
        self.folder, self.seed, self.progress = folder, seed, progress
        self.notes: list[str] = []
        # So that no output overwrites one.
        self.files: set[Path] = set()
        self._logs: dict[object, FailureData] = {}

    def path(self, name: str) -> Path:
        if "\0" in name:
            raise InputError("a file's name cannot hold a NUL")
        self.files.add(path := (self.folder / Path(name).expanduser()).resolve())
        return path

    def beside(self, path: Path) -> "Sources":
        """For another plan's file, with the same notes and draws."""
        other = Sources(path.parent, self.seed, self.progress)
        other.notes, other.files, other._logs = self.notes, self.files, self._logs
        return other

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def rates(self, name: str, given: Given) -> Rates:
        """Errors begin with the part's name."""
        try:
            return self._rates(name, given)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        except OSError as error:
            raise InputError(f"{name}: {error.filename}: {error.strerror}") from None

    def _rates(self, name: str, given: Given) -> Rates:
        _check_keys(given)
        mttf = self._typed(name, "mttf", given.mttf_h, given.failures_per_h, given.mttf_interval_h)
        mttr = self._typed(name, "mttr", given.mttr_h, given.repairs_per_h, given.mttr_interval_h)
        origin, source = "typed", given.log or given.fit
        if source and mttf and mttr:
            raise InputError("both times are typed, so its log or fit would not be used")
        if source:
            found = self._from_log(given) if given.log else self._from_fit(given, mttf, mttr)
            origin = found[2] + ", MTTF typed" * bool(mttf) + ", MTTR typed" * bool(mttr)
            mttf, mttr = mttf or found[0], mttr or found[1]
        if mttf is None:
            raise InputError("give mttf_h, a log or a fit")
        if mttr is None:
            why = f"there is no repair time among {origin}" if given.log else "its fit has none"
            why = why if source else "without one it never recovers"
            raise InputError(f"give mttr_h: {why}")
        return Rates(mttf, mttr, origin)

    def _typed(
        self,
        name: str,
        time: str,
        hours: float | None,
        rate: float | None,
        interval: tuple[float, float] | None,
    ) -> Uncertain | None:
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
        at = uncertainty.levels(self.seed, f"{name} {time}")
        return uncertainty.from_interval(hours, low, high, at)

    def _load(self, given: Given) -> FailureData:
        names = [given.log] if isinstance(given.log, str) else given.log or ()
        paths = tuple(map(self.path, names))
        if any(path.suffix.lower() == ".json" for path in paths):
            raise InputError("a log is .jsonl or a table; the JSON of `vsmgw fit` goes under fit")
        self.files |= {path / "failures.jsonl" for path in paths}
        key = (paths, given.component, given.origin, given.cause, given.end, given.unit)
        if key not in self._logs:
            self._logs[key] = load(
                paths,
                given.unit,
                end=given.end,
                origin=given.origin,
                component=given.component or (),
                cause=given.cause,
                progress=self.progress,
            )
        return self._logs[key]

    def _from_log(self, given: Given) -> Found:
        data = self._load(given)
        if len(data.components) > 1:
            kinds = ", ".join(data.components)
            raise InputError(f"{data.source} has unlike parts: give component, one of {kinds}")
        what = data.source + (f" ({given.component})" if given.component else "")
        scale = _hours_in(data.unit, what)
        # By content, so that a copy gives the same figures, and parts from one log err together.
        key = hashlib.sha256(data.times.tobytes() + repr((data.n, data.end)).encode()).hexdigest()
        at = uncertainty.levels(self.seed, f"{key} mttf")
        mttf, mttr = uncertainty.from_count(data.n, data.end * scale, at), None
        if repair := mean_repair(data.repairs * scale, CONFIDENCE):
            assert repair.value and repair.low and repair.high
            at = uncertainty.levels(self.seed, f"{key} mttr")
            mttr = uncertainty.from_interval(repair.value, repair.low, repair.high, at)
        self._note_doubts(what, data, duration(data.end * scale))
        return mttf, mttr, f"{count(data.n, 'failure')} in {what}"

    def _note_doubts(self, what: str, data: FailureData, up_time: str) -> None:
        if data.n == 0:
            self.note(
                f"{what} has no failure in {up_time} of up-time, so its MTTF is taken as twice "
                "that. It may be far longer: observe for longer, or type mttf_h."
            )
        elif data.n < _FEW:
            self.note(f"{what} has only {count(data.n, 'failure')}. Go by the interval.")
        if (verdict := laplace_test(data, CONFIDENCE).verdict) != "none":
            way = "falls" if verdict == "growth" else "rises"
            self.note(f"The failure rate in {what} {way}, and its average is used. Try a fit.")
        if any("Injected failures" in note for note in data.notes):
            self.note("Injected failures give the campaign's rates, not vsmgw's own.")

    def _from_fit(self, given: Given, mttf: Uncertain | None, mttr: Uncertain | None) -> Found:
        path = self.path(given.fit or "")
        text, when = read_text(path), given.when or "now"
        try:
            fit = msgspec.json.decode(text, type=_Fit)
        except (msgspec.DecodeError, RecursionError) as error:
            raise InputError(
                f"{path.name} is not what `vsmgw fit --json` prints: {error}"
            ) from None
        if fit.unit and given.unit and check_unit(given.unit) != fit.unit:
            raise InputError(f"{path.name} is in {fit.unit}, not in {given.unit}")
        if not 0 < fit.confidence < 1:
            raise InputError(f"{path.name} has a confidence of {fit.confidence:g}")
        scale, found = _hours_in(fit.unit or given.unit, path.name), fit.predictions

        def uncertain(time: str, estimate: _Estimate) -> Uncertain:
            value, (low, high) = estimate.value, estimate.interval or (estimate.value,) * 2
            if not (value and low and high and 0 < low <= value <= high < math.inf):
                raise InputError(f"{path.name} leaves the {time} unbounded: use its log instead")
            check_hours(value * scale, f"the {time} in {path.name}")
            if estimate.interval is None:
                return Uncertain(value * scale)
            at = uncertainty.levels(self.seed, f"{estimate} {time}")
            ends = (low * scale, high * scale)
            return uncertainty.from_interval(value * scale, *ends, at, fit.confidence)

        return (
            mttf or uncertain("MTTF", getattr(found, when).mttf),
            mttr or (uncertain("MTTR", found.mttr) if found.mttr else None),
            f"{path.name} ({found.model}, {when})",
        )


def _check_keys(given: Given) -> None:
    if given.log and given.fit:
        raise InputError("give a log or a fit, not both")
    needs = dict.fromkeys(("component", "origin", "cause", "end"), given.log)
    for key, source in (needs | {"when": given.fit, "unit": given.log or given.fit}).items():
        if getattr(given, key) not in (None, ()) and not source:
            raise InputError(f"{key} needs a {'fit' if key == 'when' else 'log'}")


def _hours_in(unit: str | None, what: str) -> float:
    if not unit:
        raise InputError(f'{what} names no unit of time: add one, as in unit = "h"')
    return SECONDS[check_unit(unit)] / SECONDS["h"]
