"""One experiment, from its options to its table and files."""

import json
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import click

from loadtests import workspace as stage
from loadtests.bench import report, thresholds
from loadtests.bench.lab import Lab
from loadtests.bench.results import Results
from loadtests.testbed.postgres import Postgres
from vsmgw import files
from vsmgw.cli.common import print_table, say
from vsmgw.errors import InputError
from vsmgw.fleet.runtime import Deployment, deployment
from vsmgw.site import Site

_COSTS = ("cpu", "database_cpu", "written", "disk", "memory", "ratio")
_MEASURED = {
    "startup": ("start", "memory", "ratio"),
    "throughput": ("acks", "stored", "store_memory", *_COSTS),
    "stores": ("acks", "stored", "store_memory", *_COSTS),
    "latency": ("p50", "p99", "ack_p50", "ack_p99", "rate", *_COSTS),
    "density": ("p50", "p99", "ack_p50", "ack_p99", "reconnect", *_COSTS),
    "peers": ("acks", "stored", "lost", "store_memory", *_COSTS),
}


def _guard(out: Path) -> None:
    with suppress(OSError, ValueError, TypeError):
        if "experiment" not in json.loads((out / "results.json").read_bytes()):
            raise InputError(f"{out} has results that are no benchmark's: choose another --out")


@contextmanager
def _ground(
    chosen: Deployment, work: Path, nodes: int | None, store: str | None, *, needs_database: bool
) -> Iterator[stage.Ground]:
    with ExitStack() as stack:
        server = None
        if needs_database and store is None:
            if chosen.kind != "process":
                raise InputError("containers cannot reach a throwaway database: give --store URL")
            say("Starting PostgreSQL")
            # Beside the sites' own files, if its user may go there.
            server = stack.enter_context(Postgres(work))
            store = server.url
        ground = stack.enter_context(stage.provide(chosen, work, say, nodes=nodes, store=store))
        yield ground._replace(postgres=server or ground.postgres)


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
    nodes: int | None = None,
    store: str | None = None,
) -> None:
    limits = [thresholds.parse(text, _MEASURED[experiment]) for text in require]
    _guard(out := out or Path("vsmgw-bench", experiment))
    if taf7 and site:
        raise InputError("--taf7 does not go with --site")
    if site and (nodes or store):
        raise InputError("--nodes and --store do not go with --site")
    if not site:
        stage.check_ground(runtime, nodes, store)
    settings = {
        **settings,
        "taf7": taf7,
        "rounds": rounds,
        **({"duration_s": duration} if duration else {}),
    }
    with stage.work_folder(out) as work:
        chosen = deployment(site) if site else stage.choose_runtime(runtime, say)
        with (
            nullcontext(stage.Ground())
            if site
            else _ground(chosen, work, nodes, store, needs_database=experiment == "stores")
        ) as ground:
            if ground.store or (site and site.on_postgres):
                settings |= {"store": "postgresql", **({"nodes": nodes} if nodes else {})}
            results = Results(experiment, chosen.kind, **stage.provenance(seed), settings=settings)
            stage.run(work_of(Lab(results, chosen, work, rounds, duration, ground)))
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
