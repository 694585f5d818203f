"""Checks a site's stored data service by service, and salvages damaged journals."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal

import msgspec

from vsmgw.errors import InputError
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
    # What to do about the problems, if there are any.
    advice: str
    # Where a salvage has put the damaged journal.
    old_folder: Path | None = None


def _checked(service: str, finding: Finding, advice: str) -> CheckedService:
    state: Literal["ok", "damaged"] = "damaged" if finding.problems else "ok"
    return CheckedService(service, finding.intact, finding.problems, state, advice)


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
    for host in site.registry().hosts:
        finding = backend.check_journal(host)
        if finding.problems and backups:
            yield _salvaged(site, backups, host, finding)
        else:
            yield _checked(host, finding, backend.journal_repair_advice)
    yield _checked(CONCENTRATOR, backend.check_readings(advance), backend.readings_repair_advice)
