"""A part's MTTF and MTTR: typed, or taken from a failure log or a fit."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from vsmgw.analysis.loading import load
from vsmgw.errors import InputError
from vsmgw.planning import uncertainty
from vsmgw.planning.files import RatesTable, check_hours, errors_about_part
from vsmgw.planning.fit_file import from_fit
from vsmgw.planning.measured import Measured, from_log
from vsmgw.planning.uncertainty import Rates, Uncertain

_LOG_KEYS = ("component", "version", "origin", "cause", "end")


@dataclass
class Sources:
    """Finds the rates that a plan names, and keeps track of one run of the planner."""

    # Paths in the plan are relative to this.
    folder: Path
    seed: int = 1
    progress: Callable[[str], None] = lambda _: None
    # What the reader should know about the result.
    notes: list[str] = field(default_factory=list)
    # Why no verdict may rest on the result.
    caveats: list[str] = field(default_factory=list)
    # Every input, so that no output overwrites one.
    files: set[Path] = field(default_factory=set)
    _logs: dict[object, Measured] = field(default_factory=dict)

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

    def caveat(self, text: str) -> None:
        if text not in self.caveats:
            self.caveats.append(text)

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
                return self._with_measured(table, mttf, mttr)
            if mttf is None:
                raise InputError("give mttf_h, a log or a fit")
            if mttr is None:
                raise InputError("give mttr_h: without one it never recovers")
            return Rates(mttf, mttr)

    def _with_measured(
        self, table: RatesTable, mttf: Uncertain | None, mttr: Uncertain | None
    ) -> Rates:
        """Fills in from the log or the fit whichever time is not typed."""
        if mttf and mttr:
            raise InputError("both times are typed, so its log or fit would not be used")
        if table.log:
            measured = self._from_log(table)
        else:
            measured = from_fit(self.path(table.fit or ""), table, self.seed)
        origin = measured.origin
        caveats = measured.caveats
        if mttf:
            origin += ", MTTF typed"
        else:
            caveats = caveats + measured.mttf_caveats
        if mttr:
            origin += ", MTTR typed"
        mttr = mttr or measured.mttr_h
        if mttr is None:
            why = f"there is no repair time among {origin}" if table.log else "its fit has none"
            raise InputError(f"give mttr_h: {why}")
        for text in caveats:
            self.caveat(text)
        for text in measured.notes:
            self.note(text)
        if mttf:
            return Rates(mttf, mttr, origin, tuple(caveats))
        assert measured.mttf_h
        return Rates(measured.mttf_h, mttr, origin, tuple(caveats), measured.ageing)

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

    def _from_log(self, table: RatesTable) -> Measured:
        names = [table.log] if isinstance(table.log, str) else table.log or ()
        paths = tuple(map(self.path, names))
        if any(path.suffix.lower() == ".json" for path in paths):
            raise InputError("a log is .jsonl or a table; the JSON of `vsmgw fit` goes under fit")
        # A path may be a folder that holds the log.
        self.files.update(path / "failures.jsonl" for path in paths)
        key = (paths, table.unit, *(getattr(table, key) for key in _LOG_KEYS))
        if key not in self._logs:
            self._logs[key] = self._read_log(paths, table)
        return self._logs[key]

    def _read_log(self, paths: tuple[Path, ...], table: RatesTable) -> Measured:
        data = load(
            paths,
            table.unit,
            end=table.end,
            origin=table.origin,
            component=table.component or (),
            version=table.version,
            cause=table.cause,
            progress=self.progress,
        )
        if len(data.components) > 1:
            kinds = ", ".join(data.components)
            raise InputError(f"{data.source} has unlike parts: give component, one of {kinds}")
        versions = [table.version] if isinstance(table.version, str) else table.version
        chosen = ", ".join(filter(None, [table.component, *versions]))
        return from_log(data, f"{data.source} ({chosen})" if chosen else data.source, self.seed)


def _check_keys(table: RatesTable) -> None:
    if table.log and table.fit:
        raise InputError("give a log or a fit, not both")
    for key in table.rate_keys:
        if key in _LOG_KEYS and not table.log:
            raise InputError(f"{key} needs a log")
        if key == "when" and not table.fit:
            raise InputError("when needs a fit")
        if key == "unit" and not (table.log or table.fit):
            raise InputError("unit needs a log")
