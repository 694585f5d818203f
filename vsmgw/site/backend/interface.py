"""What services, commands and the fleet ask of a site's store.

A `host` here is a name in the registry, such as h1 or h1-2.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple, Protocol

from vsmgw.site.layout import Paths, Site
from vsmgw.site.registry import Registry

if TYPE_CHECKING:
    from vsmgw.storage.checks import Finding
    from vsmgw.storage.erasure.tables import ArchiveTables, JournalTables
    from vsmgw.storage.journal import Journal, MeterState
    from vsmgw.storage.membership import Membership, ReplicaReport
    from vsmgw.storage.packing import Savings
    from vsmgw.storage.reader import StoreReader
    from vsmgw.storage.reading_store import ReadingStore


class ServiceStorage(Protocol):
    """The store as one running service uses it.

    A method that raises UnavailableError can be called again.
    """

    async def join(self) -> "Membership | None":
        """Call it first. Returns None where the service has its data to itself."""

    async def journal(self, host: str) -> "Journal":
        """The caller closes it."""

    async def reading_store(self) -> "ReadingStore":
        """The caller closes it."""

    async def close(self) -> None: ...


class GatewayMover(Protocol):
    """Moves the data of gateways between the hosts of a stopped site."""

    @property
    def copy_takes_records(self) -> bool:
        """Whether `copy` takes the records away from the source, and copies only the readings."""

    def check_stopped(self) -> None:
        """Raises InputError if a host runs, unless `copy` and `purge` notice that themselves."""

    def copy(self, registry: Registry, source: str, targets: Mapping[str, Set[str]]) -> None:
        """Gives each target host the data of its gateways, which it forwards again."""

    def purge(self, strangers: Mapping[str, Set[str]]) -> None:
        """Given every remaining host, deletes what it has of the gateways that are not its own."""


class JournalMover(Protocol):
    """Moves a running host's journal to its successor's folder, with only a short pause."""

    def copy(self, old_host: str, new_host: str) -> None:
        """Copies the journal while the old host serves."""

    def catch_up(self, old_host: str, new_host: str) -> None:
        """Adds what came after the copy. Hold both hosts' locks."""

    def retire(self, host: str, heir: str) -> None:
        """Saves what must outlive a host's folder, which is about to be deleted."""


class Rebuilt(NamedTuple):
    """How many readings a rebuilt journal has, and the folder where the old one was put."""

    readings: int
    old_folder: Path


class Backups(Protocol):
    """Copies, restores and salvages data that lies in the site's folder. It deletes nothing."""

    def copy_data(self, target: Paths, progress: Callable[[str], None]) -> None:
        """Gives another folder a consistent copy of every service's data, also while they run."""

    def restore_readings(self, backup: Site) -> Path:
        """Replaces the concentrator's data, also while it runs. Returns where the old data is."""

    def rebuild_journal(self, host: str, backup: Site | None = None) -> Rebuilt:
        """Makes a stopped host a new journal of all that is intact in its own and in a backup."""


class Upgrader(Protocol):
    """Takes a site's store to a format that the previous release cannot use."""

    def steps_due(self) -> list[str]:
        """The names of the breaking steps that the store lacks. Refuses a newer format."""

    def check_stopped(self) -> None:
        """Raises InputError if a service runs that holds no lock in this folder."""

    def back_up(self, target: Paths, progress: Callable[[str], None]) -> None:
        """Puts all of the data into a copy of the site's folder."""

    def way_back(self, backup: Paths) -> str:
        """A sentence on how to return to that backup."""

    def apply(self) -> None: ...


class Backend(Protocol):
    """Everything that differs between a site on SQLite and one on PostgreSQL.

    Its methods block, and can be called from inside an event loop unless they say otherwise.
    """

    @property
    def name(self) -> str:
        """For reports: "sqlite" or "postgresql"."""

    @property
    def supports_replicas(self) -> bool:
        """Whether several processes, on any machines, can run one service at once."""

    # Serving and reading

    def connect(self, lock: BinaryIO) -> ServiceStorage:
        """For a service that holds its `ServiceLock`. See `vsmgw.service.backend`."""

    def reader(self) -> AbstractContextManager["StoreReader"]: ...

    # The site's registry, settings and keys

    def create(self) -> None:
        """Makes the empty store of a new site."""

    def newest_registry(self) -> Registry:
        """Brings the folder up to date first, if another copy of it has changed the site."""

    def publish(self, registry: Registry, changed: Mapping[Path, bytes | None]) -> None:
        """Saves the registry, and gives the services the files that changed. None deletes."""

    def meter_keys(self, host: str) -> dict[Path, bytes]:
        """The files with the keys of a host's meters, as a host that starts would get them."""

    def price_files(self) -> dict[Path, bytes]:
        """The price series, as a service that starts would get them."""

    def drop(self) -> None:
        """Deletes all that the site has outside its folder."""

    # Deploying

    @property
    def credentials_folder(self) -> Path | None:
        """What a container must be given, beside its own folders, to reach the store."""

    def check_ready(self) -> None:
        """Raises if services could not use the store. They would wait for it without a word."""

    def container_problem(self) -> str | None:
        """Why a container could not reach the store at its address, if it could not."""

    def prepare_mounted_access(self) -> None:
        """Fills `credentials_folder`. Raises InputError if a container would need more."""

    def replica_secret(self) -> bytes:
        """All that a replica without the folder needs. Raises InputError if none can run."""

    def replicas(self) -> list["ReplicaReport"]:
        """Those that run. Raises UnavailableError while the store is away."""

    def stored_failure_log(self) -> list[bytes]:
        """The lines of the failure log that observers and replicas have put into the store."""

    def count_observers(self) -> int:
        """Those that have lately written to the store."""

    # Maintenance

    @property
    def journal_repair_advice(self) -> str:
        """What `vsmgw check` tells the user to do about a damaged journal."""

    @property
    def readings_repair_advice(self) -> str:
        """The same, about damage at the concentrator."""

    def check_journal(self, host: str) -> "Finding": ...

    def check_readings(self, advance: Callable[[int], None]) -> "Finding":
        """`advance` is called with the number of readings just verified."""

    def backups(self, asked_by: str) -> Backups:
        """Where the store's own tools do this, it raises an InputError that names them.

        `asked_by` is the subject of that message, such as "--salvage".
        """

    def journal_tables(
        self, host: str, *, writable: bool
    ) -> AbstractContextManager["JournalTables"]:
        """For erasure, also while the host runs."""

    def archive_tables(self, *, writable: bool) -> AbstractContextManager["ArchiveTables"]:
        """For erasure and retention, also while the concentrator runs."""

    def leftover_copies(self) -> list[Path]:
        """Earlier data in the site's folder, which no service uses."""

    def pack_results(self, progress: Callable[[int], None], *, undo: bool) -> "Savings":
        """Packs the concentrator's results, or stores them as signed. It may be running.

        `progress` is called with the number of results rewritten so far.
        """

    def gateway_mover(self) -> GatewayMover: ...

    def journal_mover(self) -> JournalMover | None:
        """None where a host's successor finds the journal in the same place."""

    def upgrader(self) -> Upgrader: ...

    # Load tests

    def wipe(self) -> None:
        """Leaves a stopped site its identities and settings, and no data."""

    def seed_series(self, host: str, meters: Sequence[str], days: Iterable[range]) -> None:
        """Gives a stopped host's meters made-up, rising quarter-hour values.

        Each day is a range of quarter-hours, counted from 1970. Call it outside an event loop.
        """

    def seed_states(self, host: str, states: Mapping[str, "MeterState"]) -> None:
        """Gives a stopped host its first states, by meter. Call it outside an event loop."""

    def remove_series(self, host: str, first_quarter: int) -> int:
        """Removes a host's quarter-hour values from this one on, and counts them. It may run."""
