"""A household's demands, from the results.json that `vsmgw bench` writes."""

import statistics
from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec

from vsmgw.errors import InputError, check_version
from vsmgw.planning.capacity.schema import Benchmark
from vsmgw.planning.sources import Sources
from vsmgw.tomlfile import read_text

VERSION = 1
_UNITS = {"cpu": "µs", "database_cpu": "µs", "memory": "MiB"}
_FEW_READINGS = 1000


class _Version(msgspec.Struct):
    version: int


class _Figure(msgspec.Struct):
    case: str
    metric: str
    unit: str
    samples: Annotated[list[float], msgspec.Meta(min_length=1)]
    reference: bool = False


class _Settings(msgspec.Struct):
    gateways: int | None = None


class _Verdict(msgspec.Struct):
    acknowledged: int = 0
    lost: int = 0
    duplicated: int = 0
    altered: int = 0
    unexpected: int = 0


class _Results(msgspec.Struct):
    experiment: str
    figures: list[_Figure]
    settings: _Settings
    verdict: _Verdict
    problems: list[str] = []
    warnings: list[str] = []


class Measured(NamedTuple):
    origin: str
    # For each reading: of gateways and concentrators together, and of PostgreSQL.
    cpu_s: float
    database_cpu_s: float
    # For each gateway. Only `density` measures it.
    memory_mib: float | None


def _read(path: Path) -> _Results:
    try:
        text = read_text(path)
        check_version(path, msgspec.json.decode(text, type=_Version).version, VERSION)
        return msgspec.json.decode(text, type=_Results)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path} is not the results.json of a benchmark: {error}") from None
    except OSError as error:
        raise InputError(f"benchmark: {path}: {error.strerror}") from None


def _case(results: _Results, wanted: str | None, name: str) -> str:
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


def _note_doubts(results: _Results, case: str, name: str, sources: Sources) -> None:
    verdict = results.verdict
    if results.problems or any(msgspec.structs.astuple(verdict)[1:]):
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


def measured(benchmark: Benchmark, sources: Sources) -> Measured:
    name, path = benchmark.results, sources.path(benchmark.results)
    results = _read(sources.path(f"{name}/results.json") if path.is_dir() else path)
    case, found = _case(results, benchmark.case, name), {}
    for each in results.figures:
        if each.case == case and each.metric in _UNITS:
            found[each.metric] = value = statistics.median(each.samples)
            if each.unit != _UNITS[each.metric] or not 0 <= value <= 1e12:
                raise InputError(f"{name}: {each.metric} cannot be {value:g} {each.unit!r}")
    _note_doubts(results, case, name, sources)
    gateways, memory = results.settings.gateways or 0, None
    if results.experiment == "density" and "memory" in found and 0 < gateways < 1e12:
        memory = found["memory"] / gateways
    origin = f"{name} ({results.experiment}, {case})"
    return Measured(origin, found["cpu"] / 1e6, found.get("database_cpu", 0) / 1e6, memory)
