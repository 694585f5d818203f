"""A campaign in a few lines, for the terminal and the top of the report."""

from pathlib import Path

import click

from loadtests.campaign import explanation
from loadtests.provenance import describe_run
from loadtests.testbed.interface import Figures, Presentation
from loadtests.wording import UNKNOWN, number
from vsmgw.cli.common import print_table, printable

_HARMS = ("lost", "duplicated", "altered", "unexpected")
_NOT_HOSTS = ("concentrator", "door", "observer")


def _conclusion(results: Figures) -> str:
    harms = ", ".join(f"{results[name]:,} {name}" for name in _HARMS)
    counts = (
        f"{results['acknowledged']:,} readings acknowledged, "
        f"{results['delivered']:,} delivered: {harms}."
    )
    return " ".join([counts, *(f"But {problem}." for problem in results["problems"])])


def key_figures(results: Figures, presentation: Presentation) -> list[tuple[str, str]]:
    """Rows of a name and a value, without those that this run cannot tell."""
    latency_ms = results["ack_latency_ms"]
    starts_s = [took for name, took in results["startup_s"].items() if name not in _NOT_HOSTS]
    rows = [
        ("Host start-up", f"{min(starts_s):.1f} to {max(starts_s):.1f} s"),
        ("Acks a second", number(results["acks_per_s"], digits=0)),
        ("Median ack", number(latency_ms.get("p50"), " ms")),
        ("p99 ack", number(latency_ms.get("p99"), " ms")),
    ]
    if results["faults"]:
        effective = sum(counts["took_effect"] for counts in results["coverage"].values())
        rows.append(("Faults with effect", f"{effective} of {results['faults']}"))
    rows.append(("Failures", str(results["failures"])))
    rows += presentation.dependability_rows(results)
    return [(name, value) for name, value in rows if value != UNKNOWN]


def notes(results: Figures) -> list[str]:
    found = []
    missed = [kind for kind, counts in results["coverage"].items() if not counts["took_effect"]]
    if missed:
        found.append(f"Not covered: {', '.join(missed)}. A longer run reaches more kinds.")
    found += results["left_out"]
    return found


def _fit_rows(results: Figures) -> list[tuple[str, str]]:
    """The fitted parameters beside those that the growth schedule was drawn from."""
    model = results["fit"]["models"]["musa_okumoto"]
    if model["params"] is None:
        return [("Musa-Okumoto", f"no fit: {model['reason']}")]
    rows = []
    for name, symbol in (("lambda0", "λ0"), ("theta", "θ")):
        low, high = ("?" if end is None else f"{end:.3g}" for end in model["intervals"][name])
        estimate = f"{model['params'][name]:.3g} (95 %: {low} to {high})"
        rows.append((f"Musa-Okumoto {symbol}", f"{estimate}; true {results['truth'][name]:g}"))
    return rows


def _print_single(results: Figures, presentation: Presentation) -> None:
    rows = key_figures(results, presentation)
    if results.get("truth"):
        rows += _fit_rows(results)
    print_table(("Figure", "Value"), rows)
    for table in presentation.fault_tables(results):
        print_table(*table)
    for note in notes(results):
        click.echo(note)


def _print_variants(results: Figures, presentation: Presentation) -> None:
    for name, figures in results["variants"].items():
        for table in presentation.fault_tables(figures):
            click.echo(f"Variant: {printable(name)}")
            print_table(*table)
    print_table(*presentation.comparison_table(results["variants"]))


def print_summary(results: Figures, presentation: Presentation, report_path: Path) -> None:
    click.echo(describe_run(results))
    click.echo()
    explanation.opening(results).print()
    if "variants" in results:
        runs = results["variants"]
        _print_variants(results, presentation)
    else:
        runs = {"This run": results}
        _print_single(results, presentation)
    for table in presentation.closing_tables(runs):
        print_table(*table)
    click.echo(f"{'PASSED' if results['passed'] else 'FAILED'}: {_conclusion(results)}")
    click.echo(f"Report: {report_path}")
