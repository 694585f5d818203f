"""A site whose data is in a PostgreSQL schema, where replicas on several machines share it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from vsmgw.errors import InputError
from vsmgw.site import store, store_files
from vsmgw.site.backend import postgres_files
from vsmgw.site.backend.interface import (
    Backups,
    GatewayMover,
    JournalMover,
    ServiceStorage,
    Upgrader,
)
from vsmgw.site.backend.postgres_maintenance import PostgresGatewayMover, PostgresUpgrader
from vsmgw.site.layout import CONCENTRATOR, Site
from vsmgw.site.registry import Registry, service_name_of
from vsmgw.storage import data_files
from vsmgw.storage.checks import Finding
from vsmgw.storage.erasure.tables import ArchiveTables, JournalTables
from vsmgw.storage.journal import Journal, MeterState
from vsmgw.storage.membership import Membership, ReplicaReport
from vsmgw.storage.packing import Savings
from vsmgw.storage.postgres import (
    checks,
    failure_log,
    membership,
    parameters,
    result_texts,
    seeding,
)
from vsmgw.storage.postgres.access import is_local, shown
from vsmgw.storage.postgres.database import Database, blocking, opened
from vsmgw.storage.postgres.erasure import PostgresArchiveTables, PostgresJournalTables
from vsmgw.storage.postgres.journal import PostgresJournal
from vsmgw.storage.postgres.reader import PostgresStoreReader
from vsmgw.storage.postgres.reading_store import PostgresReadingStore
from vsmgw.storage.reader import StoreReader
from vsmgw.storage.reading_store import ReadingStore

_SERVICE_CONNECTIONS = 6


class _PostgresServiceStorage:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._database = Database(store.access(site), _SERVICE_CONNECTIONS)
        self._replica_id = membership.new_id()
        self._membership = membership.PostgresMembership(self._database, self._replica_id)

    async def join(self) -> Membership | None:
        await self._database.open_schema()
        return self._membership

    async def journal(self, host: str) -> Journal:
        settings = self._site.config.gateway
        journal = PostgresJournal(
            self._database,
            service_name_of(host),
            self._replica_id,
            [CONCENTRATOR],
            quota_bytes=settings.quota_bytes,
            retention_s=settings.retention_s,
        )
        await journal.open()
        return journal

    async def reading_store(self) -> ReadingStore:
        return PostgresReadingStore(self._database, self._replica_id)

    async def close(self) -> None:
        await self._membership.leave()
        await self._database.close()


class PostgresBackend:
    """The `Backend` of a site that has its data, and a copy of its services' files, in a schema."""

    name = "postgresql"
    supports_replicas = True
    journal_repair_advice = "restore a dump with pg_restore"
    readings_repair_advice = journal_repair_advice

    def __init__(self, site: Site) -> None:
        self._site = site

    def connect(self, lock: BinaryIO) -> ServiceStorage:
        return _PostgresServiceStorage(self._site)

    @contextmanager
    def reader(self) -> Iterator[StoreReader]:
        connect = blocking if self._site.keeps_schema else opened
        with connect(store.access(self._site)) as session:
            yield PostgresStoreReader(session)

    def create(self) -> None:
        with blocking(store.access(self._site)) as session:
            session.run(session.database.create_schema())

    def newest_registry(self) -> Registry:
        with opened(store.access(self._site)) as session:
            return postgres_files.pull(session, self._site)

    def publish(self, registry: Registry, changed: Mapping[Path, bytes | None]) -> None:
        with opened(store.access(self._site)) as session:
            postgres_files.push(session, self._site, registry, changed)

    def meter_keys(self, host: str) -> dict[Path, bytes]:
        with opened(store.access(self._site)) as session:
            return postgres_files.meter_keys(session, self._site, host)

    def price_files(self) -> dict[Path, bytes]:
        with opened(store.access(self._site)) as session:
            return postgres_files.prices(session, self._site)

    def drop(self) -> None:
        with blocking(store.access(self._site)) as session:
            session.run(session.database.drop_schema())

    @property
    def credentials_folder(self) -> Path | None:
        return self._site.store

    def check_ready(self) -> None:
        with opened(store.access(self._site)):
            pass

    def container_problem(self) -> str | None:
        access = store.access(self._site)
        if is_local(access.url):
            return (
                f"a container would take {access.shown_url} for itself: use --runtime process, "
                "or give [store] url in vsmgw.toml an address that containers reach"
            )
        # Without it, a container would connect elsewhere, or less safely.
        for name, _, source in parameters.implied(parameters.in_url(access.url)):
            return f"containers do not see {source}: put {name} into [store] url"
        return None

    def prepare_mounted_access(self) -> None:
        if problem := self.container_problem():
            raise InputError(problem)
        # Containers get no variables for this: anyone with the engine can read their environment.
        site = self._site
        access = store.access(site)
        url, _ = store.given_url(site)
        if url != site.config.store.url:
            raise InputError(f"containers do not see {store.URL_VARIABLE}: change [store] url")
        if access.password != store.saved_password(site):
            raise InputError(
                f"containers read the database's password from {site.store_password}: put it there"
            )
        store_files.write_copies(site, url, store_files.read(access.url))

    def replica_secret(self) -> bytes:
        return store.secret(self._site)

    def replicas(self) -> list[ReplicaReport]:
        with blocking(store.access(self._site)) as session:
            return session.run(membership.alive(session.database))

    def stored_failure_log(self) -> list[bytes]:
        with blocking(store.access(self._site)) as session:
            return session.run(failure_log.lines(session.database))

    def count_observers(self) -> int:
        with blocking(store.access(self._site)) as session:
            return session.run(failure_log.count_observers(session.database))

    def check_journal(self, host: str) -> Finding:
        gateways = self._site.registry().gateways_of(host)
        with opened(store.access(self._site)) as session:
            shard = service_name_of(host)
            return session.run(checks.check_journal(session.database, shard, gateways))

    def check_readings(self, advance: Callable[[int], None]) -> Finding:
        with opened(store.access(self._site)) as session:
            return session.run(checks.check_readings(session.database, advance))

    def backups(self, asked_by: str) -> Backups:
        # The folder has no data, or only the files that it had before the site was moved.
        settings = self._site.config.store
        url = shown(settings.url or "")
        raise InputError(
            f"{asked_by} is for SQLite, and {self._site.root} is on PostgreSQL: back it up with "
            f"`pg_dump -Fc -n {settings.schema} -f FILE '{url}'` and a copy of the "
            "folder, and restore it with pg_restore"
        )

    @contextmanager
    def journal_tables(self, host: str, *, writable: bool) -> Iterator[JournalTables]:
        with opened(store.access(self._site)) as session:
            yield PostgresJournalTables(session, service_name_of(host), [CONCENTRATOR])

    @contextmanager
    def archive_tables(self, *, writable: bool) -> Iterator[ArchiveTables]:
        with opened(store.access(self._site)) as session:
            yield PostgresArchiveTables(session)

    def leftover_copies(self) -> list[Path]:
        """A site that was moved here still has its SQLite files."""
        site = self._site
        found = []
        for service in (*site.registry().hosts, CONCENTRATOR):
            if site.data_file(service).exists():
                found.append(site.data_file(service))
            found += data_files.copies_in(site.data(service))
        return found

    def pack_results(self, progress: Callable[[int], None], *, undo: bool) -> Savings:
        with opened(store.access(self._site)) as session:
            return session.run(result_texts.repack_all(session.database, progress, undo=undo))

    def gateway_mover(self) -> GatewayMover:
        return PostgresGatewayMover(self._site)

    def journal_mover(self) -> JournalMover | None:
        return None

    def upgrader(self) -> Upgrader:
        return PostgresUpgrader(self._site)

    def wipe(self) -> None:
        self.drop()
        self.create()
        self.publish(self._site.registry(), {})
        self._site.empty_data_folders()

    def seed_series(self, host: str, meters: Sequence[str], days: Iterable[range]) -> None:
        with blocking(store.access(self._site)) as session:
            session.run(seeding.seed_series(session.database, meters, days))

    def seed_states(self, host: str, states: Mapping[str, MeterState]) -> None:
        with blocking(store.access(self._site)) as session:
            session.run(seeding.seed_states(session.database, service_name_of(host), states))

    def remove_series(self, host: str, first_quarter: int) -> int:
        registry = self._site.registry()
        gateways = registry.gateways_of(host)
        meters = [meter for gateway in gateways for meter in registry.meters_of(gateway)]
        with blocking(store.access(self._site)) as session:
            return session.run(seeding.remove_series(session.database, meters, first_quarter))
