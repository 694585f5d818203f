"""One experiment, from its options to its table and files."""

import json
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from loadtests import stage
from loadtests.bench import report, thresholds
from loadtests.bench.lab import Lab
from loadtests.bench.results import Results
from vsmgw import files
from vsmgw.cli._shared import print_table, say
from vsmgw.errors import InputError
from vsmgw.fleet.runtime import deployment
from vsmgw.site import Site

_COSTS = ("cpu", "written", "disk", "memory", "ratio")
_MEASURED = {
    "startup": ("start", "memory", "ratio"),
    "throughput": ("acks", "stored", "store_memory", *_COSTS),
    "latency": ("p50", "p99", "ack_p50", "ack_p99", "rate", *_COSTS),
    "density": ("p50", "p99", "ack_p50", "ack_p99", "reconnect", *_COSTS),
    "peers": ("acks", "stored", "lost", "store_memory", *_COSTS),
}


def _guard(out: Path) -> None:
    with suppress(OSError, ValueError, TypeError):
        if "experiment" not in json.loads((out / "results.json").read_bytes()):
            raise InputError(f"{out} has results that are no benchmark's: choose another --out")


def conduct(
    experiment: str,
    work_of: Callable[[Lab], Coroutine[Any, Any, None]],
    settings: dict[str, Any],
    *,
    runtime: str,
    seed: int,
    rounds: int,
    out: Path | None,
    require: Sequence[str],
    as_json: bool,
    taf7: bool,
    duration: float = 0,
    site: Site | None = None,
) -> None:
    limits = [thresholds.parse(text, _MEASURED[experiment]) for text in require]
    _guard(out := out or Path("vsmgw-bench", experiment))
    if taf7 and site:
        raise InputError("--taf7 does not go with --site")
    settings = {
        **settings,
        "taf7": taf7,
        "rounds": rounds,
        **({"duration_s": duration} if duration else {}),
    }
    with stage.work_folder(out) as work:
        chosen = deployment(site) if site else stage.choose_runtime(runtime, say)
        results = Results(experiment, chosen.kind, **stage.provenance(seed), settings=settings)
        stage.run(work_of(Lab(results, chosen, work, rounds, duration)))
    for limit in limits:
        results.problems += thresholds.violations(limit, results)
    files.replace(out / "results.json", results.as_json())
    files.replace(out / "results.csv", results.as_csv())
    report.page(results).write(out / "report.html")
    for warning in results.warnings:
        say(f"Warning: {warning}.")
    if as_json:
        click.echo(results.as_json(), nl=False)
    else:
        click.echo(report.describe(results))
        print_table(report.HEADERS, report.rows(results))
        click.echo(f"{'PASSED' if results.passed else 'FAILED'}: {report.conclusion(results)}")
        click.echo(f"Report: {out / 'report.html'}")
    if not results.passed:
        raise SystemExit(1)
