"""What a gateway host and a concentrator say to each other: MessagePack over HTTPS."""

from collections.abc import Sequence
from typing import Annotated

import msgspec

from vsmgw.metering.times import MAX_US, MIN_US

PATH = "/v1/batches"
STREAM_PATH = "/v1/stream"
PING_PATH = "/v1/ping"
CALL_PATH = "/v1/call"
RESULTS_PATH = "/v1/results"
RELAY_PATH = "/v1/relay/{recipient}"
CONTENT_TYPE = "application/msgpack"
# A request carries about 4 MiB at most, or 16 from a town, and one journal row may overshoot that.
MAX_REQUEST_BYTES = 32 << 20
# A larger body may have to wait until the concentrator has room for it.
SMALL_REQUEST_BYTES = 64 << 10

# What a host may have to say of its journal. It has never had a reading:
BLANK = "blank"
# The same, though this host has run before:
EMPTIED = "emptied"
# It has taken a new name, since the position of its old one lay beyond its end:
OVERTAKEN = "overtaken"

_Natural = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
_Time = Annotated[int, msgspec.Meta(ge=MIN_US, le=MAX_US)]
# Meter, time and body.
Signed = tuple[str, int, bytes]


class Batch(msgspec.Struct, array_like=True, gc=False):
    """One gateway's readings. `key` counts that gateway's keys in the registry, from 0."""

    gateway: str
    key: _Natural
    signature: bytes
    readings: list[tuple[str, _Time, bytes]]


class JournalRange(msgspec.Struct, array_like=True):
    """The part of a journal that a request covers. `first` says that nothing older is left."""

    journal: Annotated[str, msgspec.Meta(max_length=64)]
    after: _Natural
    upto: _Natural
    first: bool


class Request(msgspec.Struct):
    """One page of a host's journal. Without batches it only asks for the position."""

    batches: list[Batch]
    # None when parked readings are tried again. The field's name is its key on the wire.
    stretch: JournalRange | None = None
    # When the readings reached the gateway, as (time, how many).
    arrivals: list[tuple[_Time, _Natural]] = []
    # One of the three above. A later release may send others.
    notice: str | None = None
    # Random for each process that has a journal to itself. It tells a copy from its original.
    process: Annotated[str, msgspec.Meta(max_length=64)] = ""


class Response(msgspec.Struct):
    """Sent after the commit. Up to `position`, the concentrator has seen the whole journal."""

    position: int | None
    # The cause, by the batch's index.
    refused: dict[int, str] = {}
    duplicates: int = 0
    # The lasting alarms about this host.
    alarms: list[str] = []
    # The concentrator's time, to the second, for an answer that has no HTTP header with it.
    time_us: _Time | None = None


class Envelope(msgspec.Struct, omit_defaults=True):
    """A profile's result, as JSON text. Under a pseudonym it has no signature or certificate."""

    result: str
    signature: bytes | None = None
    certificate: str | None = None


class Parcel(msgspec.Struct):
    """What every recipient gets, as JSON."""

    results: list[Envelope]


class Results(msgspec.Struct):
    """For the concentrator, which answers with its position, as it does for readings."""

    results: list[Envelope]
    stretch: JournalRange


def results_journal(journal: str) -> str:
    """The name under which the concentrator keeps its position in a journal's results."""
    return f"results of {journal}"


def signed_result(text: str) -> bytes:
    return b"vsmgw-result-1\n" + text.encode()


def signed_bytes(gateway: str, readings: Sequence[Signed]) -> bytes:
    return msgspec.msgpack.encode(("vsmgw-batch-1", gateway, readings))
