"""Checks each service's stored data and keys, and salvages damaged journals."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal

import msgspec

from vsmgw.errors import InputError, VsmgwError
from vsmgw.maintenance.erasure import erasing
from vsmgw.maintenance.erasure.review import Review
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


def _add_problems(checked: CheckedService, problems: list[str]) -> None:
    """Each has its own advice."""
    if problems:
        checked.problems += problems
        checked.state = "damaged"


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
    review = Review(site)
    for host in site.registry().hosts:
        finding = backend.check_journal(host)
        if finding.problems and backups:
            checked = _salvaged(site, backups, host, finding)
        else:
            checked = _checked(host, finding, backend.journal_repair_advice)
        _add_problems(checked, problems_with_keys.get(host, []))
        if checked.old_folder is not None:
            # What was carved out of the old file may have been erased. A failure shows below.
            with suppress(VsmgwError):
                erasing.erase_again(site, lambda _: None)
        _add_problems(checked, review.problems_at(host))
        yield checked
    finding = backend.check_readings(advance)
    checked = _checked(CONCENTRATOR, finding, backend.readings_repair_advice)
    if problems := review.problems_at(CONCENTRATOR):
        # Readings that are about to be erased match no signature, and need no restore.
        checked.advice = ""
        _add_problems(checked, problems)
    yield checked
