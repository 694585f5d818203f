"""A campaign's summary and HTML report."""

from collections.abc import Mapping, Sequence
from typing import Any

from loadtests import workspace as stage
from loadtests.campaign import cluster_report, plots
from loadtests.campaign.runner import Outcome
from loadtests.campaign.wording import number, percent
from vsmgw.report import Page

Results = Mapping[str, Any]
_INJECTED = (
    "Injected failures test the method: detection, recovery, the log and the fit. They say "
    "nothing about vsmgw's own reliability; a soak test (vsmgw campaign --no-faults) measures that."
)
_TROUBLES = ("lost", "duplicated", "altered", "unexpected")


def conclusion(results: Results) -> str:
    counts = ", ".join(f"{results[name]:,} {name}" for name in _TROUBLES)
    text = f"{results['acknowledged']:,} readings acknowledged, "
    text += f"{results['delivered']:,} delivered: {counts}."
    return " ".join([text, *(f"But {problem}." for problem in results["problems"])])


def _uncovered(results: Results) -> list[str]:
    missed = [kind for kind, each in results["coverage"].items() if not each["took_effect"]]
    notes = (
        [f"Not covered: {', '.join(missed)}. A longer run reaches more kinds."] if missed else []
    )
    return notes + list(results.get("left_out", ()))


def summary_rows(results: Results) -> list[tuple[str, str]]:
    latency, hosts = results["ack_latency_ms"], results["dependability"]["gateway"]
    others = ("concentrator", "door")
    starts = [
        took for service_name, took in results["startup_s"].items() if service_name not in others
    ]
    effective = sum(each["took_effect"] for each in results["coverage"].values())
    rows = [
        ("Host start-up", f"{min(starts):.1f} to {max(starts):.1f} s"),
        ("Acks a second", number(results["acks_per_s"], digits=0)),
        ("Median ack", number(latency.get("p50"), " ms")),
        ("p99 ack", number(latency.get("p99"), " ms")),
        ("Faults with effect", f"{effective} of {results['faults']}"),
        ("Failures", str(results["failures"])),
        ("Restarts", str(results["restarts"])),
        ("Hosts' MTTF", number(hosts["mttf_s"], " s")),
        ("Hosts' MTTR", number(hosts["mttr_s"], " s", 2)),
        ("Hosts' availability", percent(hosts["availability"])),
    ]
    if cluster := results.get("cluster"):
        # The supervisor's figures give way to the meters' own.
        rows[-4:] = [
            ("Availability for meters", percent(cluster["availability"])),
            ("Of forwarding", percent(cluster["forwarding_availability"])),
        ]
    return [row for row in rows if row[1] not in ("–", "0 of 0")]


def notes(results: Results) -> list[str]:
    return [*_uncovered(results), *([_INJECTED] if results["faults"] else [])]


def _timeline(page: Page, outcome: Outcome) -> None:
    page.figure(
        plots.timeline(outcome),
        "Faults (triangles), the failures that were seen (bars), and what meters got. Latency "
        "counts from when a reading was due, so it includes the wait through an outage.",
    )


def single(outcome: Outcome, results: Results) -> Page:
    page = Page(outcome.scenario.title, stage.describe_run(dict(results)))
    page.verdict(conclusion(results), results["passed"])
    page.tiles(summary_rows(results))
    for note in notes(results):
        page.note(note)
    if outcome.cluster:
        page.heading("Failover")
        cluster_report.add_sections(page, outcome.cluster, results["cluster"])
    page.heading("Timeline")
    _timeline(page, outcome)
    page.heading("Failures and repairs")
    parts = {f"{part}, this run": each for part, each in results["dependability"].items()}
    parts |= {f"{part}, all runs": each for part, each in results.get("whole_log", {}).items()}
    page.table(
        ("Component", "Up-time", "Failures", "Of them injected", "MTTF", "MTTR", "Availability"),
        [
            (
                name,
                number(each["up_time_s"], " s", 0),
                each["failures"],
                each["injected"],
                number(each["mttf_s"], " s"),
                number(each["mttr_s"], " s", 2),
                percent(each["availability"]),
            )
            for name, each in parts.items()
            if each["up_time_s"]
        ],
    )
    page.text("Up-time is summed over hosts. A planned restart is neither up-time nor a failure.")
    if results["coverage"] and not outcome.scenario.growth:
        page.heading("Fault coverage")
        page.table(
            (
                "Kind",
                "Injected",
                "Took effect",
                "On the concentrator",
                "Failures",
                "Proof, for one",
            ),
            [(kind, *each.values()) for kind, each in results["coverage"].items()],
        )
    page.heading("Start-up and resources")
    page.table(
        ("Service", "Ready after, started together"),
        [
            (service_name, number(took, " s", 2))
            for service_name, took in sorted(results["startup_s"].items())
        ],
    )
    page.figure(plots.resources(outcome), "Memory and descriptors of each service.")
    return page


def comparison_table(results: Results) -> tuple[Sequence[str], list[Sequence[object]]]:
    if results["runtime"] == "swarm":
        return cluster_report.comparison_table(results)
    headers = (
        "Variant",
        "Offline per meter",
        "Median ack",
        "p99 ack",
        "Failures",
        "Rejuvenations",
        "Lost",
    )
    return headers, [
        (
            name,
            number(each["meter_offline_s"], " s", 2),
            number(each["ack_latency_ms"].get("p50"), " ms"),
            number(each["ack_latency_ms"].get("p99"), " ms"),
            each["failures"],
            each["rejuvenations"],
            each["lost"],
        )
        for name, each in results["variants"].items()
    ]


def compared(title: str, outcomes: Mapping[str, Outcome], results: Results) -> Page:
    page = Page(title, stage.describe_run(dict(results)))
    page.verdict(conclusion(results), results["passed"])
    page.table(*comparison_table(results))
    if results["runtime"] == "swarm":
        page.figure(
            cluster_report.comparison(results["variants"]),
            "Shares of the time. A meter is unserved while it waits for an ack too long, or for a "
            "new connection.",
        )
    else:
        page.figure(
            plots.comparison(results["variants"]),
            "Downtime is the time that a meter had no MQTT session, planned or not.",
        )
    for name, outcome in outcomes.items():
        page.heading(f"Variant: {name}")
        if outcome.cluster:
            cluster_report.add_sections(page, outcome.cluster, results["variants"][name]["cluster"])
        _timeline(page, outcome)
        page.figure(plots.resources(outcome), "Memory and descriptors of each service.")
    return page
