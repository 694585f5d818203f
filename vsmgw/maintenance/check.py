"""Checks each service's stored data and keys, and salvages damaged journals."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal

import msgspec

from vsmgw.errors import InputError
from vsmgw.maintenance.key_check import key_problems
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.backend import open_backend
from vsmgw.site.backend.interface import Backups
from vsmgw.site.locks import ServiceLock
from vsmgw.storage.checks import Finding


class CheckedService(msgspec.Struct):
    """The state of one service's data."""

    service: str
    intact: int
    problems: list[str]
    state: Literal["ok", "damaged", "salvaged"]
    # What to do about damaged data, if there is any. A problem with a key has its own advice.
    advice: str
    # Where a salvage has put the damaged journal.
    old_folder: Path | None = None


def _checked(service: str, finding: Finding, advice: str) -> CheckedService:
    if not finding.problems:
        return CheckedService(service, finding.intact, [], "ok", advice="")
    return CheckedService(service, finding.intact, finding.problems, "damaged", advice)


def _salvaged(site: Site, backups: Backups, host: str, finding: Finding) -> CheckedService:
    if ServiceLock(site, host).is_held():
        raise InputError(f"{host} is running: stop it before salvaging")
    readings, old_folder = backups.rebuild_journal(host)
    advice = f"the old journal is in {old_folder}"
    return CheckedService(host, readings, finding.problems, "salvaged", advice, old_folder)


def check_site(
    site: Site, advance: Callable[[int], None], *, salvage: bool = False
) -> Iterator[CheckedService]:
    """The hosts, then the concentrator. `advance` gets the number of readings just verified."""
    backend = open_backend(site)
    backups = backend.backups("--salvage") if salvage else None
    problems_with_keys = key_problems(site)
    for host in site.registry().hosts:
        finding = backend.check_journal(host)
        if finding.problems and backups:
            checked = _salvaged(site, backups, host, finding)
        else:
            checked = _checked(host, finding, backend.journal_repair_advice)
        if host in problems_with_keys:
            checked.problems += problems_with_keys[host]
            checked.state = "damaged"
        yield checked
    yield _checked(CONCENTRATOR, backend.check_readings(advance), backend.readings_repair_advice)
