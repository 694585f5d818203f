"""Recognises what a meter sends a second time, because an ack did not reach it.

A reading with a time needs nothing here: the stores keep one for each meter and time. One without
gets its time of arrival, so a second copy would pass for a new reading. Against that, a meter's
state has digests of what it sent last, which reach the disk in the same commit as the readings.

| Digest of | Remembered for                          | It is a resend if                        |
|-----------|-----------------------------------------|------------------------------------------|
| A frame   | a frame without a time, in a format     | the same frame comes again, in any       |
|           | whose frames are unique                 | message                                  |
| A message | any other reading without a time, since | it has MQTT's DUP flag, and the same     |
|           | an equal one may be a true new reading  | packet id, topic and payload             |
| A piece   | a message that begins or ends inside a  | it has the DUP flag, and the same packet |
|           | frame, which a second copy would spoil  | id and payload                           |

Digests are stored data: a change to how one is made forgets what the journals remember.
"""

from hashlib import blake2b

from vsmgw.mqtt.session import Publish
from vsmgw.storage.journal import MeterState

# More than any client has in flight by default.
REMEMBERED_DIGESTS = 256
_DIGEST_BYTES = 8


def frame_digest(frame: bytes) -> bytes:
    return blake2b(frame, digest_size=_DIGEST_BYTES).digest()


def piece_digest(message: Publish) -> bytes:
    return blake2b(message.ack + message.payload, digest_size=_DIGEST_BYTES).digest()


def message_digest(message: Publish) -> bytes:
    """It begins with the four bytes of the ack, so that the packet id can be searched for."""
    content = message.topic + b"\0" + message.payload
    return message.ack + blake2b(content, digest_size=_DIGEST_BYTES - len(message.ack)).digest()


def can_be_resent(message: Publish) -> bool:
    """At QoS 0, a message is sent once."""
    return bool(message.ack)


def is_resent_piece(state: MeterState, message: Publish) -> bool:
    return message.resent and piece_digest(message) in state.digests


def is_resent_message(state: MeterState, message: Publish) -> bool:
    """In doubt it is not: a reading stored twice does less harm than one that is lost.

    DUP says only that the client has tried before, and not that we got it. If the client uses its
    packet ids again, this may be a new reading with old values whose first try was lost.
    """
    if not message.resent:
        return False
    is_id_reused = state.digests.count(message.ack) > 1
    return not is_id_reused and message_digest(message) in state.digests


def remember(state: MeterState, digests: bytes, at_least: int = 0) -> None:
    """Adds digests, and forgets the oldest. `at_least` lets a long message keep all of its own."""
    kept_bytes = _DIGEST_BYTES * max(REMEMBERED_DIGESTS, at_least)
    state.digests = (state.digests + digests)[-kept_bytes:]
