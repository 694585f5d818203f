"""A site whose data is in SQLite files, one in each service's folder.

A gateway host loads this as it starts, so each method imports what it alone needs.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from vsmgw.errors import InputError
from vsmgw.site import price_files
from vsmgw.site.backend.interface import (
    Backups,
    GatewayMover,
    JournalMover,
    ServiceStorage,
    Upgrader,
)
from vsmgw.site.layout import CONCENTRATOR, Site
from vsmgw.site.locks import ServiceLock
from vsmgw.site.registry import Registry, save_registry, service_name_of
from vsmgw.storage import data_files

if TYPE_CHECKING:
    from vsmgw.storage.checks import Finding
    from vsmgw.storage.erasure.tables import ArchiveTables, JournalTables
    from vsmgw.storage.journal import Journal, MeterState
    from vsmgw.storage.membership import Membership, ReplicaReport
    from vsmgw.storage.packing import Savings
    from vsmgw.storage.reader import StoreReader
    from vsmgw.storage.reading_store import ReadingStore


class _SqliteServiceStorage:
    def __init__(self, site: Site, lock: BinaryIO) -> None:
        self._site = site
        self._lock = lock

    async def join(self) -> "Membership | None":
        return None

    async def journal(self, host: str) -> "Journal":
        from vsmgw.storage.sqlite.journal import SqliteJournal

        settings = self._site.config.gateway
        return SqliteJournal(
            self._site.data(host),
            [CONCENTRATOR],
            quota_bytes=settings.quota_bytes,
            retention_s=settings.retention_s,
            lock=self._lock,
        )

    async def reading_store(self) -> "ReadingStore":
        from vsmgw.storage.sqlite.reading_store import SqliteReadingStore

        return SqliteReadingStore(self._site.data(CONCENTRATOR), self._lock)

    async def close(self) -> None:
        """The journal or the reading store is all that was opened."""


class SqliteBackend:
    """The `Backend` of a site that has everything in its folder."""

    name = "sqlite"
    supports_replicas = False
    credentials_folder = None
    journal_repair_advice = "run this with --salvage"
    readings_repair_advice = "see `vsmgw restore`"

    def __init__(self, site: Site) -> None:
        self._site = site

    def connect(self, lock: BinaryIO) -> ServiceStorage:
        return _SqliteServiceStorage(self._site, lock)

    def reader(self) -> AbstractContextManager["StoreReader"]:
        from vsmgw.storage.sqlite.reader import SqliteStoreReader

        site = self._site
        journals = {service_name_of(host): site.data_file(host) for host in site.registry().hosts}
        return nullcontext(SqliteStoreReader(site.data_file(CONCENTRATOR), journals))

    def create(self) -> None:
        """Each service makes its own file when it first starts."""

    def newest_registry(self) -> Registry:
        return self._site.registry()

    def publish(self, registry: Registry, changed: Mapping[Path, bytes | None]) -> None:
        # The services read the changed files where they are.
        save_registry(self._site.registry_file, registry)

    def meter_keys(self, host: str) -> dict[Path, bytes]:
        found = {}
        for path in self._site.meter_keys(host):
            # Another command may be deleting it.
            with suppress(FileNotFoundError):
                found[path] = path.read_bytes()
        return found

    def price_files(self) -> dict[Path, bytes]:
        return {path: path.read_bytes() for path in price_files.in_folder(self._site)}

    def drop(self) -> None:
        """Nothing lies outside the folder."""

    def check_ready(self) -> None:
        """A service that cannot open its file ends, and says why."""

    def container_problem(self) -> str | None:
        return None

    def prepare_mounted_access(self) -> None:
        """The files are in the folder."""

    def replica_secret(self) -> bytes:
        raise InputError("this site keeps its data in SQLite: see `vsmgw store move`")

    def replicas(self) -> list["ReplicaReport"]:
        return []

    def stored_failure_log(self) -> list[bytes]:
        return []

    def count_observers(self) -> int:
        return 0

    def check_journal(self, host: str) -> "Finding":
        from vsmgw.storage.sqlite import checks

        in_use = ServiceLock(self._site, host).is_held()
        return checks.check_journal(self._site.data_file(host), in_use)

    def check_readings(self, advance: Callable[[int], None]) -> "Finding":
        from vsmgw.storage.sqlite import checks

        return checks.check_readings(self._site.data_file(CONCENTRATOR), advance)

    def backups(self, asked_by: str) -> Backups:
        from vsmgw.site.backend.sqlite_maintenance import SqliteBackups

        return SqliteBackups(self._site)

    def journal_tables(
        self, host: str, *, writable: bool
    ) -> AbstractContextManager["JournalTables"]:
        from vsmgw.storage.sqlite import erasure

        return erasure.journal_tables_of(self._site.data_file(host), writable=writable)

    def archive_tables(self, *, writable: bool) -> AbstractContextManager["ArchiveTables"]:
        from vsmgw.storage.sqlite import erasure

        return erasure.archive_tables_of(self._site.data_file(CONCENTRATOR), writable=writable)

    def leftover_copies(self) -> list[Path]:
        services = (*self._site.registry().hosts, CONCENTRATOR)
        return [path for each in services for path in data_files.copies_in(self._site.data(each))]

    def pack_results(self, progress: Callable[[int], None], *, undo: bool) -> "Savings":
        from vsmgw.storage.sqlite import result_texts

        return result_texts.repack_all(self._site.data_file(CONCENTRATOR), progress, undo=undo)

    def gateway_mover(self) -> GatewayMover:
        from vsmgw.site.backend.sqlite_maintenance import SqliteGatewayMover

        return SqliteGatewayMover(self._site)

    def journal_mover(self) -> JournalMover | None:
        from vsmgw.site.backend.sqlite_maintenance import SqliteJournalMover

        return SqliteJournalMover(self._site)

    def upgrader(self) -> Upgrader:
        from vsmgw.site.backend.sqlite_maintenance import SqliteUpgrader

        return SqliteUpgrader(self._site)

    def wipe(self) -> None:
        self._site.empty_data_folders()

    def seed_series(self, host: str, meters: Sequence[str], days: Iterable[range]) -> None:
        from vsmgw.storage.sqlite import seeding

        seeding.seed_series(self._site.data_file(host), meters, days)

    def seed_states(self, host: str, states: Mapping[str, "MeterState"]) -> None:
        from vsmgw.storage.sqlite import seeding

        seeding.seed_states(self._site.data_file(host), states)

    def remove_series(self, host: str, first_quarter: int) -> int:
        from vsmgw.storage.sqlite import seeding

        return seeding.remove_series(self._site.data_file(host), first_quarter)
