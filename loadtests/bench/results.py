"""What a benchmark measured: for each case and metric, one sample a round."""

import csv
import io
import statistics
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import msgspec

from loadtests.load.checker import Verdict
from vsmgw.errors import InputError, check_version

VERSION = 1
_MAX_FILE_BYTES = 16 << 20


class Metric(NamedTuple):
    title: str
    unit: str
    # 1 if more is better, -1 if less is, and 0 if that depends on the case.
    better: int = -1


METRICS = {
    "acks": Metric("Acks a second", "/s", 1),
    "stored": Metric("Readings a second into the store", "/s", 1),
    "rate": Metric("Highest rate within the latency limit", "/s", 1),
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
    "acknowledged": Metric("Readings acknowledged before the kill", "", 0),
    "lost": Metric("Acknowledged readings lost", ""),
    "ratio": Metric("Ratios within each round", "×", 0),
}


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 or value == int(value) else f"{value:.3g}"


class Figure(msgspec.Struct):
    case: str
    metric: str
    unit: str
    samples: Annotated[list[float], msgspec.Meta(min_length=1)]
    median: float = 0
    # A peer's or a baseline's. Thresholds apply to it only by name.
    reference: bool = False

    @property
    def spread(self) -> float:
        return max(self.samples) - min(self.samples)


class Curve(msgspec.Struct):
    title: str
    x_label: str
    y_label: str
    logarithmic: bool = False
    # By name, (x, y) of every round.
    lines: dict[str, list[tuple[float, float]]] = {}


class Results(msgspec.Struct):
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
        return next((f for f in self.figures if (f.case, f.metric) == (case, metric)), None)

    def add(self, case: str, *, reference: bool = False, **values: float | None) -> None:
        for metric, value in values.items():
            if value is None:
                continue
            if (figure := self.find(case, metric)) is None:
                self.figures.append(figure := Figure(case, metric, METRICS[metric].unit, []))
            figure.samples.append(value)
            figure.median, figure.reference = statistics.median(figure.samples), reference

    def add_ratio(self, name: str, metric: str, case: str, base: str) -> None:
        """Round by round, so that the machine's moods cancel out."""
        above, below = self.find(case, metric), self.find(base, metric)
        if above and below:
            for one, other in zip(above.samples, below.samples, strict=True):
                self.add(name, ratio=one / other if other else None)

    def warn(self, case: str, text: str | None) -> None:
        if text and not any(known.startswith(f"{case}: ") for known in self.warnings):
            self.warnings.append(f"{case}: {text}")

    def as_json(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self)) + b"\n"

    def as_csv(self) -> bytes:
        writer = csv.writer(text := io.StringIO())
        writer.writerow(("experiment", "case", "metric", "unit", "round", "value"))
        for each in self.figures:
            for count, value in enumerate(each.samples, 1):
                writer.writerow((self.experiment, each.case, each.metric, each.unit, count, value))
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
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        check_version(path, msgspec.json.decode(text, type=_Version).version, VERSION)
        return msgspec.json.decode(text, type=Results)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{path} is not the results.json of a benchmark: {error}") from None
