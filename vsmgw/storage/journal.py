"""What a gateway host needs of its storage. SQLite and PostgreSQL implement it.

Theory of operation

The journal is a log of readings that only grows at its end, with a cursor for each recipient.

    floor                 cursor                  tail
      |---- delivered ------|------ backlog -------|

1. The host gathers what its meters sent into a `Commit`, and calls `append`. One fsync makes the
   readings durable, together with all that follows from them: the meters' states, the quarter-hour
   values, the log lines and the quarantine. Only then does the host acknowledge.
2. The forwarder calls `read` for the page after its cursor, sends it, and calls `advance`. Cursors
   are saved late. After a crash some readings are sent again, and the concentrator keeps each once.
3. A reading that the recipient refuses is parked, so that it does not hold up the others. Parked
   readings are offered again, and `unpark` releases those that got through.
4. Delivered readings stay, so a cursor can move back to refill a recipient that was restored from
   a backup, and `history` can answer a household's questions.
5. `maintain` does the work that no ack should wait for. It builds the index for `history`, and
   deletes delivered readings that are past their retention, which raises the floor.
6. At the quota `append` makes room, or pushes back. The module `quota` has the rules.

Where several replicas share one journal, all of them append. A `ShardCoordinator` then picks the
one that leads and does steps 2, 3 and 5, and says which replica has which meter.
"""

from collections.abc import Mapping, Sequence
from contextvars import Context
from typing import NamedTuple, NewType, Protocol

import msgspec

from vsmgw.metering.history import History
from vsmgw.metering.logbook import Note
from vsmgw.metering.punctuality import Punctuality
from vsmgw.storage.records import Key, Records

# A reading: gateway, meter, time in microseconds, and body. A plain tuple is the fastest to make.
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


class DigestBlock(msgspec.Struct, array_like=True, gc=False):
    """Counts some of a meter's latest messages, all of one minute, and their digests."""

    minute: int
    messages: int = 0
    digests: int = 0


class NewDigests(msgspec.Struct, array_like=True, gc=False):
    """What one message has added to its meter's state. See storage/digests.py."""

    meter: str
    # The state's `remembered`, `seen_us` and `stamped_us` after it.
    number: int
    seen_us: int
    stamped_us: int
    digests: bytes


class Run(msgspec.Struct, gc=False):
    """The readings to which a meter has given one time."""

    time_us: int
    # The time under which the latest of them was stored.
    given_us: int
    # When the first of them arrived, or the last wait ended.
    waiting_since_us: int
    # The OBIS codes that they have had.
    codes: set[str]
    waits: int = 0


class Watch(msgspec.Struct, omit_defaults=True, gc=False):
    """What is kept of a meter whose times have lately not been unique. See lmn/timeline.py."""

    run: Run | None = None
    # The time and the body of the last reading before its clock went back.
    lap_end_us: int = 0
    before_lap: bytes = b""
    # How many readings in a row have kept their own time.
    ordinary_readings: int = 0


class LatestCounter(msgspec.Struct, array_like=True, gc=False):
    """The message with the highest counter that a sender has shown. See lmn/replays.py."""

    value: int
    digest: bytes
    heard_us: int


class Heard(msgspec.Struct, omit_defaults=True, gc=False):
    """What is kept of a meter whose messages others can copy and send again."""

    # Which of the meter's keys the counters were seen under.
    key_number: int = 0
    # By their sender.
    counters: dict[bytes, LatestCounter] = {}
    # When each of its latest messages was first heard, by its digest.
    messages: dict[bytes, int] = {}


class Lockout(msgspec.Struct, gc=False):
    """A row of telegrams that were whole, and were refused. See lmn/screening.py."""

    cause: str
    count: int
    latest_us: int


class WrongSerial(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """A serial number that was not the expected one, and the time of its reading."""

    serial: str
    time_us: int


class MeterState(msgspec.Struct, omit_defaults=True, gc=False):
    """What decoding and judging a meter's next message depends on. Its field names are stored."""

    gateway: str
    # Eight bytes for each of its latest frames and messages that a resend is recognised by.
    digests: bytes = b""
    # The unfinished frame of each format, by its topic.
    rests: dict[str, bytes] = {}
    history: History = msgspec.field(default_factory=History)
    # When its latest reading arrived.
    seen_us: int = 0
    # When the latest reading whose history was saved arrived.
    saved_us: int = 0
    # Among replicas: the number of the claim under which this replica has the meter.
    claim: int = 0
    # Which of the digests may belong to messages that are still in flight, oldest first.
    digest_blocks: list[DigestBlock] = []
    # The digest of the latest retained message, by the digest of its topic.
    retained: dict[bytes, bytes] = {}
    # The latest time of arrival that one of its readings was given.
    stamped_us: int = 0
    # Its latest reading that came with a time.
    last_us: int = 0
    last_body: bytes = b""
    watch: Watch | None = None
    # How often its clock has gone back, and how often it has started from an unset time.
    laps: int = 0
    unset_laps: int = 0
    heard: Heard | None = None
    lockout: Lockout | None = None
    # It sends its energy as a bare number.
    lacks_energy_unit: bool = False
    # Of its latest reading that had a serial number, if that was a wrong one.
    wrong_serial: WrongSerial | None = None
    # The earliest and the latest time of its readings with the status `wrong_serial`.
    strangers_us: tuple[int, int] | None = None
    punctuality: Punctuality = msgspec.field(default_factory=Punctuality)
    # How many messages have left digests.
    remembered: int = 0


class PackedState(msgspec.Struct, frozen=True, gc=False):
    """A meter's state at one moment, in MessagePack, with the fields that a journal looks at."""

    data: bytes
    claim: int
    seen_us: int
    remembered: int
    has_digests: bool

    @classmethod
    def of(cls, state: MeterState) -> "PackedState":
        data = msgspec.msgpack.encode(state)
        return cls(data, state.claim, state.seen_us, state.remembered, bool(state.digests))


class Commit(msgspec.Struct):
    """Everything that one fsync makes durable."""

    received_us: int = 0
    entries: list[Entry] = []
    rejected: list[Rejected] = []
    states: dict[str, PackedState] = {}
    # Those of the entries that may be their meter's nearest to a quarter-hour, and lead-ins.
    quarter_hour_entries: list[Entry] = []
    # Their minutes become dirty periods: entries that a profile samples, and ones without a body
    # that stand for an earlier time whose results must be looked at again.
    sampled: list[Entry] = []
    notes: list[Note] = []
    # Meters that have gone over to another replica. Nothing of theirs may be acknowledged.
    fenced: set[str] = set()
    # In place of whole states. None among replicas, since another may claim a state at any time.
    digests: list[NewDigests] | None = None

    def fence(self, meters: Sequence[str]) -> None:
        """Takes these meters' readings and states out of the commit."""
        fenced = self.fenced
        fenced.update(meters)
        self.states = {meter: state for meter, state in self.states.items() if meter not in fenced}
        for entries in (self.entries, self.quarter_hour_entries, self.sampled):
            entries[:] = [
                (gateway, meter, time_us, body)
                for gateway, meter, time_us, body in entries
                if meter not in fenced
            ]


class Page(msgspec.Struct):
    """The entries after one cursor and up to another."""

    after: Cursor
    upto: Cursor
    # Whether the journal has nothing older.
    first: bool
    entries: list[Entry] = []
    # When they were received, as (time, how many).
    arrivals: list[tuple[int, int]] = []
    size_bytes: int = 0


class Parked(msgspec.Struct, gc=False):
    """An acknowledged reading that a recipient has refused."""

    id: int
    entry: Entry
    cause: str

    @classmethod
    def of_row(
        cls, id: int, gateway: str, meter: str, time_us: int, body: bytes, cause: str
    ) -> "Parked":
        return cls(id, (gateway, meter, time_us, body), cause)


class Backlog(msgspec.Struct):
    """What a recipient has yet to get."""

    readings: int
    # When the oldest of the readings was received.
    oldest_us: int | None
    parked: int


class News(msgspec.Struct):
    """The epoch in which this replica leads, if it does, and the documents that have changed."""

    epoch: int | None
    documents: dict[Key, bytes] = {}


class LastSeen(NamedTuple):
    """When a meter's latest reading arrived, and whether the meter is connected."""

    seen_us: int
    connected: bool


class ShardCoordinator(Protocol):
    """Divides the work among the replicas that share a journal."""

    # Rises with each change of leader. None while this replica does not lead.
    epoch: int | None
    # How many results wait to be sent, as last seen.
    unsent: int
    # Whether another replica of the shard is running, as last seen.
    has_peers: bool

    async def watch(self) -> News:
        """Takes the lead if it is free, and keeps it. Call it at least twice a second."""

    def term(self) -> Context:
        """A task that runs in this context can write only until another replica leads."""

    async def claim(self, meters: Mapping[str, str]) -> dict[str, MeterState]:
        """Takes these meters, given with their gateways, over from any other replica."""

    async def compare(self, own: Mapping[str, LastSeen]) -> Mapping[str, LastSeen]:
        """Returns when any replica last heard each meter, and if another is connected to it."""


class Journal(Protocol):
    """Keeps a host's readings from the ack until after they are delivered.

    Any method may raise DamagedError or UnavailableError. After the latter, repeat the same call.
    """

    @property
    def coordinator(self) -> ShardCoordinator | None:
        """None where this process has the journal to itself."""

    @property
    def id(self) -> str:
        """Random. The concentrator keeps this journal's position under it."""

    @property
    def records(self) -> Records: ...

    async def append(self, commit: Commit) -> None:
        """Returns once the commit is on disk."""

    async def meter_states(self) -> dict[str, MeterState]: ...

    async def tail(self) -> Cursor:
        """Where the log ends now, with all that any replica has appended."""

    def has_news(self, recipient: str) -> bool:
        """Whether there are entries after the recipient's cursor."""

    async def read(self, recipient: str, limit: int, after: Cursor | None = None) -> Page:
        """About `limit` entries that the recipient has yet to get. `after` skips the first ones."""

    async def advance(
        self, recipient: str, to: Cursor, refused: Sequence[tuple[Entry, str]] = ()
    ) -> None:
        """Moves the cursor either way, and parks what was refused, with its cause."""

    async def parked(self, recipient: str, after_id: int, limit: int) -> list[Parked]: ...

    async def unpark(self, recipient: str, delivered: Sequence[Parked]) -> None:
        """Moves parked readings that have been delivered to the log's end.

        A backup of the recipient may date from between the refusal and now. If that is ever
        restored, the cursor moves back, and so they are sent again.
        """

    async def backlog(self, recipient: str) -> Backlog: ...

    async def history(
        self, gateway: str, after: tuple[int, str], before_us: int, limit: int
    ) -> list[Entry]:
        """One gateway's readings, each once, in the order of (time, meter)."""

    async def histories(
        self, gateways: Sequence[str], from_us: int, before_us: int, limit: int
    ) -> dict[str, list[Entry]]:
        """As `history`, for the first few gateways: each whole, and at most `limit` in all.

        It reads each row of the log only once. It is empty if the first gateway may have more.
        """

    async def maintain(self, proven_us: int) -> bool:
        """Does a little of the work that no ack waits for. Returns whether more is due.

        Retention counts back from `proven_us`, a time that has surely come.
        """

    async def quota_problems(self) -> list[str]:
        """What shows that the quota is too small. A loss is named until the quota is raised."""

    def loss(self) -> str | None:
        """Why nothing can be stored until it is opened anew, as when its file was deleted."""

    def sizes(self) -> Mapping[str, int]:
        """In bytes: the journal's size under "file", and its quota under "quota"."""

    async def close(self) -> None: ...
