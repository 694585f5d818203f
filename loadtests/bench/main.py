"""One benchmark, from its options to its table and files."""

import json
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import click

from loadtests import interrupts
from loadtests.bench import report, running_site, thresholds
from loadtests.bench.lab import Lab
from loadtests.bench.results import Results
from loadtests.provenance import provenance
from loadtests.testbed.infrastructure import (
    Infrastructure,
    Placement,
    choose_runtime,
    provide,
    routing_problem,
)
from loadtests.testbed.postgres import Postgres
from loadtests.workspace import work_folder
from vsmgw import files
from vsmgw.cli.common import print_table, say
from vsmgw.errors import InputError
from vsmgw.fleet import deployment as deployments
from vsmgw.fleet.deployment import Deployment
from vsmgw.site import Site
from vsmgw.site.backend import open_backend

_COSTS = ("cpu", "database_cpu", "written", "disk", "memory", "ratio")
# The metrics that --require may name.
_METRICS_BY_EXPERIMENT = {
    "startup": ("start", "memory", "ratio"),
    "throughput": ("acks", "stored", "store_memory", *_COSTS),
    "stores": ("acks", "stored", "store_memory", *_COSTS),
    "latency": ("p50", "p99", "ack_p50", "ack_p99", "rate", *_COSTS),
    "density": ("p50", "p99", "ack_p50", "ack_p99", "reconnect", *_COSTS),
    "load": (
        *("offered", "acks", "p50", "p99", "ack_p50", "ack_p99", "all_stored"),
        *("cpu", "database_cpu", "written", "memory"),
    ),
    "requests": ("request_p50", "request_p99", "ratio"),
    "monitoring": ("p50", "p99", "ack_p50", "ack_p99", "within", "ack_within"),
    "control": (
        *("confirmed_p50", "confirmed_max"),
        *("filing", "delivery", "confirmation", "report", "notice"),
    ),
    "cost": (
        *("total_cpu", "gateway_cpu", "concentrator_cpu", "database_cpu"),
        *("broker_cpu", "subscriber_cpu", "p50", "p99", "ack_p99", "ratio"),
    ),
    "town": ("memory", "store_memory", "all_stored", "ack_p99", "sustained", "ratio"),
    "profiles": ("result_cpu", "result_database_cpu", "memory", "ratio"),
    "peers": ("acks", "stored", "lost", "store_memory", *_COSTS),
}


class Options(NamedTuple):
    """The command-line options that the experiments share. Not each one offers all of them."""

    runtime: str
    seed: int
    rounds: int
    out: Path | None
    require: Sequence[str]
    as_json: bool
    taf7: bool
    duration_s: float = 0
    site: Site | None = None
    nodes: int | None = None
    store: str | None = None
    load_format: str = "json"
    generators: int = 1

    def check(self) -> None:
        if self.site is None:
            Placement(self.runtime, self.nodes, self.store).check()
        elif self.taf7:
            raise InputError("--taf7 does not go with --site")
        elif self.nodes or self.store:
            raise InputError("--nodes and --store do not go with --site")


def run_benchmark(
    experiment: str,
    measure: Callable[[Lab], Coroutine[Any, Any, None]],
    own_settings: dict[str, Any],
    options: Options,
    *,
    needs_database: bool = False,
    cases: Sequence[str] = (),
) -> None:
    """Exits with 1 unless the run passes. `own_settings` are recorded in the results.

    If the names of all `cases` are given, a threshold for none of them is refused at once.
    """
    limits = [
        thresholds.parse(text, _METRICS_BY_EXPERIMENT[experiment]) for text in options.require
    ]
    if cases:
        for limit in limits:
            thresholds.check_case(limit, cases)
    out = options.out or Path("vsmgw-bench", experiment)
    _refuse_other_results(out)
    options.check()
    with work_folder(out) as work, ExitStack() as stack:
        if options.site:
            stack.enter_context(running_site.borrowed(options.site))
            deployment = deployments.read(options.site)
            infrastructure = Infrastructure()
        else:
            deployment = choose_runtime(options.runtime, say)
            infrastructure = stack.enter_context(
                _infrastructure(deployment, work, options, needs_database=needs_database)
            )
        settings = own_settings | _shared_settings(options, infrastructure)
        results = Results(
            experiment, deployment.kind, **provenance(options.seed), settings=settings
        )
        if problem := routing_problem(deployment.kind):
            results.warn("Docker", f"its proxy for published ports is measured too, as {problem}")
        lab = Lab(results, deployment, work, options.rounds, options.duration_s, infrastructure)
        interrupts.run(measure(lab))
    for limit in limits:
        results.problems += thresholds.violations(limit, results)
    files.replace(out / "results.json", results.as_json())
    files.replace(out / "results.csv", results.as_csv())
    report.page(results).write(out / "report.html")
    _print(results, out, as_json=options.as_json)
    if not results.passed:
        raise SystemExit(1)


def _refuse_other_results(out: Path) -> None:
    with suppress(OSError, ValueError, TypeError):
        if "experiment" not in json.loads((out / "results.json").read_bytes()):
            raise InputError(f"{out} has results that are no benchmark's: choose another --out")


@contextmanager
def _infrastructure(
    deployment: Deployment, work: Path, options: Options, *, needs_database: bool
) -> Iterator[Infrastructure]:
    if options.store is not None or not needs_database:
        with provide(deployment, work, say, nodes=options.nodes, store=options.store) as provided:
            yield provided
        return
    if deployment.kind != "process":
        raise InputError("containers cannot reach a throwaway database: give --store URL")
    say("Starting PostgreSQL")
    # On the same disk as the sites' own files, if its user may go there.
    with Postgres(work) as postgres, provide(deployment, work, say, store=postgres.url):
        yield Infrastructure(postgres.url, postgres=postgres)


def _shared_settings(options: Options, infrastructure: Infrastructure) -> dict[str, Any]:
    settings: dict[str, Any] = {"taf7": options.taf7, "rounds": options.rounds}
    if options.duration_s:
        settings["duration_s"] = options.duration_s
    if options.site:
        settings["site"] = True
        settings["latency_ms"] = options.site.config.gateway.latency_ms
        store = open_backend(options.site).name
    else:
        store = "postgresql" if infrastructure.store else "sqlite"
    # Results leave the default store unnamed.
    if store != "sqlite":
        settings["store"] = store
    if options.load_format != "json":
        settings["format"] = options.load_format
    if options.generators > 1:
        settings["generators"] = options.generators
    if options.nodes:
        settings["nodes"] = options.nodes
    return settings


def _print(results: Results, out: Path, *, as_json: bool) -> None:
    for warning in results.warnings:
        say(f"Warning: {warning}.")
    if as_json:
        click.echo(results.as_json(), nl=False)
        return
    click.echo(report.describe(results))
    print_table(report.HEADERS, report.rows(results))
    for finding in results.findings:
        click.echo(str(finding))
    click.echo(f"{report.outcome(results).upper()}: {report.conclusion(results)}")
    click.echo(f"Report: {out / 'report.html'}")
