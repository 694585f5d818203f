"""What a benchmark measured: for each case and metric, one sample a round."""

import codecs
import csv
import io
import statistics
from collections.abc import Iterable
from enum import Enum
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import msgspec

from loadtests.load.checker import Verdict
from vsmgw.errors import InputError, check_version

VERSION = 1
_MAX_FILE_BYTES = 16 << 20
# With 100 rounds of each, results.json stays well below the size that `read` accepts.
_MAX_LATENCIES = 200
_MAX_MARKS = 100
# About evenly spaced on the usual axis, where each further nine takes the same room.
PERCENTILES = (50, 70, 80, 90, 95, 97, 98, 99, 99.5, 99.7, 99.8, 99.9, 99.95, 99.97, 99.98, 99.99)
TO_ACK = "to the ack"
TO_STORE = "to the store"
# The name of the mark of a stage that sends nothing.
PAUSE = "pause"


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
    "offered": Metric("Readings offered a second", "/s", Better.DEPENDS),
    "stored": Metric("Readings a second into the store", "/s", Better.HIGHER),
    "rate": Metric("Highest rate within the latency limit", "/s", Better.HIGHER),
    "sustained": Metric("Highest rate that is kept up, stored within 15 s", "/s", Better.HIGHER),
    "all_stored": Metric("Until every household's reading is stored", "s"),
    "p50": Metric("Meter to concentrator, median", "ms"),
    "p99": Metric("Meter to concentrator, p99", "ms"),
    "ack_p50": Metric("Ack, median", "ms"),
    "ack_p99": Metric("Ack, p99", "ms"),
    "within": Metric("Stored within 10 ms", "%", Better.HIGHER),
    "ack_within": Metric("Acknowledged within 10 ms", "%", Better.HIGHER),
    "request_p50": Metric("A household's request, median", "ms"),
    "request_p99": Metric("A household's request, p99", "ms"),
    "commands": Metric("Commands confirmed", "", Better.DEPENDS),
    "confirmed_p50": Metric("Command to the device's confirmation, median", "ms"),
    "confirmed_max": Metric("Command to the device's confirmation, longest", "ms"),
    "filing": Metric("Leg 1: until the command is filed", "ms"),
    "delivery": Metric("Leg 2: until the device has it", "ms"),
    "confirmation": Metric("Leg 3: until the gateway has stored the confirmation", "ms"),
    "report": Metric("Leg 4: until the concentrator has it", "ms"),
    "notice": Metric("Leg 5: until the controller has seen it", "ms"),
    "start": Metric("Start request to first ack", "s"),
    "reconnect": Metric("Until all meters are connected", "s"),
    "memory": Metric("Memory", "MiB"),
    "store_memory": Metric("The concentrator's memory", "MiB"),
    "cpu": Metric("Server CPU for each reading or handshake", "µs"),
    "total_cpu": Metric("CPU of all processes for each reading", "µs"),
    "gateway_cpu": Metric("The gateway host's CPU for each reading", "µs"),
    "concentrator_cpu": Metric("The concentrator's CPU for each reading", "µs"),
    "broker_cpu": Metric("The broker's CPU for each reading", "µs"),
    "subscriber_cpu": Metric("The subscriber's CPU for each reading", "µs"),
    "database_cpu": Metric("PostgreSQL's CPU for each reading", "µs"),
    "result_cpu": Metric("The gateway host's CPU for each result", "µs"),
    "result_database_cpu": Metric("PostgreSQL's CPU for each result", "µs"),
    "written": Metric("Written for each reading", "B"),
    "disk": Metric("The store's growth for each reading", "B"),
    "acknowledged": Metric("Readings acknowledged before the kill", "", Better.DEPENDS),
    "lost": Metric("Acknowledged readings lost", ""),
    "ratio": Metric("Ratios within each round", "×", Better.DEPENDS),
}


def number(value: float) -> str:
    if 99.9 < value < 100:
        # A share that falls short must not read as 100 %.
        return f"{min(value, 99.99):.4g}"
    return f"{value:,.0f}" if abs(value) >= 100 or value == int(value) else f"{value:.3g}"


class RatioTerms(NamedTuple):
    """What a ratio divides: `metric` of `case` by that of `base`."""

    metric: str
    case: str
    base: str


class Figure(msgspec.Struct):
    """One metric of one case."""

    case: str
    metric: str
    unit: str
    samples: Annotated[list[float], msgspec.Meta(min_length=1)]
    median: float = 0
    # Measured of a peer or a baseline. A threshold applies to it only by its case's full name.
    reference: bool = False
    terms: RatioTerms | None = None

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


class Moment(NamedTuple):
    """The latencies that ended in a short stretch of a round, up to `time_s`."""

    time_s: float
    p50_ms: float
    p99_ms: float


class Mark(NamedTuple):
    """The start of a stage, in seconds since the load began."""

    time_s: float
    name: str


class LatencyRound(NamedTuple):
    """One round's latencies, as the module `latencies` condenses them."""

    samples: int
    # At the first so many of PERCENTILES: as far as the samples reach.
    percentiles_ms: list[float]
    moments: list[Moment]


class Latency(msgspec.Struct):
    """One case's latency up to one point, by percentile and over time."""

    case: str
    # As in "to the ack".
    span: str
    reference: bool = False
    # For each round, at the first so many of PERCENTILES.
    percentiles_ms: list[list[float]] = []
    # These three are of the round with the highest peak.
    worst_round: int = 0
    moments: list[Moment] = []
    marks: list[Mark] = []


def _peak_ms(moments: Iterable[Moment]) -> float:
    return max((each.p99_ms for each in moments), default=0)


class Finding(msgspec.Struct):
    """Whether a case meets a requirement from outside. It does not decide the exit code."""

    case: str
    requirement: str
    verdict: Literal["met", "missed", "undecided"]
    reason: str

    def __str__(self) -> str:
        return f"{self.requirement}, {self.case}: {self.verdict}. {self.reason}."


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
    latencies: list[Latency] = []
    findings: list[Finding] = []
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

    def add_verdict(self, case: str, verdict: Verdict, *, reference: bool = False) -> None:
        """A reference's readings are not counted as vsmgw's, but harm to them fails the run too."""
        if not reference:
            self.verdict += verdict
        elif not verdict.clean:
            self.problems.append(f"{case}: of its readings, {verdict.harms}")

    def add_ratio(self, name: str, metric: str, case: str, base: str) -> None:
        """`case` over `base`, round by round, so that changes in the machine's speed cancel out."""
        numerators = self.find(case, metric)
        denominators = self.find(base, metric)
        if numerators is None or denominators is None:
            return
        for numerator, denominator in zip(numerators.samples, denominators.samples, strict=True):
            if denominator:
                self.add(name, ratio=numerator / denominator)
        if ratio := self.find(name, "ratio"):
            ratio.terms = RatioTerms(metric, case, base)

    def add_latency(
        self,
        case: str,
        span: str,
        measured: LatencyRound,
        marks: Iterable[tuple[float, str]] = (),
        *,
        reference: bool = False,
    ) -> None:
        """One more round. `marks` are its stages' starts and names."""
        if not measured.samples:
            return
        known = (each for each in self.latencies if each.case == case and each.span == span)
        latency = next(known, None)
        if latency is None:
            if len(self.latencies) >= _MAX_LATENCIES:
                self.warn("Report", f"only the first {_MAX_LATENCIES} latencies are plotted")
                return
            latency = Latency(case, span, reference)
            self.latencies.append(latency)
        latency.percentiles_ms.append(measured.percentiles_ms)
        if _peak_ms(measured.moments) >= _peak_ms(latency.moments):
            latency.worst_round = len(latency.percentiles_ms)
            latency.moments = measured.moments
            latency.marks = [Mark(*each) for each in marks][:_MAX_MARKS]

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
