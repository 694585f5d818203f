"""What a gateway keeps besides its readings. It lives, moves and is backed up with the journal.

- Documents are gateway configs, commands, devices and logins, each under a key.
- Quarter-hour values are a meter's counters from its reading nearest to each quarter-hour. Their
  table is `marks`.
- Dirty periods are the minutes with new readings, whose results must be looked at again. Their
  table is `touches`.
- Results are what profiles gave. Each keeps its text until it is sent.
- Receipts say who got what of a household's data.
- The logs are the system, consumer and calibration logs. Their table is `lines`.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol

import msgspec

from vsmgw.metering.logbook import Book, Line, Note
from vsmgw.metering.periods import DAY_US
from vsmgw.metering.series import QuarterValue

# These names are stored. "setup" is a gateway's config. "forgotten" is the start of a profile's
# latest period whose record the quota has taken. "clock" is the host's last known time.
# "certificate" is the end of the one that a device last showed.
# "refusal" is what a meter last had refused. "awaited" is how long a host has waited for meters.
# "entered" marks a tenant change, swap or backfill that has been acted on.
# "samples" marks a gateway that needs every reading, and has its limit of interpolation.
# "prices" are checksums of the price series that the results agree with.
# "identity" is the name under which the journal is forwarded.
# "erasure" is the time before which this journal has lost the household's data.
Kind = Literal[
    "setup",
    "samples",
    "pointer",
    "forgotten",
    "command",
    "device",
    "wake",
    "logins",
    "clock",
    "identity",
    "prices",
    "certificate",
    "erasure",
    "entered",
    "refusal",
    "awaited",
]
# A document's kind, gateway and key.
Key = tuple[Kind, str, str]

RECEIPT_DAYS = 92
# A result that is not for billing waits this long for its recipient.
UNSENT_SAMPLES_US = 2 * DAY_US


class Result(msgspec.Struct, gc=False):
    """One revision of what a profile gave for one period. Its text is kept until it is sent."""

    gateway: str
    profile: str
    start_us: int
    revision: int
    digest: bytes
    # How many values it rests on.
    weight: int
    billing: bool
    recipient: str
    pseudonym: bool
    text: str | None
    id: int | None = None


class Receipt(msgspec.Struct, gc=False):
    """What one recipient got of a household's data on one day, in UTC."""

    gateway: str
    recipient: str
    what: str
    first_us: int
    last_us: int
    count: int


class DirtyPeriod(NamedTuple):
    """A minute for which a gateway got readings that may change a result."""

    id: int
    gateway: str
    start_us: int


class Change(msgspec.Struct):
    """Writes to the records, of which all are stored or none."""

    # None deletes.
    documents: dict[Key, bytes | None] = {}
    notes: list[Note] = []
    results: list[Result] = []
    receipts: list[Receipt] = []
    # The ids of results that were sent.
    sent: list[int] = []
    # The id of the last dirty period that has been dealt with.
    handled: int = 0
    # The documents that it rests on. If one has been changed since, it raises UnavailableError.
    expected: dict[Key, bytes | None] = {}


class Records(Protocol):
    """Keeps the documents, values, results and logs of a host's gateways.

    Any method may raise DamagedError or UnavailableError. After the latter, a write may have been
    stored or not, so read again what is there.
    """

    async def apply(self, change: Change) -> None:
        """Returns once it is on disk."""

    async def document(self, kind: Kind, gateway: str, key: str = "") -> bytes | None: ...

    async def documents(self, kind: Kind) -> dict[tuple[str, str], bytes]:
        """By gateway and key."""

    async def quarter_hour_values(self, meter: str, quarters: Sequence[int]) -> list[QuarterValue]:
        """What the meter has for these quarter-hours, which are given in microseconds."""

    async def lead_ins(self, meter: str, quarters: Sequence[int]) -> list[QuarterValue]:
        """The last readings before these quarter-hours, where a profile has needed them."""

    async def add_quarter_hour_values(
        self, received_us: int, entries: Sequence[tuple[str, str, int, bytes]]
    ) -> None:
        """As a commit's `quarter_hour_entries`, but they make no period dirty."""

    async def dirty_periods(self, limit: int) -> list[DirtyPeriod]:
        """In the order in which their readings arrived."""

    async def latest(self, gateway: str, profile: str, start_us: int) -> Result | None:
        """The highest revision of a period's result."""

    async def unsent(self, recipient: str, pseudonym: bool, after: int, limit: int) -> list[Result]:
        """The unsent results with an id above `after`, in order."""

    async def last_sent(self, recipient: str) -> int:
        """The highest id of a result that was sent, or 0."""

    async def send_again(self, recipient: str, after: int) -> None:
        """Results with a higher id count as unsent. Their text is empty, and must be made anew."""

    async def unsent_counts(self) -> dict[tuple[str, bool], int]:
        """By recipient, and whether they go under a pseudonym."""

    async def log(self, gateway: str, book: Book, after: int, limit: int) -> list[Line]: ...

    async def receipts(self, gateway: str, now_us: int) -> list[Receipt]: ...

    async def next_quarter(self, after_us: int) -> int | None:
        """The first later quarter-hour that any meter has a value for."""

    async def drop_quarter_hour_values(self, quarter_us: int, received_before_us: int) -> None: ...

    async def quarter_hour_floor_us(self) -> int:
        """The latest quarter-hour that has lost values."""

    async def tidy(self, now_us: int, keep_us: int) -> bool:
        """Deletes some results and receipts whose time is up. Returns whether more are due."""
