"""Recognises what a meter sends a second time, because an ack did not reach it.

A reading that keeps its own time needs nothing here: the stores keep one for each meter and time.
One that the host gives a time to would pass for a new reading if it came again. Against that, a
meter's state has digests of what it sent last, which reach the disk in the same commit as the
readings.

| Digest of | Remembered for                          | It is a resend if                        |
|-----------|-----------------------------------------|------------------------------------------|
| A frame   | a frame without a time, in a format     | the same frame comes again, in any       |
|           | whose frames are unique                 | message                                  |
| A message | any other reading without a time, since | it has MQTT's DUP flag, and the same     |
|           | an equal one may be a true new reading  | packet id, topic and payload             |
| A piece   | a message that begins or ends inside a  | it has the DUP flag, and the same packet |
|           | frame, which a second copy would spoil  | id and payload                           |
| A stamp   | a message with a stamp, whose time the  | the same frame id and payload come again |
|           | client may correct before it resends    |                                          |
| A reading | each reading of a meter that gives one  | the same time and values come again      |
|           | time to several (`timeline`)            |                                          |

How many are kept

A client may have 4,096 messages in flight. Their digests take 32 KiB, which is too much to hold for
each meter of a town, and to write with each of its readings. But a client cannot stay without an
ack for long: its keep-alive ends the connection. So all that is in flight was sent within the last
few minutes *in which the meter sent anything*, however long the outage lasted after them.

A meter therefore keeps its latest 256 digests, and beyond these all that belong to those minutes,
for up to 4,096 messages. `DigestBlock`s count them. One frame a second never needs more than 256.

Digests are stored data: a change to how one is made forgets what the journals remember.
"""

from collections.abc import Iterable
from hashlib import blake2b

from vsmgw.metering import body
from vsmgw.metering.series import EXACT
from vsmgw.mqtt.session import Publish
from vsmgw.mqtt.stamps import Stamp
from vsmgw.storage.digests import DIGEST_BYTES, MIN_DIGESTS, add_digests
from vsmgw.storage.journal import MeterState

# For all that a host's meters keep beyond MIN_DIGESTS: a full window for about 1,000 at once.
HOST_EXTRA_BYTES = 32 << 20
_MIN_BYTES = MIN_DIGESTS * DIGEST_BYTES
# A client that comes back to a packet id this soon takes the lowest free one, or always the same.
_CLOSE_REUSE_BYTES = 32 * DIGEST_BYTES


def digest_of(data: bytes) -> bytes:
    return blake2b(data, digest_size=DIGEST_BYTES).digest()


def piece_digest(message: Publish) -> bytes:
    return digest_of(message.ack + message.payload)


def message_digest(message: Publish) -> bytes:
    """It begins with the four bytes of the ack, so that the packet id can be searched for."""
    content = message.topic + b"\0" + message.payload
    return message.ack + blake2b(content, digest_size=DIGEST_BYTES - len(message.ack)).digest()


def stamp_digest(stamp: Stamp, message: Publish) -> bytes:
    return digest_of(stamp.frame_id + b"\0" + message.payload)


def reading_digest(time_us: int, data: bytes) -> bytes:
    """As at the concentrator, order and trailing zeros do not make a reading another one."""
    values = body.unpack(time_us, data).values
    parts = [
        f"{code} {item.value.normalize(EXACT):f} {item.unit} {item.time_us}"
        for code, item in values.items()
    ]
    return digest_of(f"{time_us} {' '.join(sorted(parts))}".encode())


def can_be_resent(message: Publish) -> bool:
    """At QoS 0, a message is sent once."""
    return bool(message.ack)


def is_resent_piece(state: MeterState, message: Publish) -> bool:
    return message.resent and piece_digest(message) in state.digests


def is_resent_message(state: MeterState, message: Publish) -> bool:
    """In doubt it is not: a reading stored twice does less harm than one that is lost.

    DUP says only that the client has tried before, and not that we got it. If the client uses the
    same few packet ids all the time, this may be a new reading with old values whose first try was
    lost. Only an id's latest message can be in flight.
    """
    if not message.resent:
        return False
    digests = state.digests
    latest = digests.rfind(message.ack)
    if latest < 0 or not digests.startswith(message_digest(message), latest):
        return False
    return message.ack not in digests[max(0, latest - _CLOSE_REUSE_BYTES) : latest]


class DigestKeeper:
    """Adds digests to the meters' states and forgets old ones, within the host's budget."""

    def __init__(self, stored: Iterable[tuple[str, MeterState]]) -> None:
        # The meters with more than MIN_DIGESTS, each with its extra bytes. The quietest is first.
        self._large: dict[str, tuple[MeterState, int]] = {}
        self._extra_bytes = 0
        for meter, state in sorted(stored, key=lambda each: each[1].seen_us):
            self._keep_to_budget(meter, state)

    def remember(self, meter: str, state: MeterState, digests: bytes, now_us: int) -> None:
        """Call this with all the digests of one message."""
        add_digests(state, digests, now_us)
        if len(state.digests) > _MIN_BYTES or meter in self._large:
            self._keep_to_budget(meter, state)

    def _keep_to_budget(self, meter: str, state: MeterState) -> None:
        self._release(meter)
        extra_bytes = len(state.digests) - _MIN_BYTES
        if extra_bytes <= 0:
            return
        self._large[meter] = (state, extra_bytes)
        self._extra_bytes += extra_bytes
        while self._extra_bytes > HOST_EXTRA_BYTES:
            quietest = next(iter(self._large))
            its_state, _ = self._large[quietest]
            its_state.digests = its_state.digests[-_MIN_BYTES:]
            self._release(quietest)

    def _release(self, meter: str) -> None:
        if meter in self._large:
            _, extra_bytes = self._large.pop(meter)
            self._extra_bytes -= extra_bytes
