"""What a run on a swarm adds to the figures, the logs, the summary and the report.

Its figures stand under the key "cluster" of a run's results.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from loadtests.faults.kinds import WITHOUT_TARGET
from loadtests.testbed.interface import Figures, Findings, Presentation, Table
from loadtests.testbed.plots import compare_variants
from loadtests.testbed.swarm import failover, logs, plots, prediction
from loadtests.testbed.swarm.failover import SwarmHistory
from loadtests.wording import mttf, number, observed, percent
from vsmgw import failurelog
from vsmgw.failurelog import Record
from vsmgw.report import Page

_AVAILABILITIES = (
    "This run has several availabilities. That of one part counts its time until it is replaced, "
    "though other replicas serve meanwhile. That for meters counts only the time that each meter "
    "waited. A host counts as down while any of its meters waits, so its own is usually "
    "lower. That of forwarding counts the time in which readings were late at the concentrator."
)


def _target(row: Figures) -> str:
    if row["kind"] in WITHOUT_TARGET:
        return "all"
    if row["leader"]:
        return f"{row['target']}, leader"
    if row["served"]:
        return f"{row['target']}, follower"
    return str(row["target"])


def _failover_table(cluster: Figures, *, with_proof: bool) -> Table:
    headers = ["Fault", "Target", "Meters hit", "Failover", "Keep-alive", "Forwarding", "Repair"]
    if with_proof:
        headers.append("Proof")
    rows = []
    for each in cluster["failovers"]:
        row = [
            each["kind"],
            _target(each),
            each["meters"],
            number(each["failover_s"], " s", 2),
            f"{each['keep_alive_s']} s",
            number(each["forwarding_s"], " s", 2),
            number(each["repair_s"], " s"),
        ]
        if with_proof:
            row.append(each["proof"] or "none")
        rows.append(row)
    return Table(headers, rows)


def _parts_table(cluster: Figures) -> Table:
    headers = ("Part", "How many", "Up-time", "Failures", "MTTF", "MTTR", "Availability of one")
    rows = [
        (
            name,
            part["count"],
            number(part["up_time_s"], " s", 0),
            part["failures"],
            mttf(part),
            number(part["mttr_s"], " s"),
            observed(part["availability"]),
        )
        for name, part in cluster["parts"].items()
    ]
    return Table(headers, rows)


def _prediction_table(runs: Mapping[str, Figures]) -> Table:
    headers = ("Available to meters", "Observed", "Predicted", "95 %", "If failover took no time")
    rows = []
    for name, figures in runs.items():
        cluster = figures["cluster"]
        if predicted := cluster.get("predicted"):
            row = (
                name,
                observed(cluster["availability"]),
                percent(predicted["availability"]),
                " to ".join(map(percent, predicted["availability_interval"])),
                percent(predicted["without_failover"]),
            )
            rows.append(row)
    return Table(headers, rows)


def _percent_down(availability: float | None) -> float:
    return 0 if availability is None else 100 * (1 - availability)


class SwarmFindings(Findings):
    """One run's failovers, and the failures and repairs of its replicas, nodes and database."""

    def __init__(self, problems: list[str], history: SwarmHistory) -> None:
        super().__init__(problems)
        self._history = history

    def records(self) -> list[Record]:
        return logs.of_services(self._history)

    def figures(self) -> dict[str, Any]:
        return {"cluster": failover.summarize(self._history)}

    def write_files(self, figures: Figures, out: Path, suffix: str, *, append: bool) -> None:
        """A log of the parts, and a block diagram that reads it."""
        path = out / f"parts{suffix}.jsonl"
        if not append:
            path.unlink(missing_ok=True)
        for record in logs.of_parts(self._history):
            failurelog.append(path, record)
        cluster = figures["cluster"]
        cluster["parts_log"] = path.name
        cluster["predicted"] = prediction.predict(cluster, path)

    def add_sections(self, page: Page, figures: Figures, *, with_heading: bool) -> None:
        cluster = figures["cluster"]
        if with_heading:
            page.heading("Failover")
        page.figure(
            plots.timeline(self._history),
            "Faults (grey), the meters that waited for an ack, and the share of each part that "
            "worked.",
        )
        if cluster["failovers"]:
            page.table(*_failover_table(cluster, with_proof=True))
            labels = [f"{row['kind']}: {_target(row)}" for row in cluster["failovers"]]
            page.figure(
                plots.failovers(cluster, labels),
                "From each fault until every meter that it hit had an ack again, and until the "
                "concentrator got newer readings from every shard. For a rolling update, it is "
                "the longest wait.",
            )
        page.table(*_parts_table(cluster))
        page.text(_AVAILABILITIES)
        if predicted := cluster.get("predicted"):
            page.table(*_prediction_table({"This run": figures}))
            page.text(
                "The prediction is a block diagram of these parts, which takes their failures as "
                f"independent. `vsmgw plan availability {predicted['plan']}` shows it."
            )


class SwarmPresentation(Presentation):
    """Shows availability as the meters saw it, since a swarm has no supervisor."""

    def dependability_rows(self, figures: Figures) -> list[tuple[str, str]]:
        cluster = figures["cluster"]
        return [
            ("Availability for meters", observed(cluster["availability"])),
            ("Of forwarding", observed(cluster["forwarding_availability"])),
        ]

    def comparison_table(self, variants: Mapping[str, Figures]) -> Table:
        headers = (
            "Variant",
            "Available to meters",
            "Forwarding",
            "Of a replica",
            "Its MTTF",
            "Its MTTR",
            "Lost",
        )
        rows = []
        for name, figures in variants.items():
            cluster = figures["cluster"]
            replica = cluster["parts"]["gateway"]
            row = (
                name,
                observed(cluster["availability"]),
                observed(cluster["forwarding_availability"]),
                observed(replica["availability"]),
                mttf(replica),
                number(replica["mttr_s"], " s"),
                figures["lost"],
            )
            rows.append(row)
        return Table(headers, rows)

    def add_comparison_plot(self, page: Page, variants: Mapping[str, Figures]) -> None:
        clusters = [figures["cluster"] for figures in variants.values()]
        panels = {
            "Meters unserved (%)": [_percent_down(each["availability"]) for each in clusters],
            "Forwarding stalled (%)": [
                _percent_down(each["forwarding_availability"]) for each in clusters
            ],
            "A host's replica down (%)": [
                _percent_down(each["parts"]["gateway"]["availability"]) for each in clusters
            ],
        }
        page.figure(
            compare_variants(list(variants), panels, "{:.3g}".format),
            "Shares of the time. A meter is unserved while it waits for an ack too long, or for a "
            "new connection.",
        )

    def fault_tables(self, figures: Figures) -> list[Table]:
        table = _failover_table(figures["cluster"], with_proof=False)
        return [table] if table.rows else []

    def closing_tables(self, runs: Mapping[str, Figures]) -> list[Table]:
        table = _prediction_table(runs)
        return [table] if table.rows else []
