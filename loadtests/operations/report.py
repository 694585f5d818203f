"""The operations campaign's figures, its summary for the terminal, and its HTML report."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import msgspec
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from loadtests.opening import Opening
from loadtests.operations.bills import GRADES, Bill, Grade
from loadtests.operations.findings import OperationsResult
from loadtests.operations.tariff import PROFILES
from loadtests.provenance import describe_run
from loadtests.testbed.interface import Figures, Table
from vsmgw.cli.common import print_table
from vsmgw.metering.periods import DAY_US, Period
from vsmgw.metering.times import format_time
from vsmgw.report import COLORS, Page, new_figure
from vsmgw.report.wording import count

_COLORS: dict[Grade, str] = {"right": COLORS["sky"], "marked": "#d5d9de", "wrong": COLORS["red"]}
_LISTED_BILLS = 50
_HARMS = ("lost", "duplicated", "altered", "unexpected")


def _by_grade(bills: Sequence[Bill]) -> dict[Grade, int]:
    counts = Counter(bill.grade for bill in bills)
    return {grade: counts[grade] for grade in GRADES}


def figures(run: OperationsResult) -> dict[str, Any]:
    """As results.json has them."""
    incidents = Counter(each.name for truth in run.truths for each in truth.incidents)
    return {
        "passed": not run.findings,
        "problems": [finding.detail for finding in run.findings],
        **msgspec.structs.asdict(run.verdict),
        "failures": len(run.findings),
        "faults": len(run.steps),
        "from": format_time(run.tariff.span.start_us),
        "to": format_time(run.tariff.span.end_us),
        "bills": _by_grade(run.bills),
        "bills_by_profile": {
            profile.name: _by_grade([bill for bill in run.bills if bill.profile == profile.name])
            for profile in PROFILES
        },
        "wrong_bills": [str(bill) for bill in run.bills if bill.grade == "wrong"],
        "future_results": run.future_results,
        "lost_from_journal": run.lost_from_journal,
        "misdated": run.misdated,
        "incidents": dict(sorted(incidents.items())),
        "steps": [{"name": step.name, "effect": step.effect} for step in run.steps],
    }


def _conclusion(results: Figures) -> str:
    grades = ", ".join(f"{total:,} {grade}" for grade, total in results["bills"].items())
    harms = ", ".join(f"{results[name]:,} {name}" for name in _HARMS)
    return (
        f"{results['failures']} real failure(s). Bills: {grades}. "
        f"{results['acknowledged']:,} readings acknowledged: {harms}."
    )


def _opening(results: Figures) -> Opening:
    scenario = results["scenario"]
    bills = results["bills"]
    done = (
        f"{scenario['site']['gateways']} simulated households sent "
        f"{count(scenario['operations']['days'], 'day')} of messy meter readings at high speed. "
        f"Meanwhile the site went through {count(results['faults'], 'mishap')}, such as a command "
        "that is cut off or a clock that jumps. Then each bill was compared with the true energy, "
        "and each reading with what was stored."
    )
    if results["passed"]:
        verdict = (
            f"Passed: none of {count(sum(bills.values()), 'bill')} is wrong, no reading was lost, "
            "and the site stood every mishap."
        )
    else:
        verdict = (
            f"Failed: {count(results['failures'], 'real failure')}, with "
            f"{count(bills['wrong'], 'wrong bill')} among {sum(bills.values()):,}. The first one "
            f"found: {results['problems'][0]}."
        )
    meaning = (
        "A bill is right if it is exact, and marked if it rightly says what it lacks. The mishaps "
        "come far more often than in real life, so the run does not show how often a site fails."
    )
    return Opening(done, verdict, results["passed"], [meaning])


def _bills_table(results: Figures) -> Table:
    rows = [(name, *counts.values()) for name, counts in results["bills_by_profile"].items()]
    return Table(("Profile", "Right", "Marked", "Wrong"), rows)


def _notes(results: Figures) -> list[str]:
    notes = list(results["left_out"])
    if results["misdated"]:
        notes.append(f"{results['misdated']} untimed readings got a wrong time, and no flag.")
    return notes


def print_summary(results: Figures, report_path: Path) -> None:
    click.echo(describe_run(results))
    click.echo()
    _opening(results).print()
    print_table(*_bills_table(results))
    for problem in results["problems"]:
        click.echo(f"Failure: {problem}")
    for note in _notes(results):
        click.echo(note)
    click.echo(f"{'PASSED' if results['passed'] else 'FAILED'}: {_conclusion(results)}")
    click.echo(f"Report: {report_path}")


def calendar(run: OperationsResult) -> Figure:
    """A row for each meter, with each day in the colour of its worst daily bill."""
    daily = {profile.name for profile in PROFILES if profile.period == "day"}
    worst: dict[tuple[str, Period], Grade] = {}
    for bill in sorted(run.bills, key=lambda each: GRADES.index(each.grade)):
        if bill.profile in daily:
            worst[bill.meter, bill.period] = bill.grade

    def day(time_us: int) -> float:
        return (time_us - run.tariff.span.start_us) / DAY_US

    names = [truth.name for truth in run.truths]
    figure = new_figure(9, 2.2 + 0.24 * len(names))
    axes = figure.subplots()
    axes.barh(
        [names.index(meter) for meter, _ in worst],
        [day(period.end_us) - day(period.start_us) - 0.06 for _, period in worst],
        left=[day(period.start_us) + 0.03 for _, period in worst],
        color=[_COLORS[grade] for grade in worst.values()],
    )
    for row, truth in enumerate(run.truths):
        days = [day(incident.start_us) for incident in truth.incidents]
        axes.plot(days, [row] * len(days), ".", color=COLORS["ink"])
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="Simulated day", xlim=(0, run.tariff.days), ylim=(len(names) - 0.4, -0.6))
    axes.grid(visible=False)
    above = axes.secondary_xaxis("top")
    step_days = [day(step.simulated_us) for step in run.steps]
    above.set_xticks(step_days, [step.name for step in run.steps], rotation=35, ha="left")
    handles = [
        *(Patch(color=color, label=grade) for grade, color in _COLORS.items()),
        Line2D([], [], marker=".", linestyle="", color=COLORS["ink"], label="incident"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
    return figure


def page(title: str, run: OperationsResult, results: Figures) -> Page:
    report = Page(title, describe_run(results))
    _opening(results).add_to(report)
    tiles = [(f"Bills {grade}", f"{total:,}") for grade, total in results["bills"].items()]
    tiles.append(("Results for the future", f"{results['future_results']:,}"))
    tiles.append(("Lost from the journal", f"{results['lost_from_journal']:,}"))
    report.tiles(tiles)
    for note in _notes(results):
        report.note(note)
    if run.findings:
        report.heading("Failures")
        rows = [(f"{each.kind}: {each.detail}",) for each in run.findings]
        report.table(("Kind and detail",), rows)
    report.heading("Bills")
    report.figure(
        calendar(run),
        "Each meter's worst daily bill, its incidents, and above them the operator's steps. "
        "A meter that sends in real time, or never, has only marked bills.",
    )
    report.table(*_bills_table(results))
    if wrong := results["wrong_bills"][:_LISTED_BILLS]:
        report.table((f"The first {len(wrong)} wrong bills",), [(each,) for each in wrong])
    report.heading("What happened")
    report.table(("Step", "Effect"), [(step.name, step.effect) for step in run.steps])
    report.table(("Incident", "Times"), results["incidents"].items())
    return report
