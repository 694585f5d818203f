import time
from typing import Any

import click

from vsmgw import files
from vsmgw.cli._shared import json_option, print_json, printable, say, site_argument
from vsmgw.errors import InputError
from vsmgw.site import CONCENTRATOR, Site


class _Progress:
    def __init__(self) -> None:
        self._count, self._said = 0, time.monotonic()

    def __call__(self, readings: int) -> None:
        self._count += readings
        if time.monotonic() - self._said > 5:
            self._said = time.monotonic()
            say(f"Verified the signatures of {self._count:,} readings")


@click.command()
@site_argument
@click.option("--salvage", "mend", is_flag=True, help="Rebuild each damaged journal.")
@json_option
def command(site: Site, mend: bool, as_json: bool) -> None:
    """Check the journals' checksums and the concentrator's signatures, also while they run.

    Exits with 1 if something is damaged. --salvage makes a new journal from every reading that
    is intact, and keeps the old file.

    \b
    Example:
      vsmgw check site --salvage
    """
    from vsmgw.fleet.fleet import store_path
    from vsmgw.storage import salvage
    from vsmgw.storage.database import lock_path

    registry = site.registry()
    found: list[dict[str, Any]] = []
    for service in (*registry.hosts, CONCENTRATOR):
        path = store_path(site, service)
        in_use = files.is_locked(lock_path(path))
        if service == CONCENTRATOR:
            finding, advice = salvage.check_readings(path, _Progress()), "see `vsmgw restore`"
        else:
            finding, advice = salvage.check_journal(path, in_use), "run this with --salvage"
        entry = {"service": service, "intact": finding.intact, "problems": finding.problems}
        entry["state"] = "damaged" if finding.problems else "ok"
        if finding.problems and mend and service != CONCENTRATOR:
            if in_use:
                raise InputError(f"{service} is running: stop it before salvaging")
            count, old = salvage.rebuild_journal(path, set(registry.gateways_of(service)))
            entry |= {"state": "salvaged", "intact": count, "old": str(old)}
            advice = f"the old journal is in {old}"
        found.append(entry)
        if not as_json:
            line = f"{service}: {entry['state']}, {entry['intact']:,} readings intact"
            click.echo(f"{line}; {advice}" if finding.problems else line)
            for problem in finding.problems:
                click.echo(f"  {printable(problem)}")
    if as_json:
        print_json(found)
    if any(entry["state"] == "damaged" for entry in found):
        raise SystemExit(1)
