"""A campaign's HTML report."""

from collections.abc import Mapping

from loadtests.campaign import explanation, plots, summary
from loadtests.campaign.runner import RunResult
from loadtests.provenance import describe_run
from loadtests.testbed.interface import Figures, Presentation
from loadtests.wording import mttf, number, observed
from vsmgw.report import Page


def single_page(run: RunResult, results: Figures, presentation: Presentation) -> Page:
    page = _new_page(run.scenario.title, results)
    page.tiles(summary.key_figures(results, presentation))
    for note in summary.notes(results):
        page.note(note)
    run.findings.add_sections(page, results, with_heading=True)
    page.heading("Timeline")
    _add_timeline(page, run)
    _add_failures(page, results)
    if results["coverage"] and not run.scenario.growth:
        _add_coverage(page, results)
    page.heading("Start-up and resources")
    startups = sorted(results["startup_s"].items())
    page.table(
        ("Service", "Ready after, started together"),
        [(service_name, number(took_s, " s", 2)) for service_name, took_s in startups],
    )
    _add_resources(page, run)
    return page


def comparison_page(
    title: str, runs: Mapping[str, RunResult], results: Figures, presentation: Presentation
) -> Page:
    variants = results["variants"]
    page = _new_page(title, results)
    page.table(*presentation.comparison_table(variants))
    if len(variants) > 1:
        presentation.add_comparison_plot(page, variants)
    for name, run in runs.items():
        page.heading(f"Variant: {name}")
        run.findings.add_sections(page, variants[name], with_heading=False)
        _add_timeline(page, run)
        _add_resources(page, run)
    return page


def _new_page(title: str, results: Figures) -> Page:
    page = Page(title, describe_run(results))
    explanation.opening(results).add_to(page)
    return page


def _add_timeline(page: Page, run: RunResult) -> None:
    page.figure(
        plots.timeline(run),
        "Faults (triangles), the failures that were seen (bars), and what meters got. Latency "
        "counts from when a reading was due, so it includes the wait through an outage.",
    )


def _add_resources(page: Page, run: RunResult) -> None:
    page.figure(plots.resources(run), "Memory and descriptors of each service.")


def _add_failures(page: Page, results: Figures) -> None:
    headers = (
        "Component",
        "Up-time",
        "Failures",
        "Of them injected",
        "MTTF",
        "MTTR",
        "Observed availability",
    )
    scopes = {"this run": results["dependability"], "all runs": results.get("whole_log", {})}
    rows = [
        (
            f"{component}, {scope}",
            number(figures["up_time_s"], " s", 0),
            figures["failures"],
            figures["injected"],
            mttf(figures),
            number(figures["mttr_s"], " s", 2),
            observed(figures["availability"]),
        )
        for scope, components in scopes.items()
        for component, figures in components.items()
        if figures["up_time_s"] or figures["failures"]
    ]
    page.heading("Failures and repairs")
    page.table(headers, rows)
    page.text(
        "Up-time is summed over hosts. MTTF is the mean time to failure, or without a failure its "
        "lower bound at 95 % confidence. MTTR is the mean time to repair. The observed "
        "availability is up-time divided by up-time and outages, also those that never ended. A "
        "planned restart counts as neither."
    )
    if "whole_log" in results:
        page.text("All runs are those in this folder's failure log, of whatever release.")


def _add_coverage(page: Page, results: Figures) -> None:
    columns = {
        "Injected": "injected",
        "Took effect": "took_effect",
        "On the concentrator": "on_concentrator",
        "Failures": "failures",
        "Proof, for one": "proof",
    }
    rows = [
        (kind, *(counts[key] for key in columns.values()))
        for kind, counts in results["coverage"].items()
    ]
    page.heading("Fault coverage")
    page.table(("Kind", *columns), rows)
