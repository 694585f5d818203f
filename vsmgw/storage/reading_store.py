"""The concentrator's store: each (meter, time) once, with the signature it came under.

A call that raises UnavailableError may have been committed or not. Each can be repeated.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import msgspec

from vsmgw.protocol.wire import Stretch
from vsmgw.storage.command_store import Filed, SignedResult
from vsmgw.storage.journal import Entry
from vsmgw.storage.sqlite.reading_tables import Query, SignedBatch


class Outcome(msgspec.Struct):
    position: int | None = None
    stored: int = 0
    duplicates: int = 0
    conflicts: int = 0
    # Readings that the store lacks, and that the journal no longer has.
    missed: int = 0


class Outgoing(msgspec.Struct):
    """A batch for the head end. Only its outbox understands `mark`."""

    entries: list[Entry]
    mark: Any


class CommandStore(Protocol):
    """Commands and results. Their numbers rise in the order of commits, so paging skips none."""

    async def file_commands(self, commands: Sequence[Filed]) -> list[Filed]:
        """All, or none and a ConflictError. Returns each as it is stored."""

    async def commands(
        self, after: int, limit: int, issuer: str | None, gateway: str | None
    ) -> list[Filed]:
        """Without what they fetched, which can be large."""

    async def command(self, id: str) -> Filed | None: ...

    async def revisions(self) -> dict[str, int]:
        """Each gateway's highest revision of a configuration."""

    async def exchange(
        self,
        owns: Callable[[str], bool],
        reports: Sequence[tuple[Any, ...]],
        after: int,
        limit: int,
    ) -> list[Filed]:
        """Takes a host's reports, and returns its open commands. A final state stays."""

    async def add_results(self, stretch: Stretch, results: Sequence[SignedResult]) -> int | None:
        """Returns the host's position."""

    async def results(
        self, gateway: str | None, after: int, limit: int
    ) -> list[tuple[int, SignedResult]]:
        """Every revision, with its number."""


class Outbox(Protocol):
    """What the head end has not confirmed yet."""

    async def lead(self) -> bool:
        """Whether this replica may serve the head end. A yes holds for a few seconds."""

    async def last_round_us(self) -> int: ...

    async def end_round(self, began_us: int) -> None: ...

    async def newest(self) -> int:
        """As `upto`, this keeps what arrives later out of a round."""

    async def begin(self, upto: int, limit: int) -> Outgoing | None:
        """About `limit` readings. Until they are confirmed, it returns the same again."""

    async def confirm(self, batch: Outgoing) -> None: ...


class ReadingStore(Protocol):
    @property
    def office(self) -> CommandStore: ...

    @property
    def outbox(self) -> Outbox: ...

    async def add(self, stretch: Stretch | None, batches: Sequence[SignedBatch]) -> Outcome:
        """Returns once the batches and the host's position are on disk."""

    async def page(self, query: Query, after: tuple[str, int], limit: int) -> list[Entry]:
        """The readings that follow a (meter, time), in that order."""

    async def size_bytes(self) -> int: ...

    async def close(self) -> None: ...
