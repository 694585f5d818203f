"""What the concentrator keeps besides readings: commands, and the results of profiles."""

import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import msgspec

from vsmgw.metering.periods import DAY_US, SECOND_US
from vsmgw.metering.times import now_us
from vsmgw.protocol.wire import JournalRange

# In the order of the fields of `Filed` and `SignedResult`.
COMMAND_COLUMNS = """number, id, gateway, issuer, kind, revision, expires_us, text, signature,
    state, detail, updated_us, data"""
COMMAND_COLUMNS_WITHOUT_DATA = COMMAND_COLUMNS.removesuffix("data") + "NULL"
RESULT_COLUMNS = "id, revision, gateway, point, signature, text"
# A command is open until its gateway reports a final state. Both stores' SQL spells it so.
IS_OPEN_SQL = "state IN ('queued', 'waiting')"
MAX_OPEN_PER_GATEWAY = 100
# A host that was away for this long past a command's expiry can still say what became of it.
EXPIRY_GRACE_US = DAY_US
# How long the data that a command fetched is kept.
FETCHED_KEPT_US = 7 * DAY_US
MAX_DETAIL_CHARS = 500

# What a host says of a command: its id, its state, a detail, and the data that it fetched.
Report = tuple[Any, ...]


class Filed(msgspec.Struct, gc=False):
    """A signed command as the store has it, with its state."""

    number: int | None
    id: str
    gateway: str
    issuer: str
    kind: str
    revision: int | None
    expires_us: int
    text: str
    signature: bytes
    state: str
    detail: str
    updated_us: int
    data: bytes | None


class SignedResult(msgspec.Struct, gc=False):
    """One revision of a profile's result, with the public key that it was signed under."""

    id: str
    revision: int
    gateway: str
    point: bytes
    signature: bytes
    text: str


class _Issued(msgspec.Struct):
    issued_us: int = 0


class SweepClock:
    """Tells how late it is at least, so that a clock that is ahead sweeps no command away.

    Its witness is the issuer of the newest command: it is no earlier than that command's signed
    time, plus the monotonic time since this process first saw it. A restart only delays a sweep.
    """

    def __init__(self) -> None:
        # Of the newest command that it has seen.
        self.number = 0
        self._issued_us = 0
        self._seen_s = time.monotonic()

    def see(self, number: int, text: str | bytes) -> None:
        self.number = number
        self._issued_us = msgspec.json.decode(text, type=_Issued).issued_us
        self._seen_s = time.monotonic()

    def now_us(self) -> int:
        passed_us = round((time.monotonic() - self._seen_s) * SECOND_US)
        return min(now_us(), self._issued_us + passed_us)


class ConflictError(Exception):
    """A command cannot be filed: its id is another's, or its gateway has too many open ones."""


class CommandStore(Protocol):
    """Keeps commands and results. Numbers rise in the order of commits, so paging skips none."""

    async def file_commands(self, commands: Sequence[Filed]) -> list[Filed]:
        """Files all, or none with a ConflictError. Returns each as it is stored.

        One that is filed again stays as it is.
        """

    async def commands(
        self, after: int, limit: int, issuer: str | None, gateway: str | None
    ) -> list[Filed]:
        """Without what they fetched, which can be large."""

    async def command(self, id: str) -> Filed | None: ...

    async def revisions(self) -> dict[str, int]:
        """Each gateway's highest revision of a configuration."""

    async def exchange(
        self, owns: Callable[[str], bool], reports: Sequence[Report], after: int, limit: int
    ) -> list[Filed]:
        """Takes a host's reports, and returns its open commands. A final state stays.

        `owns` says whether a gateway is that host's.
        """

    async def add_results(
        self, covered: JournalRange, results: Sequence[SignedResult]
    ) -> int | None:
        """Returns the host's position."""

    async def results(
        self, gateway: str | None, after: int, limit: int
    ) -> list[tuple[int, SignedResult]]:
        """Every revision, with its number."""
