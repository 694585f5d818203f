"""A whole campaign, from its scenario to the three files."""

import json
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import msgspec
from msgspec.structs import replace

from loadtests import workspace as stage
from loadtests.campaign import cluster_logs, cluster_report, figures, prediction, report
from loadtests.campaign.possible import possible
from loadtests.campaign.runner import Outcome, Run
from loadtests.campaign.scenario import AtLeast, Scenario
from loadtests.load.checker import Verdict
from vsmgw import analysis, failurelog, files
from vsmgw.cli.common import print_table, printable, say
from vsmgw.errors import InputError
from vsmgw.fleet.runtime import Deployment
from vsmgw.reliability import analyse, fit_model
from vsmgw.report import Page

RESULTS_VERSION = 1


def without_faults(scenario: Scenario) -> Scenario:
    site = replace(scenario.site, fsync=True)
    wanted = AtLeast(readings=scenario.at_least.readings)
    return replace(scenario, site=site, random_faults=None, fault=(), growth=None, at_least=wanted)


def _guard_log(out: Path) -> None:
    """A run with faults replaces the failure log, but never one that holds real evidence."""
    if (out / "failures.jsonl").exists():
        with suppress(OSError, ValueError, AttributeError):
            if json.loads((out / "results.json").read_bytes()).get("injected"):
                return
        raise InputError(f"{out} has a failure log that is not a fault run's: choose another --out")


def _add_fit(page: Page, results: dict[str, Any], log: Path, scenario: Scenario) -> None:
    growth = scenario.growth
    data = analysis.load(log, "s", component="gateway", origin="injected" if growth else "real")
    result = analyse(
        data, model="musa_okumoto" if growth and fit_model(data, "musa_okumoto").curve else None
    )
    results["fit"] = result.to_json()
    truth = None if growth is None else {"lambda0": growth.lambda0, "theta": growth.theta}
    results["truth"] = truth
    analysis.add_growth_sections(page, result, truth)


def _fit_rows(results: dict[str, Any]) -> list[tuple[str, str]]:
    model = results["fit"]["models"]["musa_okumoto"]
    if model["params"] is None:
        return [("Musa-Okumoto", f"no fit: {model['reason']}")]
    rows = []
    for name, symbol in (("lambda0", "λ0"), ("theta", "θ")):
        low, high = ("?" if end is None else f"{end:.3g}" for end in model["intervals"][name])
        text = (
            f"{model['params'][name]:.3g} (95 %: {low} to {high}); true {results['truth'][name]:g}"
        )
        rows.append((f"Musa-Okumoto {symbol}", text))
    return rows


def _totals(outcomes: dict[str, Outcome]) -> dict[str, Any]:
    variants = {name: figures.summarize(outcome) for name, outcome in outcomes.items()}
    return {
        "passed": all(outcome.passed for outcome in outcomes.values()),
        "problems": [
            f"in {name}, {text}" for name, each in outcomes.items() for text in each.problems
        ],
        **msgspec.structs.asdict(sum((each.verdict for each in outcomes.values()), Verdict())),
        "failures": sum(each["failures"] for each in variants.values()),
        "variants": variants,
    }


def _write_parts_logs(outcomes: dict[str, Outcome], results: dict[str, Any], out: Path) -> None:
    """One for each variant, since their parts fail at different rates."""
    for number, (name, outcome) in enumerate(outcomes.items(), 1):
        if outcome.cluster is None:
            continue
        path = out / (f"parts-{number}.jsonl" if name else "parts.jsonl")
        if results["injected"]:
            path.unlink(missing_ok=True)
        for record in cluster_logs.of_parts(outcome.cluster):
            failurelog.append(path, record)
        cluster = (results["variants"][name] if name else results)["cluster"]
        cluster |= {"parts_log": path.name, "predicted": prediction.predict(cluster, path)}


def _run(
    plan: Scenario, seed: int, deployment: Deployment, work: Path, log: Path, ground: stage.Ground
) -> Outcome:
    if deployment.kind == "swarm":
        from loadtests.campaign.cluster_runner import ClusterRun

        run: Run | ClusterRun = ClusterRun(plan, seed, deployment, work, log, say, ground)
    else:
        run = Run(plan, seed, deployment, work, log, say, ground.store)
    return stage.run(run.run(), run.finish_early)


def conduct(
    scenario: Scenario,
    seed: int,
    choice: str,
    out: Path,
    *,
    nodes: int | None = None,
    store: str | None = None,
) -> bool:
    """Prints the summary, and returns whether the campaign passed."""
    stage.check_ground(choice, nodes, store)
    # Before an image is built for it. The runtime that `auto` becomes may rule out more.
    possible(scenario, choice, nodes, store)
    injecting, kept_log = bool(scenario.kinds), out / "failures.jsonl"
    if injecting:
        _guard_log(out)
    elif kept_log.exists():
        failurelog.read(kept_log)
    with stage.work_folder(out) as work:
        deployment = stage.choose_runtime(choice, say)
        scenario, left_out = possible(scenario, deployment.kind, nodes, store)
        if not injecting:
            # If this run is killed, an earlier fault run's results must not vouch for its log.
            (out / "results.json").unlink(missing_ok=True)
        log = work / kept_log.name if injecting else kept_log
        plans = {variant.name: scenario.under(variant) for variant in scenario.variant}
        outcomes = {}
        for name, plan in (plans or {"": scenario}).items():
            if name:
                say(f"Variant: {printable(name)}")
            # Each variant gets new nodes, since a fault may have destroyed one.
            with stage.provide(deployment, work, say, nodes=nodes, store=store) as ground:
                outcomes[name] = _run(plan, seed, deployment, work, log, ground)
            shutil.rmtree(work / "faults", ignore_errors=True)
        say("Writing the report")
        results: dict[str, Any] = {
            "version": RESULTS_VERSION,
            "runtime": deployment.kind,
            "store": "postgresql" if nodes or store else "sqlite",
            "nodes": nodes,
            "injected": injecting,
        }
        results |= stage.provenance(seed) | {"left_out": left_out}
        results |= _totals(outcomes) if plans else figures.summarize(outcomes[""])
        _write_parts_logs(outcomes, results, out)
        if plans:
            page = report.compared(scenario.title, outcomes, results)
        else:
            if not injecting:
                records = failurelog.read(log)
                results["whole_log"] = {
                    part: figures.dependability([r for r in records if r.component == part])
                    for part in ("gateway", "concentrator")
                }
            page = report.single(outcomes[""], results)
            if scenario.growth or not injecting:
                _add_fit(page, results, log, scenario)
        page.write(out / "report.html")
        files.replace(out / "results.json", json.dumps(results, indent=2).encode() + b"\n")
        if injecting:
            files.replace(kept_log, log.read_bytes())
    _print(results, scenario, out)
    return bool(results["passed"])


def _print(results: dict[str, Any], scenario: Scenario, out: Path) -> None:
    click.echo(stage.describe_run(results))
    if scenario.variant:
        for name, each in results["variants"].items():
            if each.get("cluster") and each["faults"]:
                click.echo(f"Variant: {printable(name)}")
                print_table(*cluster_report.failover_table(each["cluster"]))
        print_table(*report.comparison_table(results))
    else:
        rows = report.summary_rows(results) + (_fit_rows(results) if scenario.growth else [])
        print_table(("Figure", "Value"), rows)
        if results.get("cluster") and results["faults"]:
            print_table(*cluster_report.failover_table(results["cluster"]))
        for note in report.notes(results):
            click.echo(note)
    runs = results.get("variants", {"This run": results})
    clusters = {name: each["cluster"] for name, each in runs.items() if each.get("cluster")}
    if (predictions := cluster_report.prediction_table(clusters))[1]:
        print_table(*predictions)
    click.echo(f"{'PASSED' if results['passed'] else 'FAILED'}: {report.conclusion(results)}")
    click.echo(f"Report: {out / 'report.html'}")
