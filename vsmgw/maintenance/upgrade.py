"""Applies the schema's breaking steps to a stopped site. `vsmgw.storage.schema` has the policy."""

from collections.abc import Callable
from pathlib import Path

from vsmgw.errors import VsmgwError
from vsmgw.maintenance import backups
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.site.backend.interface import Upgrader
from vsmgw.site.locks import hold_site, keep_stopped


def _back_up(site: Site, upgrader: Upgrader, folder: Path, progress: Callable[[str], None]) -> None:
    with backups.new_copy(site, folder) as target:
        try:
            backups.write_backup(site, target, lambda: upgrader.back_up(target, progress))
        except VsmgwError as error:
            raise VsmgwError(
                f"{error}. Nothing was upgraded. Try again, "
                "or make a backup yourself and add --no-backup"
            ) from None
    progress(f"Backed up to {folder}. {upgrader.way_back(target)}")


def upgrade_site(site: Site, backup_folder: Path | None, progress: Callable[[str], None]) -> None:
    """Backs the site up first, if it is given a folder for that.

    Each file or schema is upgraded in one transaction. If it is cut off, run it again.
    """
    upgrader = open_backend(site).upgrader()
    with hold_site(site), keep_stopped(site):
        upgrader.check_stopped()
        if backup_folder is not None:
            _back_up(site, upgrader, backup_folder, progress)
            # A backup takes time, and a replica on another machine heeds no lock in this folder.
            upgrader.check_stopped()
        upgrader.apply()
