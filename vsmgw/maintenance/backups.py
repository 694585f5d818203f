"""Backups of a site. A backup is itself a site, which `export` and `check` can read."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.backend import open_backend
from vsmgw.site.layout import Paths
from vsmgw.site.locks import hold_site

_ASKED_BY = "this command"


def new_backup_folder(site: Site, folder: Path) -> Paths:
    folder = folder.resolve()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not an empty folder; nothing is overwritten")
    if folder.is_relative_to(site.root):
        raise InputError("a backup cannot lie inside its site")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return Paths(folder)


def write_backup(site: Site, target: Paths, copy_data: Callable[[], None]) -> None:
    """Copies the folder, and calls `copy_data` for the services' data. Hold the site meanwhile.

    The settings come last, so the backup becomes a site only when it is complete.
    """
    services = [*site.registry().hosts, CONCENTRATOR]
    left_out = {site.run, site.config_file, *map(site.data, services)}

    def ignored(folder: str, names: list[str]) -> list[str]:
        return [name for name in names if Path(folder, name) in left_out]

    shutil.copytree(site.root, target.root, ignore=ignored, dirs_exist_ok=True)
    target.root.chmod(0o700)
    copy_data()
    os.sync()
    files.replace(target.config_file, site.config_file.read_bytes())


def copy_site(site: Site, folder: Path, progress: Callable[[str], None]) -> None:
    backups = open_backend(site).backups(_ASKED_BY)
    target = new_backup_folder(site, folder)
    with hold_site(site):
        write_backup(site, target, lambda: backups.copy_data(target, progress))


def restore(backup: Site, site: Site, service: str) -> str:
    """Restores one service's data, and says what was done. Identities and settings stay."""
    backups = open_backend(site).backups(_ASKED_BY)
    # It raises if the backup's data is not in its folder.
    open_backend(backup).backups(_ASKED_BY)
    registry = site.registry()
    if backup.root == site.root or backup.registry().site != registry.site:
        raise InputError(f"{backup.root} is not a backup of this site")
    if service == CONCENTRATOR:
        old = backups.restore_readings(backup)
        return (
            f"The concentrator is restored, and the hosts refill it. Its earlier data is in {old}."
        )
    host = registry.find_host(service)
    count, old = backups.rebuild_journal(host, backup)
    return f"{host} has {count:,} readings, from the backup and its old journal, now in {old}."
