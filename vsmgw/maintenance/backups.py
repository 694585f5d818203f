"""Backups of a site. A backup is itself a site, which `export` and `check` can read."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.fleet.fleet import store_path
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.layout import CONFIG_NAME
from vsmgw.storage.sqlite import reading_tables, salvage, transfer
from vsmgw.storage.sqlite.database import claim, lock_path, read_only
from vsmgw.storage.sqlite.journal import marker_of


def refuse_postgres(site: Site, what: str) -> None:
    """Its folder has no data, or only the files that it had before it was moved."""
    if site.on_postgres:
        url, schema = site.config.store.url, site.config.store.schema
        raise InputError(
            f"{what} is for SQLite, and {site.root} is on PostgreSQL: back it up with "
            f"`pg_dump -Fc -n {schema} -f FILE '{url}'` and a copy of the folder, "
            "and restore it with pg_restore"
        )


def copy_site(site: Site, target: Path, progress: Callable[[str], None]) -> None:
    """It becomes a site only when it is complete."""
    refuse_postgres(site, "this command")
    target = target.resolve()
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise InputError(f"{target} exists and is not an empty folder; nothing is overwritten")
    if target.is_relative_to(site.root):
        raise InputError("a backup cannot lie inside its site")
    target.mkdir(mode=0o700, parents=True, exist_ok=True)
    # No identity changes and no gateway moves meanwhile.
    with files.lock(site.root / ".lock", wait=True):
        services = [*site.registry().hosts, CONCENTRATOR]
        left_out = {site.run, site.config_file, *map(site.data, services)}

        def ignored(folder: str, names: list[str]) -> list[str]:
            return [name for name in names if Path(folder, name) in left_out]

        shutil.copytree(site.root, target, ignore=ignored, dirs_exist_ok=True)
        target.chmod(0o700)
        # Journals first: whatever they have dropped by then is at the concentrator.
        for service in services:
            source = store_path(site, service)
            (copy := target / source.relative_to(site.root)).parent.mkdir(mode=0o700)
            if source.exists() or marker_of(source).exists():
                progress(f"Copying {service}")
                transfer.snapshot(source, copy)
            if marker_of(source).exists():
                files.replace(marker_of(copy), b"")
        copies = [target / store_path(site, each).relative_to(site.root) for each in services]
        for journal in copies[:-1]:
            if marker_of(journal).exists() and copies[-1].exists():
                transfer.level_position(journal, copies[-1])
    os.sync()
    files.replace(target / CONFIG_NAME, site.config_file.read_bytes())


def restore(backup: Site, site: Site, name: str) -> str:
    """Restore one service's data, and say what was done. Identities and settings stay."""
    for each in (site, backup):
        refuse_postgres(each, "this command")
    registry = site.registry()
    if backup.root == site.root or backup.registry().site != registry.site:
        raise InputError(f"{backup.root} is not a backup of this site")
    if name == CONCENTRATOR:
        return _restore_readings(store_path(backup, name), store_path(site, name))
    host = registry.find_host(name)
    # Its gateways may have been on other hosts then.
    sources = [store_path(backup, each) for each in backup.registry().hosts]
    gateways = set(registry.gateways_of(host))
    count, old = salvage.rebuild_journal(store_path(site, host), gateways, *sources)
    return f"{host} has {count:,} readings, from the backup and its old journal, now in {old}."


def _restore_readings(source: Path, path: Path) -> str:
    with read_only(source, reading_tables.VERSION) as db:
        if db is None:
            raise InputError(f"the backup has no {source.name}")
        if db.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
            raise InputError(f"{source} is damaged")
    if files.is_locked(lock_path(path)):
        number = len(list(path.parent.glob("before-restore-*.db"))) + 1
        transfer.snapshot(path, old := path.with_name(f"before-restore-{number}.db"))
        transfer.snapshot(source, path)
    else:
        with claim(path):
            old = salvage.set_aside(path)
            transfer.snapshot(source, path)
    return f"The concentrator is restored, and the hosts refill it. Its earlier data is in {old}."
