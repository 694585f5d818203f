"""What a journal knows of its meters, as commands read it from outside.

A host saves a sound meter's state only every `SAVE_EVERY_US`. What has come since is in the log's
newest rows, or at the concentrator.
"""

from typing import Literal, NamedTuple

import msgspec

from vsmgw.metering.periods import MINUTE_US
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.journal import MeterState
from vsmgw.storage.records import Key
from vsmgw.versioned import decode_versioned

# Saving a meter's history with every reading would double what a commit writes. After a crash,
# the next reading is held against an older one, which is just as true.
SAVE_EVERY_US = 15 * MINUTE_US
# Fewer refusals in a row may be damaged telegrams, or a stranger's.
LASTING_COUNT = 3
REFUSAL_VERSION = 1
# The cause of a refusal that leaves nothing in the quarantine: the time has been erased.
ERASED = "erased"


class Refusal(msgspec.Struct, gc=False):
    """A meter's messages or connections that were refused in a row, with no reading between."""

    what: Literal["messages", "connections"]
    cause: str
    count: int
    first_us: int
    latest_us: int
    version: int = REFUSAL_VERSION


def stray_key(shard: str, meter: str) -> Key:
    """Where a host keeps the refusal of a meter that belongs to another.

    Under the meter's gateway it would take the place of the right host's, since PostgreSQL has one
    table of documents for all hosts.
    """
    return ("refusal", "", f"{shard}/{meter}")


def meter_of_stray_key(key: str) -> str:
    _, _, meter = key.partition("/")
    return meter


def parse_refusal(meter: str, stored: bytes) -> Refusal:
    source = f"the refusals of meter {meter}"
    try:
        return decode_versioned(stored, Refusal, source, REFUSAL_VERSION)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise DamagedError(source, error) from None


class MeterRecords(NamedTuple):
    """One shard's meter states, and its documents of the kinds that were asked for."""

    states: dict[str, MeterState]
    # By kind, then by gateway and key.
    documents: dict[str, dict[tuple[str, str], bytes]]


class CommittedReading(NamedTuple):
    """A reading at the concentrator, and when it was committed there."""

    meter: str
    time_us: int
    body: bytes
    stored_us: int
