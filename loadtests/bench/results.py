"""What a benchmark measured: for each case and metric, one sample a round."""

import codecs
import csv
import io
import statistics
from enum import Enum
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import msgspec

from loadtests.load.checker import Verdict
from vsmgw.errors import InputError, check_version

VERSION = 1
_MAX_FILE_BYTES = 16 << 20


class Better(Enum):
    """Which way a metric improves."""

    HIGHER = "higher"
    LOWER = "lower"
    DEPENDS = "depends on the case"


class Metric(NamedTuple):
    title: str
    unit: str
    better: Better = Better.LOWER


METRICS = {
    "acks": Metric("Acks a second", "/s", Better.HIGHER),
    "stored": Metric("Readings a second into the store", "/s", Better.HIGHER),
    "rate": Metric("Highest rate within the latency limit", "/s", Better.HIGHER),
    "p50": Metric("Meter to concentrator, median", "ms"),
    "p99": Metric("Meter to concentrator, p99", "ms"),
    "ack_p50": Metric("Ack, median", "ms"),
    "ack_p99": Metric("Ack, p99", "ms"),
    "start": Metric("Start request to first ack", "s"),
    "reconnect": Metric("Until all meters are connected", "s"),
    "memory": Metric("Memory", "MiB"),
    "store_memory": Metric("The concentrator's memory", "MiB"),
    "cpu": Metric("Server CPU for each reading or handshake", "µs"),
    "database_cpu": Metric("PostgreSQL's CPU for each reading", "µs"),
    "written": Metric("Written for each reading", "B"),
    "disk": Metric("The store's growth for each reading", "B"),
    "acknowledged": Metric("Readings acknowledged before the kill", "", Better.DEPENDS),
    "lost": Metric("Acknowledged readings lost", ""),
    "ratio": Metric("Ratios within each round", "×", Better.DEPENDS),
}


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 or value == int(value) else f"{value:.3g}"


class Figure(msgspec.Struct):
    """One metric of one case."""

    case: str
    metric: str
    unit: str
    samples: Annotated[list[float], msgspec.Meta(min_length=1)]
    median: float = 0
    # Measured of a peer or a baseline. A threshold applies to it only by its case's full name.
    reference: bool = False

    @property
    def spread(self) -> float:
        return max(self.samples) - min(self.samples)


class Curve(msgspec.Struct):
    """A plot of lines for the report."""

    title: str
    x_label: str
    y_label: str
    logarithmic: bool = False
    # By name, (x, y) of every round.
    lines: dict[str, list[tuple[float, float]]] = {}

    def line(self, name: str) -> list[tuple[float, float]]:
        """The points of this line, to append to."""
        return self.lines.setdefault(name, [])


class Results(msgspec.Struct):
    """A benchmark's results.json."""

    experiment: str
    runtime: str
    vsmgw: str
    seed: int
    date: str
    machine: dict[str, Any]
    settings: dict[str, Any]
    version: int = VERSION
    figures: list[Figure] = []
    curves: list[Curve] = []
    verdict: Verdict = msgspec.field(default_factory=Verdict)
    warnings: list[str] = []
    # Whatever fails the run besides the checker.
    problems: list[str] = []

    @property
    def passed(self) -> bool:
        return self.verdict.clean and not self.problems

    def find(self, case: str, metric: str) -> Figure | None:
        for figure in self.figures:
            if figure.case == case and figure.metric == metric:
                return figure
        return None

    def add(self, case: str, *, reference: bool = False, **values: float) -> None:
        """One more sample of each of these metrics."""
        for metric, value in values.items():
            figure = self.find(case, metric)
            if figure is None:
                figure = Figure(case, metric, METRICS[metric].unit, [])
                self.figures.append(figure)
            figure.samples.append(value)
            figure.median = statistics.median(figure.samples)
            figure.reference = reference

    def add_ratio(self, name: str, metric: str, case: str, base: str) -> None:
        """`case` over `base`, round by round, so that changes in the machine's speed cancel out."""
        numerators = self.find(case, metric)
        denominators = self.find(base, metric)
        if numerators is None or denominators is None:
            return
        for numerator, denominator in zip(numerators.samples, denominators.samples, strict=True):
            if denominator:
                self.add(name, ratio=numerator / denominator)

    def warn(self, case: str, text: str | None) -> None:
        """A case keeps its first warning."""
        if text and not any(known.startswith(f"{case}: ") for known in self.warnings):
            self.warnings.append(f"{case}: {text}")

    def as_json(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self)) + b"\n"

    def as_csv(self) -> bytes:
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(("experiment", "case", "metric", "unit", "round", "value"))
        for each in self.figures:
            for round_, value in enumerate(each.samples, 1):
                writer.writerow((self.experiment, each.case, each.metric, each.unit, round_, value))
        return text.getvalue().encode()


class _Version(msgspec.Struct):
    version: int


def read(path: Path) -> Results:
    """A run's results.json, or its folder."""
    path = path / "results.json" if path.is_dir() else path
    with path.open("rb") as file:
        data = file.read(_MAX_FILE_BYTES + 1)
    if len(data) > _MAX_FILE_BYTES:
        raise InputError(f"{path} is larger than {_MAX_FILE_BYTES >> 20} MiB")
    # PowerShell's redirection writes UTF-16.
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf16 else "utf-8-sig")
        check_version(path, msgspec.json.decode(text, type=_Version).version, VERSION)
        return msgspec.json.decode(text, type=Results)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{path} is not the results.json of a benchmark: {error}") from None
