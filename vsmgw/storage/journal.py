"""What a gateway host needs of its storage. SQLite and PostgreSQL implement it."""

from collections.abc import Mapping, Sequence
from contextvars import Context
from typing import NamedTuple, NewType, Protocol

import msgspec

from vsmgw.metering.logbook import Note
from vsmgw.metering.plausibility import History
from vsmgw.storage.records import Key, Records

# Gateway, meter, time and body.
Entry = tuple[str, str, int, bytes]
# A place in a journal. Later places are greater; nothing else may be assumed.
Cursor = NewType("Cursor", int)


class Rejected(msgspec.Struct, gc=False):
    """Input that gave no reading, as the quarantine keeps it."""

    received_us: int
    gateway: str
    meter: str
    topic: str
    cause: str
    detail: str
    payload: bytes


class MeterState(msgspec.Struct, omit_defaults=True, gc=False):
    """What decoding and judging a meter's next message depends on."""

    gateway: str
    # Eight bytes for each of its latest untimed SML frames.
    digests: bytes = b""
    # The unfinished frame of each format.
    rests: dict[str, bytes] = {}
    history: History = msgspec.field(default_factory=History)
    # When its latest reading arrived, and the latest one whose history was saved.
    seen_us: int = 0
    saved_us: int = 0
    # Among replicas: under which claim this one has the meter.
    claim: int = 0


class Commit(msgspec.Struct):
    """Everything that one fsync makes durable."""

    received_us: int = 0
    entries: list[Entry] = []
    rejected: list[Rejected] = []
    states: dict[str, MeterState] = {}
    # Of the entries: those that may be nearest to a quarter-hour, and those that profiles sample.
    marks: list[Entry] = []
    sampled: list[Entry] = []
    notes: list[Note] = []
    # Meters that have gone over to another replica. Nothing of theirs may be acknowledged.
    fenced: set[str] = set()

    def fence(self, meters: Sequence[str]) -> None:
        self.fenced.update(meters)
        self.states = {k: each for k, each in self.states.items() if k not in self.fenced}
        for entries in (self.entries, self.marks, self.sampled):
            entries[:] = [entry for entry in entries if entry[1] not in self.fenced]


class Page(msgspec.Struct):
    """The entries after one cursor and up to another. `first` says nothing older is left."""

    after: Cursor
    upto: Cursor
    first: bool
    entries: list[Entry] = []
    # When they were received, as (time, how many).
    arrivals: list[tuple[int, int]] = []


class Parked(msgspec.Struct, gc=False):
    id: int
    entry: Entry
    cause: str


class Backlog(msgspec.Struct):
    readings: int
    oldest_us: int | None
    parked: int


class News(msgspec.Struct):
    """The epoch in which this replica leads, if it does, and the documents that have changed."""

    epoch: int | None
    documents: dict[Key, bytes] = {}


class LastSeen(NamedTuple):
    seen_us: int
    connected: bool


class ShardCoordinator(Protocol):
    """What a journal adds where several replicas share it."""

    epoch: int | None
    # Results that wait, as last seen.
    unsent: int

    async def watch(self) -> News:
        """Takes the lead if it is free, and keeps it. Call it several times a second."""

    def term(self) -> Context:
        """What runs in it can write only until another replica leads."""

    async def claim(self, meters: Mapping[str, str]) -> dict[str, MeterState]:
        """Take these meters, given with their gateways, over from any other replica."""

    async def compare(self, own: Mapping[str, LastSeen]) -> dict[str, LastSeen]:
        """Returns when any replica last heard each meter, and if another is connected to it."""


class Journal(Protocol):
    """Any method may raise DamagedError, or UnavailableError: the same call is then made again."""

    @property
    def peers(self) -> ShardCoordinator | None: ...

    @property
    def id(self) -> str: ...

    @property
    def records(self) -> Records: ...

    async def append(self, commit: Commit) -> None:
        """Returns once the commit is on disk."""

    async def meter_states(self) -> dict[str, MeterState]: ...

    def has_news(self, recipient: str) -> bool: ...

    async def read(self, recipient: str, limit: int) -> Page:
        """About `limit` entries that the recipient has yet to get."""

    async def advance(
        self, recipient: str, to: Cursor, refused: Sequence[tuple[Entry, str]] = ()
    ) -> None:
        """Move the cursor either way, and park what was refused, with its cause."""

    async def parked(self, recipient: str, after_id: int, limit: int) -> list[Parked]: ...

    async def unpark(self, recipient: str, delivered: Sequence[Parked]) -> None: ...

    async def backlog(self, recipient: str) -> Backlog: ...

    async def history(
        self, gateway: str, after: tuple[int, str], before_us: int, limit: int
    ) -> list[Entry]:
        """One gateway's readings, each once, in the order of (time, meter)."""

    async def maintain(self) -> bool:
        """Do a little of the work behind the ack. Returns whether more is due."""

    def sizes(self) -> Mapping[str, int]: ...

    async def close(self) -> None: ...
