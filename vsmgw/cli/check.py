import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from vsmgw import files
from vsmgw.cli.common import json_option, print_json, printable, say, site_argument
from vsmgw.errors import InputError
from vsmgw.site import CONCENTRATOR, Site, store
from vsmgw.site.registry import service_name_of

if TYPE_CHECKING:
    from vsmgw.storage.sqlite.salvage import Finding

# What is printed of one service, and the advice if it is damaged.
_Report = tuple[dict[str, Any], str]


class _Progress:
    def __init__(self) -> None:
        self._count, self._said = 0, time.monotonic()

    def __call__(self, readings: int) -> None:
        self._count += readings
        if time.monotonic() - self._said > 5:
            self._said = time.monotonic()
            say(f"Verified the signatures of {self._count:,} readings")


def _entry(service: str, finding: "Finding") -> dict[str, Any]:
    entry = {"service": service, "intact": finding.intact, "problems": finding.problems}
    return entry | {"state": "damaged" if finding.problems else "ok"}


def _in_files(site: Site, mend: bool) -> Iterator[_Report]:
    from vsmgw.fleet.fleet import store_path
    from vsmgw.storage.sqlite import salvage
    from vsmgw.storage.sqlite.database import lock_path

    registry = site.registry()
    for host in registry.hosts:
        path = store_path(site, host)
        in_use = files.is_locked(lock_path(path))
        entry, advice = _entry(host, salvage.check_journal(path, in_use)), "run this with --salvage"
        if entry["problems"] and mend:
            if in_use:
                raise InputError(f"{host} is running: stop it before salvaging")
            count, old = salvage.rebuild_journal(path, set(registry.gateways_of(host)))
            entry |= {"state": "salvaged", "intact": count, "old": str(old)}
            advice = f"the old journal is in {old}"
        yield entry, advice
    finding = salvage.check_readings(store_path(site, CONCENTRATOR), _Progress())
    yield _entry(CONCENTRATOR, finding), "see `vsmgw restore`"


def _in_database(site: Site, mend: bool) -> Iterator[_Report]:
    from vsmgw.maintenance.backups import refuse_postgres
    from vsmgw.storage.postgres import checks

    if mend:
        refuse_postgres(site, "--salvage")
    registry, advice = site.registry(), "restore a dump with pg_restore"
    with store.connected(site) as session:
        for host in registry.hosts:
            work = checks.check_shard(
                session.database, service_name_of(host), registry.gateways_of(host)
            )
            yield _entry(host, session.run(work)), advice
        finding = session.run(checks.check_readings(session.database, _Progress()))
        yield _entry(CONCENTRATOR, finding), advice


@click.command()
@site_argument
@click.option("--salvage", "mend", is_flag=True, help="Rebuild each damaged journal.")
@json_option
def command(site: Site, mend: bool, as_json: bool) -> None:
    """Check the journals' checksums and the concentrator's signatures, also while they run.

    Exits with 1 if something is damaged. --salvage makes a new journal from every reading that
    is intact, and keeps the old file. It is for sites on SQLite.

    \b
    Example:
      vsmgw check site --salvage
    """
    found = []
    for entry, advice in (_in_database if site.on_postgres else _in_files)(site, mend):
        found.append(entry)
        if not as_json:
            line = f"{entry['service']}: {entry['state']}, {entry['intact']:,} readings intact"
            click.echo(f"{line}; {advice}" if entry["problems"] else line)
            for problem in entry["problems"]:
                click.echo(f"  {printable(problem)}")
    if as_json:
        print_json(found)
    if any(entry["state"] == "damaged" for entry in found):
        raise SystemExit(1)
