"""A whole campaign: from its scenario to report.html, results.json and failures.jsonl."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from loadtests import interrupts
from loadtests.campaign import figures, outputs, report, summary
from loadtests.campaign.feasibility import adapt
from loadtests.campaign.runner import CampaignRunner, RunResult
from loadtests.provenance import provenance
from loadtests.scenario_schema import Growth, Scenario
from loadtests.testbed.infrastructure import Placement, provide
from loadtests.testbed.interface import Presentation, RunSetup
from loadtests.testbed.registry import testbed_for
from loadtests.testbed.subject import Subject
from loadtests.workspace import work_folder
from vsmgw import analysis, failurelog
from vsmgw.cli.common import printable, say
from vsmgw.fleet.deployment import Deployment
from vsmgw.reliability import analyse
from vsmgw.report import Page


def run_campaign(
    scenario: Scenario, seed: int, placement: Placement, subject: Subject, out: Path
) -> bool:
    """Prints the summary, and returns whether the campaign passed.

    A run with faults replaces the failure log in `out`. A soak test appends to it.
    """
    placement.check()
    placement = placement._replace(runtime=subject.runtime_for(placement.runtime))
    # Refuse early, before an image is built. The runtime that `auto` becomes may rule out more.
    adapt(scenario, placement)
    is_soak = not scenario.kinds
    outputs.check_earlier_log(out, is_soak=is_soak)
    with work_folder(out) as work:
        deployment = subject.deployment(placement.runtime, say)
        placement = placement._replace(runtime=deployment.kind)
        scenario, left_out = adapt(scenario, placement)
        if is_soak:
            # Results that say "injected" let a fault run replace the log. They must not
            # outlast this run, which adds real failures to it, even if it is killed.
            (out / outputs.RESULTS_NAME).unlink(missing_ok=True)
        log = (out if is_soak else work) / outputs.LOG_NAME
        runs = _run_variants(scenario, seed, placement, subject, deployment, work, log)

        say("Writing the report")
        first_run = next(iter(runs.values()))
        results: dict[str, Any] = {
            **outputs.head(placement, injected=not is_soak),
            **provenance(seed),
            # The release that was tested, which need not be the harness's own.
            "vsmgw": first_run.version,
            "label": first_run.label,
            "left_out": left_out,
        }
        presentation = testbed_for(placement.runtime).presentation
        if scenario.variant:
            page = _evaluate_variants(scenario, runs, presentation, results, out)
        else:
            [run] = runs.values()
            page = _evaluate_single(run, presentation, results, out, log)
        outputs.write(out, page, results, log)
    summary.print_summary(results, presentation, out / outputs.REPORT_NAME)
    return bool(results["passed"])


def _run_variants(
    scenario: Scenario,
    seed: int,
    placement: Placement,
    subject: Subject,
    deployment: Deployment,
    work: Path,
    log: Path,
) -> dict[str, RunResult]:
    """Each variant's run by its name. A scenario without variants has one run, without a name."""
    testbed_class = testbed_for(placement.runtime)
    plans = {variant.name: scenario.under(variant) for variant in scenario.variant}
    runs = {}
    for name, plan in (plans or {"": scenario}).items():
        if name:
            say(f"Variant: {printable(name)}")
        # Each variant gets new nodes, since a fault may have destroyed one.
        with provide(
            deployment, work, say, nodes=placement.nodes, store=placement.store
        ) as infrastructure:
            setup = RunSetup(
                plan,
                seed,
                deployment,
                infrastructure,
                work,
                log,
                say,
                subject.program,
                subject.label_name,
            )
            runner = CampaignRunner(setup, testbed_class(setup))
            runs[name] = interrupts.run(runner.run(), runner.finish_early)
        shutil.rmtree(work / "faults", ignore_errors=True)
    return runs


def _evaluate_variants(
    scenario: Scenario,
    runs: Mapping[str, RunResult],
    presentation: Presentation,
    results: dict[str, Any],
    out: Path,
) -> Page:
    """Completes `results`, writes the testbed's own files, and returns the report."""
    results |= figures.totals(runs)
    is_soak = not results["injected"]
    for number, (name, run) in enumerate(runs.items(), 1):
        run.findings.write_files(results["variants"][name], out, f"-{number}", append=is_soak)
    return report.comparison_page(scenario.title, runs, results, presentation)


def _evaluate_single(
    run: RunResult, presentation: Presentation, results: dict[str, Any], out: Path, log: Path
) -> Page:
    """Completes `results`, writes the testbed's own files, and returns the report."""
    results |= figures.summarize(run)
    is_soak = not results["injected"]
    run.findings.write_files(results, out, "", append=is_soak)
    if is_soak:
        results["whole_log"] = figures.dependability_by_component(failurelog.read(log), run)
    page = report.single_page(run, results, presentation)
    if run.scenario.growth or is_soak:
        _add_fit(page, results, log, run.scenario.growth)
    return page


def _add_fit(page: Page, results: dict[str, Any], log: Path, growth: Growth | None) -> None:
    """Fits the kills of a growth schedule, or else the real failures of every component."""
    truth = None
    if growth:
        truth = {"lambda0": growth.lambda0, "theta": growth.theta}
        data = analysis.load(log, "s", component="gateway", origin="injected")
    else:
        data = analysis.load(log, "s", origin="real")
    fit = analyse(data)
    results["fit"] = fit.to_json()
    results["truth"] = truth
    analysis.add_growth_sections(page, fit, truth)
