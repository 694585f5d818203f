"""Backups, moves and upgrades of a site's SQLite files."""

from collections.abc import Callable, Mapping, Set
from pathlib import Path

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.site.backend.interface import Rebuilt
from vsmgw.site.layout import CONCENTRATOR, Paths, Site
from vsmgw.site.locks import ServiceLock
from vsmgw.site.registry import Registry
from vsmgw.storage import data_files
from vsmgw.storage.schema import Schema
from vsmgw.storage.sqlite import alarms, salvage, schema, transfer
from vsmgw.storage.sqlite.database import read_only, scalar, schema_state, upgrade
from vsmgw.storage.sqlite.journal import marker_of, refuse_emptied


def _check_restorable(source: Path) -> None:
    with read_only(source, schema.READINGS) as db:
        if db is None:
            raise InputError(f"the backup has no {source.name}")
        if scalar(db, "PRAGMA quick_check(1)") != "ok":
            raise InputError(f"{source} is damaged")


class SqliteBackups:
    """The `Backups` of a site on SQLite."""

    def __init__(self, site: Site) -> None:
        self._site = site

    def copy_data(self, target: Paths, progress: Callable[[str], None]) -> None:
        hosts = list(self._site.registry().hosts)
        # Journals first: whatever they have dropped by then is at the concentrator.
        for service in (*hosts, CONCENTRATOR):
            source = self._site.data_file(service)
            target.data(service).mkdir(mode=0o700)
            if source.exists() or marker_of(source).exists():
                progress(f"Copying {service}")
                transfer.snapshot(source, target.data_file(service))
        readings = target.data_file(CONCENTRATOR)
        for journal in map(target.data_file, hosts):
            if marker_of(journal).exists() and readings.exists():
                transfer.level_position(journal, readings)

    def restore_readings(self, backup: Site) -> Path:
        source = backup.data_file(CONCENTRATOR)
        _check_restorable(source)
        path = self._site.data_file(CONCENTRATOR)
        with alarms.kept_across_restore(path):
            return self._replace_readings(source, path)

    def _replace_readings(self, source: Path, path: Path) -> Path:
        lock = ServiceLock(self._site, CONCENTRATOR)
        if lock.is_held():
            # The concentrator has the file open, so it stays in place and is written into.
            number = len(list(path.parent.glob("before-restore-*.db"))) + 1
            old = path.with_name(f"before-restore-{number}.db")
            transfer.snapshot(path, old)
            transfer.snapshot(source, path)
            # The backup may lack additive steps, which the concentrator applies only at its start.
            upgrade(path, schema.READINGS)
            return old
        with lock.claim():
            # The store stays as it is until the copy is whole.
            draft = path.with_name("restored.db")
            for leftover in path.parent.glob(f"{draft.name}*"):
                leftover.unlink()
            transfer.snapshot(source, draft)
            old = data_files.set_aside(path)
            files.adopt(draft, path)
        return old

    def rebuild_journal(self, host: str, backup: Site | None = None) -> Rebuilt:
        gateways = set(self._site.registry().gateways_of(host))
        # Its gateways may have been on other hosts when the backup was made.
        sources = list(map(backup.data_file, backup.registry().hosts)) if backup else []
        return Rebuilt(*salvage.rebuild_journal(self._site.data_file(host), gateways, *sources))


class SqliteGatewayMover:
    """The `GatewayMover` between journal files."""

    copy_takes_records = False

    def __init__(self, site: Site) -> None:
        self._site = site

    def check_stopped(self) -> None:
        """Opening a journal fails while its host runs."""

    def _has_journal(self, host: str) -> bool:
        return any(self._site.data(host).glob("journal.*"))

    def copy(self, registry: Registry, source: str, targets: Mapping[str, Set[str]]) -> None:
        if self._has_journal(source):
            folders = {self._site.data(host): gateways for host, gateways in targets.items()}
            transfer.copy_gateways(self._site.data(source), folders)

    def purge(self, strangers: Mapping[str, Set[str]]) -> None:
        for host, gateways in strangers.items():
            if gateways and self._has_journal(host):
                transfer.purge_gateways(self._site.data(host), gateways)


class SqliteJournalMover:
    """The `JournalMover` of a journal file."""

    def __init__(self, site: Site) -> None:
        self._site = site

    def copy(self, old_host: str, new_host: str) -> None:
        transfer.snapshot(self._site.data_file(old_host), self._site.data_file(new_host))

    def catch_up(self, old_host: str, new_host: str) -> None:
        transfer.catch_up(self._site.data_file(old_host), self._site.data_file(new_host))

    def retire(self, host: str, heir: str) -> None:
        data_files.keep_set_aside(self._site.data(host), self._site.data(heir))


class SqliteUpgrader:
    """The `Upgrader` of a site's files."""

    def __init__(self, site: Site) -> None:
        self._site = site

    def _files(self) -> dict[Path, Schema]:
        site = self._site
        journals = {site.data_file(host): schema.JOURNAL for host in site.registry().hosts}
        return {**journals, site.data_file(CONCENTRATOR): schema.READINGS}

    def steps_due(self) -> list[str]:
        names = []
        for path, its_schema in self._files().items():
            refuse_emptied(path)
            names += its_schema.breaking_steps_due(path, schema_state(path))
        return list(dict.fromkeys(names))

    def check_stopped(self) -> None:
        """Every service runs from this folder."""

    def back_up(self, target: Paths, progress: Callable[[str], None]) -> None:
        SqliteBackups(self._site).copy_data(target, progress)

    def way_back(self, backup: Paths) -> str:
        return "It is a whole site, which the previous release can run."

    def apply(self) -> None:
        for path, its_schema in self._files().items():
            upgrade(path, its_schema)
