"""A household's demands, from the results.json that `vsmgw bench` writes."""

import statistics
from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec

from vsmgw.errors import InputError, check_version
from vsmgw.planning.capacity.schema.tables import BenchmarkTable
from vsmgw.planning.sources import Sources
from vsmgw.tomlfile import read_text

VERSION = 1
_UNITS = {"cpu": "µs", "database_cpu": "µs", "memory": "MiB"}
_FEW_READINGS = 1000


class _VersionJson(msgspec.Struct):
    version: int


class _FigureJson(msgspec.Struct):
    case: str
    metric: str
    unit: str
    samples: Annotated[list[float], msgspec.Meta(min_length=1)]
    reference: bool = False


class _SettingsJson(msgspec.Struct):
    gateways: int | None = None


class _VerdictJson(msgspec.Struct):
    acknowledged: int = 0
    lost: int = 0
    duplicated: int = 0
    altered: int = 0
    unexpected: int = 0


class _ResultsJson(msgspec.Struct):
    experiment: str
    figures: list[_FigureJson]
    settings: _SettingsJson
    verdict: _VerdictJson
    problems: list[str] = []
    warnings: list[str] = []


class MeasuredDemand(NamedTuple):
    origin: str
    # For each reading: of gateways and concentrators together, and of PostgreSQL.
    cpu_s: float
    database_cpu_s: float
    # For each gateway. Only `density` measures it.
    memory_mib: float | None


def _read(path: Path) -> _ResultsJson:
    try:
        text = read_text(path)
        check_version(path, msgspec.json.decode(text, type=_VersionJson).version, VERSION)
        return msgspec.json.decode(text, type=_ResultsJson)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path} is not the results.json of a benchmark: {error}") from None
    except OSError as error:
        raise InputError(f"benchmark: {path}: {error.strerror}") from None


def _case(results: _ResultsJson, wanted: str | None, name: str) -> str:
    # A storm's CPU is for each handshake, and a reference is another program's.
    storms = {each.case for each in results.figures if each.metric == "reconnect"}
    own = [each for each in results.figures if not each.reference and each.case not in storms]
    cases = [each.case for each in own if each.metric == "cpu"]
    if not cases:
        raise InputError(
            f"{name} ({results.experiment}) has no CPU time for a reading: "
            "use the results of `vsmgw bench density`"
        )
    if wanted in cases or (wanted is None and len(cases) == 1):
        return wanted or cases[0]
    problem = "has several cases" if wanted is None else f"has no usable case {wanted!r}"
    raise InputError(f"{name} {problem}: set benchmark.case to {' or '.join(map(repr, cases))}")


def _note_doubts(results: _ResultsJson, case: str, name: str, sources: Sources) -> None:
    verdict = results.verdict
    mishandled = verdict.lost or verdict.duplicated or verdict.altered or verdict.unexpected
    if results.problems or mishandled:
        sources.note(f"The benchmark in {name} failed its own checks, so its figures may be off.")
    if results.experiment != "density":
        sources.note(
            f"{name} is from `bench {results.experiment}`, where few gateways share their "
            "commits. A town costs more for each reading: prefer `bench density`."
        )
    elif verdict.acknowledged < _FEW_READINGS:
        sources.note(f"{name} has few readings, so idle costs inflate its figures.")
    for warning in results.warnings:
        if warning.startswith(f"{case}: "):
            sources.note(f"{name} warns: {warning}")


def read_benchmark(table: BenchmarkTable, sources: Sources) -> MeasuredDemand:
    name = table.results
    path = sources.path(name)
    if path.is_dir():
        path = sources.path(f"{name}/results.json")
    results = _read(path)
    case = _case(results, table.case, name)
    medians = {}
    for figure in results.figures:
        if figure.case == case and figure.metric in _UNITS:
            value = statistics.median(figure.samples)
            if figure.unit != _UNITS[figure.metric] or not 0 <= value <= 1e12:
                raise InputError(f"{name}: {figure.metric} cannot be {value:g} {figure.unit!r}")
            medians[figure.metric] = value
    _note_doubts(results, case, name, sources)
    gateways = results.settings.gateways or 0
    memory_mib = None
    if results.experiment == "density" and "memory" in medians and 0 < gateways < 1e12:
        memory_mib = medians["memory"] / gateways
    return MeasuredDemand(
        origin=f"{name} ({results.experiment}, {case})",
        cpu_s=medians["cpu"] / 1e6,
        database_cpu_s=medians.get("database_cpu", 0) / 1e6,
        memory_mib=memory_mib,
    )
