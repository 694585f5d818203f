"""Recognises the copies of a retained message that a bridge sends each time it connects.

A copy has a new packet id and no DUP flag, so `resends` does not know it. Its retain flag proves
nothing by itself: a bridge passes that flag on with live messages too, and ESPHome sets it on all.
Nor does an equal payload, since a meter that stands still sends one for hours.

So a meter's state has the digest of each topic's latest retained message that the host had to give
a time to. On each connection, the first message that equals it is a copy. From a relay, that one
may come behind the messages which its broker has queued meanwhile. From anyone else, it must be the
topic's first. Mosquitto 2.0 sends more than one copy, so equal messages that follow closely are
copies too. If one of them was a true reading after all, it had nothing new to say.
"""

from vsmgw.gateway.lmn.meter_states import Sender
from vsmgw.gateway.lmn.resends import digest_of
from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.reading import MAX_VALUES
from vsmgw.mqtt.session import Publish
from vsmgw.storage.journal import MeterState

# A reader has a topic for each of its values at most.
_MAX_TOPICS = MAX_VALUES
_COPIES_WITHIN_US = 2 * SECOND_US


def is_copy(sender: Sender, message: Publish, now_us: int) -> bool:
    """Ask once for each retained message, since this notes what the connection has brought."""
    known = sender.state.retained
    if sender.awaited_copies is None:
        # Not before now: among replicas, the state is fetched after the connection is admitted.
        sender.awaited_copies = set(known)
        if sender.is_relayed:
            # A broker may have had its retained messages before the host knew any.
            sender.copies_began_us = now_us
    topic = digest_of(message.topic)
    is_equal = known.get(topic) == digest_of(message.payload)
    if topic not in sender.awaited_copies:
        return is_equal and 0 <= now_us - sender.copies_began_us < _COPIES_WITHIN_US
    if is_equal:
        sender.copies_began_us = now_us
    # One with DUP is left over from an earlier connection, and this one's copy is yet to come.
    if not message.resent and (is_equal or not sender.is_relayed):
        sender.awaited_copies.remove(topic)
    return is_equal


def remember(state: MeterState, message: Publish) -> None:
    topic = digest_of(message.topic)
    state.retained.pop(topic, None)
    state.retained[topic] = digest_of(message.payload)
    if len(state.retained) > _MAX_TOPICS:
        del state.retained[next(iter(state.retained))]
