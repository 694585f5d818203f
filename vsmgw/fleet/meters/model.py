"""What the overview says of one meter."""

from decimal import Decimal
from enum import Enum
from typing import Literal

import msgspec

from vsmgw.metering.media import Medium


class State(Enum):
    """How a meter is doing. The values are public."""

    OK = "ok"
    NEVER_SEEN = "never_seen"
    SILENT = "silent"
    FLAGGED = "flagged"
    REFUSED = "refused"
    REVOKED = "revoked"
    # Its host's journal cannot be read.
    UNKNOWN = "unknown"

    @property
    def words(self) -> str:
        return self.value.replace("_", " ")


class LastReading(msgspec.Struct, frozen=True, gc=False):
    """A meter's latest reading with its main counter. `obis` is None if it has no counter."""

    time_us: int
    status: str
    obis: str | None = None
    value: Decimal | None = None
    unit: str | None = None


class CertificateInUse(msgspec.Struct, frozen=True, gc=False):
    """The certificate that a meter last showed: its newest, or an old one from before a renewal."""

    which: Literal["newest", "old"]
    ends_s: int


class MeterOverview(msgspec.Struct, frozen=True, gc=False):
    """One meter, as an operator sees it."""

    id: str
    gateway: str
    # What the operator has said, or else what its main counter shows.
    medium: Medium | None
    label: str | None
    # The one that is expected.
    serial: str | None
    state: State
    # A sentence without its full stop. It is empty if there is nothing to say.
    reason: str
    # When its latest reading, or anything of it that was refused, arrived.
    last_heard_us: int | None
    last_reading: LastReading | None
    # None if it has shown none: it has not connected, uses a password or a relay, or is revoked.
    certificate: CertificateInUse | None
    # Since when it is refused or flagged. None for a fault that its host reports at once.
    trouble_since_us: int | None = None
