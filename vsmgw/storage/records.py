"""What a gateway keeps besides its readings. It lives, moves and is backed up with the journal."""

from collections.abc import Sequence
from typing import Literal, Protocol

import msgspec

from vsmgw.metering.logbook import Book, Line, Note
from vsmgw.metering.periods import DAY_US
from vsmgw.metering.series import Mark

Kind = Literal["setup", "samples", "pointer", "command", "device", "wake", "logins"]
# Kind, gateway and key.
Key = tuple[Kind, str, str]
RECEIPT_DAYS = 92
# What is not for billing waits this long for its recipient.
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


class Change(msgspec.Struct):
    """All of it is stored, or none."""

    # None deletes.
    documents: dict[Key, bytes | None] = {}
    notes: list[Note] = []
    results: list[Result] = []
    receipts: list[Receipt] = []
    # The ids of results that were sent, and the last touch that has been dealt with.
    sent: list[int] = []
    handled: int = 0
    # What it rests on. If one of these has been changed since, it raises UnavailableError.
    expected: dict[Key, bytes | None] = {}


class Records(Protocol):
    """Any method may raise DamagedError, or UnavailableError: what is stored is then read anew."""

    async def apply(self, change: Change) -> None:
        """Returns once it is on disk."""

    async def document(self, kind: Kind, gateway: str, key: str = "") -> bytes | None: ...

    async def documents(self, kind: Kind) -> dict[tuple[str, str], bytes]:
        """By gateway and key."""

    async def marks(self, meter: str, quarters: Sequence[int]) -> list[Mark]: ...

    async def touches(self, limit: int) -> list[tuple[int, str, int]]:
        """Id, gateway and time of readings that may change a result, in the order of arrival."""

    async def latest(self, gateway: str, profile: str, start_us: int) -> Result | None: ...

    async def unsent(self, recipient: str, pseudonym: bool, after: int, limit: int) -> list[Result]:
        """Those with a higher id, in order."""

    async def last_sent(self, recipient: str) -> int:
        """The highest id, or 0."""

    async def send_again(self, recipient: str, after: int) -> None:
        """Those with a higher id count as unsent. Their text is empty, and must be made anew."""

    async def unsent_counts(self) -> dict[tuple[str, bool], int]:
        """By recipient, and whether they go under a pseudonym."""

    async def log(self, gateway: str, book: Book, after: int, limit: int) -> list[Line]: ...

    async def receipts(self, gateway: str, now_us: int) -> list[Receipt]: ...

    async def next_quarter(self, after_us: int) -> int | None:
        """The first later one that any meter has a mark for."""

    async def drop_marks(self, quarter_us: int, received_before_us: int) -> None: ...

    async def marks_floor_us(self) -> int:
        """The latest quarter-hour that has lost marks."""

    async def tidy(self, now_us: int, keep_us: int) -> bool:
        """Delete some results and receipts whose time is up. Returns whether more are due."""
