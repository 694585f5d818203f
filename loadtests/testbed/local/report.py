"""What a run on this machine puts into the summary: the supervisor's figures."""

from collections.abc import Mapping

from loadtests.testbed.interface import Figures, Presentation, Table
from loadtests.testbed.plots import compare_variants
from loadtests.wording import mttf, number, observed
from vsmgw.report import Page


def _bar_text(value: float) -> str:
    return number(value, digits=1 if value < 100 else 0)


class LocalPresentation(Presentation):
    """Shows the hosts' failures and repairs, and compares variants by downtime and latency."""

    def dependability_rows(self, figures: Figures) -> list[tuple[str, str]]:
        hosts = figures["dependability"]["gateway"]
        return [
            ("Restarts", str(figures["restarts"])),
            ("Hosts' MTTF", mttf(hosts)),
            ("Hosts' MTTR", number(hosts["mttr_s"], " s", 2)),
            ("Observed availability", observed(hosts["availability"])),
        ]

    def comparison_table(self, variants: Mapping[str, Figures]) -> Table:
        headers = (
            "Variant",
            "Offline per meter",
            "Median ack",
            "p99 ack",
            "Failures",
            "Rejuvenations",
            "Lost",
        )
        rows = [
            (
                name,
                number(figures["meter_offline_s"], " s", 2),
                number(figures["ack_latency_ms"].get("p50"), " ms"),
                number(figures["ack_latency_ms"].get("p99"), " ms"),
                figures["failures"],
                figures["rejuvenations"],
                figures["lost"],
            )
            for name, figures in variants.items()
        ]
        return Table(headers, rows)

    def add_comparison_plot(self, page: Page, variants: Mapping[str, Figures]) -> None:
        runs = variants.values()
        panels = {
            "Seconds offline per meter": [run["meter_offline_s"] for run in runs],
            "Median latency (ms)": [run["ack_latency_ms"].get("p50", 0) for run in runs],
            "p99 latency (ms)": [run["ack_latency_ms"].get("p99", 0) for run in runs],
        }
        page.figure(
            compare_variants(list(variants), panels, _bar_text),
            "Downtime is the time that a meter had no MQTT session, planned or not.",
        )
