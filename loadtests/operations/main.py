"""The operations campaign, from its scenario to report.html, results.json and failures.jsonl."""

import secrets
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from loadtests import interrupts
from loadtests.campaign import outputs
from loadtests.faults.instrumentation import find_libfaketime
from loadtests.operations import report
from loadtests.operations.release import INSTALLED, Program, Release, in_container
from loadtests.operations.runner import Finding, OperationsResult, OperationsRunner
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
from vsmgw.failurelog import Failure, Fault
from vsmgw.fleet.local.outages import Log
from vsmgw.site import Site

# A restore or a revocation cuts connections, and the supervisor sees that a moment later.
_BRIEF_OUTAGE = timedelta(seconds=10)
_AFTERMATH = timedelta(seconds=2)


def run_operations(
    scenario: Scenario,
    plan: Operations,
    seed: int,
    placement: Placement,
    subject: Subject,
    out: Path,
) -> bool:
    """Prints the summary, and returns whether the campaign found no failure."""
    if placement.runtime == "swarm":
        raise InputError("the operations campaign runs on one machine, and not on a swarm")
    placement.check()
    libfaketime = find_libfaketime()
    if libfaketime is None:
        raise InputError("the operations campaign needs libfaketime: apt install libfaketime")
    outputs.check_earlier_log(out, is_soak=False)
    left_out = [name for name in plan.steps if placement.store and name in SQLITE_STEPS]
    steps = [name for name in plan.steps if name not in left_out]
    runtime = subject.runtime_for(placement.runtime)
    placement = placement._replace(runtime="process" if runtime == "auto" else runtime)

    with work_folder(out) as work:
        with _open_release(subject, placement.runtime, work, libfaketime) as release:
            site = OperatedSite(release, work, libfaketime)
            version, run = interrupts.run(_run(site, scenario, plan.days, steps, seed, placement))
        say("Writing the report")
        log = _complete_log(Site(site.root), run, version)
        results: dict[str, Any] = {
            **outputs.head(placement, injected=True),
            **provenance(seed),
            "vsmgw": version,
            "left_out": [f"Left out {name}: it is for SQLite." for name in left_out],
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
) -> tuple[str, OperationsResult]:
    """The release's version, and what its run gave."""
    words = (await site.run("--version")).split()
    if "vsmgw" not in "".join(words):
        raise InputError("--program or --image is no release of vsmgw: see its --version")
    version = words[-1]
    await site.create(scenario.site.gateways, scenario.site_settings(), placement.store)
    try:
        return version, await OperationsRunner(site, days, seed, say).run(steps)
    finally:
        # If this fails, the services go with the work folder or the container.
        with suppress(VsmgwError):
            await site.run("down", site.root)


def _complete_log(site: Site, run: OperationsResult, version: str) -> Path:
    """Adds the run's steps and findings to the supervisor's log, and its outages to the run."""
    site.failure_log.touch()
    outages = [each for each in failurelog.read(site.failure_log) if isinstance(each, Failure)]
    log = Log(site.failure_log, site.registry().site)
    about = log.about("h1", version)
    faults = [
        Fault(
            **about,
            id=secrets.token_hex(8),
            kind=step.name,
            start=step.began,
            end=step.ended,
            effect=step.effect,
        )
        for step in run.steps
    ]
    failures = [
        Failure(
            **about,
            id=secrets.token_hex(8),
            kind=finding.kind,
            injected=False,
            gateways=finding.gateways,
            start=finding.at,
            detected=finding.at,
            detail=finding.detail,
        )
        for finding in run.findings
    ]
    for outage in outages:
        if cause := _cause_of(outage, faults):
            # The last line with its id counts.
            failures.append(replace(outage, injected=True, fault=cause.id))
        else:
            detail = f"{outage.host} was {outage.kind}: {outage.detail}"
            run.findings.append(Finding(outage.kind, detail, outage.gateways, outage.start))
    for fault in faults:
        log.write(fault)
    for failure in failures:
        log.write(failure)
    return site.failure_log


def _cause_of(outage: Failure, faults: Sequence[Fault]) -> Fault | None:
    """The step that excuses an outage: one that it began in, if it was over soon."""
    if outage.recovered is None or outage.recovered - outage.start > _BRIEF_OUTAGE:
        return None
    for fault in faults:
        if fault.end is not None and fault.start <= outage.start <= fault.end + _AFTERMATH:
            return fault
    return None
