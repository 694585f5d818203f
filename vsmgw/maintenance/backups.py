"""Backups of a site. A backup is itself a site, which `export` and `check` can read."""

import os
import shlex
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vsmgw import files
from vsmgw.errors import InputError, VsmgwError
from vsmgw.maintenance import since_backup
from vsmgw.maintenance.erasure import ledger
from vsmgw.maintenance.load_tests import session
from vsmgw.site import CONCENTRATOR, Site, history_file, new_folder
from vsmgw.site.backend import open_backend
from vsmgw.site.layout import Paths
from vsmgw.site.locks import ServiceLock, hold_site
from vsmgw.site.registry import service_name_of

_ASKED_BY = "this command"
# With a service's name, it is the note of a restore under way. It holds the backup's path.
_RESTORING = ".restoring-"
# A copy that was cut off may have these, though its site has them no longer.
_MAY_COME_AND_GO = (
    ".arranging",
    ".renewing",
    "database.dump",
    history_file.NAME,
    ledger.FILE_NAME,
    ledger.ORIGIN_NAME,
    session.LOCK_NAME,
)


@contextmanager
def new_copy(site: Site, folder: Path, command: new_folder.Command = "backup") -> Iterator[Paths]:
    """An empty folder for a copy of the site. It counts as one when the block has ended."""
    target = Paths(folder)
    if target.root.is_relative_to(site.root):
        raise InputError("a backup cannot lie inside its site")
    own_names = {*_MAY_COME_AND_GO, *(child.name for child in site.root.iterdir())}
    with new_folder.filling(target.root, command, own_names):
        target.root.chmod(0o700)
        yield target


def write_backup(site: Site, target: Paths, copy_data: Callable[[], None]) -> None:
    """Copies the folder, and calls `copy_data` for the services' data. Hold the site meanwhile.

    The settings come last, so that no release takes an incomplete backup for a site.
    """
    services = [*site.registry().hosts, CONCENTRATOR]
    left_out = {site.run, site.config_file, *map(site.data, services), *_restore_notes(site)}

    def ignored(folder: str, names: list[str]) -> list[str]:
        return [name for name in names if Path(folder, name) in left_out]

    shutil.copytree(site.root, target.root, ignore=ignored, dirs_exist_ok=True)
    target.root.chmod(0o700)
    ledger.note_origin(site, target)
    copy_data()
    os.sync()
    files.replace(target.config_file, site.config_file.read_bytes())


def copy_site(site: Site, folder: Path, progress: Callable[[str], None]) -> None:
    backups = open_backend(site).backups(_ASKED_BY)
    with new_copy(site, folder) as target, hold_site(site):
        write_backup(site, target, lambda: backups.copy_data(target, progress))


def restore_site(backup: Site, folder: Path, progress: Callable[[str], None]) -> None:
    """The new site learns of later erasures, tenant changes and swaps from the original."""
    backups = open_backend(backup).backups(_ASKED_BY)
    original = since_backup.original_of(backup)

    def copy_data() -> None:
        backups.copy_data(target, progress)
        (target.root / ledger.ORIGIN_NAME).unlink()
        for notice in since_backup.catch_up(target, original):
            progress(notice)

    with new_copy(backup, folder, "restore") as target, hold_site(backup):
        write_backup(backup, target, copy_data)


def _restore_notes(site: Site) -> list[Path]:
    return sorted(site.root.glob(f"{_RESTORING}*"))


def unfinished_restores(site: Site) -> list[str]:
    """An alarm for each restore into this site that has begun and not ended."""
    alarms = []
    for note in _restore_notes(site):
        with suppress(FileNotFoundError):
            service = note.name.removeprefix(_RESTORING)
            backup = os.fsdecode(note.read_bytes())
            words = ["vsmgw", "restore", backup, str(site.root), "--service", service]
            alarms.append(
                f"the restore of {service} has not finished: "
                f"unless it is still running, run `{shlex.join(words)}`"
            )
    return alarms


@contextmanager
def _noted(site: Site, service: str, backup: Site) -> Iterator[None]:
    """The note stays if the restore is cut off, or if it fails after one that was."""
    note = site.root / f"{_RESTORING}{service_name_of(service)}"
    was_cut_off = note.exists()
    files.replace(note, os.fsencode(backup.root))
    try:
        yield
    except VsmgwError:
        # These come before any data is replaced.
        if not was_cut_off:
            note.unlink()
        raise
    note.unlink()


def restore(backup: Site, site: Site, service: str) -> str:
    """Restores one service's data, and says what was done. Identities and settings stay."""
    backups = open_backend(site).backups(_ASKED_BY)
    # It raises if the backup's data is not in its folder.
    open_backend(backup).backups(_ASKED_BY)
    registry = site.registry()
    if backup.root == site.root or backup.registry().site != registry.site:
        raise InputError(f"{backup.root} is not a backup of this site")
    if service == CONCENTRATOR:
        with _noted(site, CONCENTRATOR, backup):
            old = backups.restore_readings(backup)
        return (
            f"The concentrator is restored, and the hosts refill it. Its earlier data is in {old}."
        )
    host = registry.find_host(service)
    if ServiceLock(site, host).is_held():
        down = shlex.join(["vsmgw", "down", str(site.root)])
        raise InputError(f"{host} is running, and its journal is in use: run `{down}` first")
    with _noted(site, host, backup):
        count, old = backups.rebuild_journal(host, backup)
    return f"{host} has {count:,} readings, from the backup and its old journal, now in {old}."
