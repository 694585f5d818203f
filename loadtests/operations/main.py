"""The operations campaign, from its scenario to report.html, results.json and failures.jsonl."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import msgspec

from loadtests import interrupts
from loadtests.campaign import outputs
from loadtests.faults.instrumentation import find_libfaketime
from loadtests.operations import failure_log, report
from loadtests.operations.findings import OperationsResult
from loadtests.operations.release import INSTALLED, Program, Release, in_container
from loadtests.operations.runner import OperationsRunner
from loadtests.operations.site import OperatedSite
from loadtests.operations.steps import SQLITE_STEPS
from loadtests.provenance import provenance
from loadtests.scenario_schema import Operations, Scenario, StepName
from loadtests.testbed.infrastructure import Placement
from loadtests.testbed.subject import Subject
from loadtests.workspace import work_folder
from vsmgw import failurelog
from vsmgw.cli.common import say
from vsmgw.errors import InputError, VsmgwError
from vsmgw.site import Site


def _libfaketime() -> Path:
    path = find_libfaketime()
    if path is None:
        raise InputError("the operations campaign needs libfaketime: apt install libfaketime")
    return path


def plan_steps(plan: Operations, placement: Placement) -> tuple[list[StepName], list[str]]:
    """The steps that are possible here, and notes on the others. Raises InputError if no run is."""
    if placement.runtime == "swarm":
        raise InputError("the operations campaign runs on one machine, and not on a swarm")
    placement.check()
    _libfaketime()
    left_out = [name for name in plan.steps if placement.store and name in SQLITE_STEPS]
    steps = [name for name in plan.steps if name not in left_out]
    return steps, [f"Left out {name}: it is for SQLite." for name in left_out]


def run_operations(
    scenario: Scenario,
    plan: Operations,
    seed: int,
    placement: Placement,
    subject: Subject,
    out: Path,
) -> bool:
    """Prints the summary, and returns whether the campaign found no failure."""
    steps, left_out = plan_steps(plan, placement)
    libfaketime = _libfaketime()
    outputs.check_earlier_log(out, is_soak=False)
    runtime = subject.runtime_for(placement.runtime)
    placement = placement._replace(runtime="process" if runtime == "auto" else runtime)

    with work_folder(out) as work:
        with _open_release(subject, placement.runtime, work, libfaketime) as release:
            site = OperatedSite(release, work, libfaketime)
            running = _run(site, scenario, plan.days, steps, seed, placement, subject.label_name)
            version, run = interrupts.run(running)
        say("Writing the report")
        log = work / outputs.LOG_NAME
        _write_log(log, Site(site.root), run)
        results: dict[str, Any] = {
            **outputs.head(placement, injected=True),
            **provenance(seed),
            "vsmgw": version,
            "label": run.label,
            "left_out": left_out,
            **report.figures(run),
            "scenario": msgspec.to_builtins(scenario),
        }
        outputs.write(out, report.page(scenario.title, run, results), results, log)
    report.print_summary(results, out / outputs.REPORT_NAME)
    return bool(results["passed"])


def _open_release(
    subject: Subject, runtime: str, work: Path, libfaketime: Path
) -> AbstractContextManager[Release]:
    image = subject.deployment(runtime, say).image
    if image is not None:
        return in_container(image, work, libfaketime)
    return nullcontext(Program([str(subject.program)] if subject.program else INSTALLED))


async def _run(
    site: OperatedSite,
    scenario: Scenario,
    days: int,
    steps: Sequence[StepName],
    seed: int,
    placement: Placement,
    label_name: str | None,
) -> tuple[str, OperationsResult]:
    """The release's version, and what its run gave."""
    words = (await site.run("--version")).split()
    if "vsmgw" not in "".join(words):
        raise InputError("--program or --image is no release of vsmgw: see its --version")
    version = words[-1]
    await site.create(scenario.site.gateways, scenario.site_settings(), placement.store)
    try:
        return version, await OperationsRunner(site, days, seed, say).run(steps, label_name)
    finally:
        # If this fails, the services go with the work folder or the container.
        with suppress(VsmgwError):
            await site.run("down", site.root)


def _write_log(path: Path, site: Site, run: OperationsResult) -> None:
    site.failure_log.touch()
    path.touch()
    failure_log.write(path, site.registry().site, failurelog.read(site.failure_log), run)
