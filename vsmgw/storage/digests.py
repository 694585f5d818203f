"""The digests in a meter's state, by which a host knows a resend. See gateway/lmn/resends.py.

A state with its digests takes over 2 KiB, and lies on a page of its own. Writing it with each
reading would cost more than all else in a commit. So most commits have only a `NewDigests` for
each message, and a journal adds these to the stored states when it is next opened.
"""

from collections.abc import Iterable

from vsmgw.metering.periods import MINUTE_US
from vsmgw.mqtt.session import RECEIVE_MAXIMUM
from vsmgw.storage.journal import DigestBlock, MeterState, NewDigests

DIGEST_BYTES = 8
MIN_DIGESTS = 256
# Sixteen frames in each message that may be in flight.
MAX_DIGESTS = 16 * RECEIVE_MAXIMUM
# The present minute and three more. A keep-alive of 60 s gives up after two.
KEPT_MINUTES = 4
# A host saves a meter's whole state at least with each so many messages.
SAVE_EVERY_MESSAGES = 32
_BLOCK_MESSAGES = 256


def add_digests(state: MeterState, digests: bytes, now_us: int) -> None:
    """Call this with all the digests of one message. It forgets those that are no longer needed."""
    blocks = state.digest_blocks
    minute = now_us // MINUTE_US
    if not blocks or blocks[-1].minute != minute or blocks[-1].messages >= _BLOCK_MESSAGES:
        _drop_old_blocks(blocks, minute)
        blocks.append(DigestBlock(minute))
    latest = blocks[-1]
    latest.messages += 1
    latest.digests += len(digests) // DIGEST_BYTES
    in_flight = 0
    for block in blocks:
        in_flight += block.digests
    kept = MIN_DIGESTS if in_flight < MIN_DIGESTS else min(in_flight, MAX_DIGESTS)
    state.digests = (state.digests + digests)[-kept * DIGEST_BYTES :]
    state.remembered += 1


def _drop_old_blocks(blocks: list[DigestBlock], minute: int) -> None:
    """Leaves those that may still be in flight when a block of this minute begins."""
    while blocks:
        minutes = {minute, *(block.minute for block in blocks)}
        later_messages = sum(block.messages for block in blocks[1:])
        if len(minutes) <= KEPT_MINUTES and later_messages < RECEIVE_MAXIMUM:
            return
        del blocks[0]


def catch_up(state: MeterState, logged: Iterable[NewDigests]) -> None:
    """Adds those of a meter's logged digests that follow on from its stored state, oldest first."""
    for new in logged:
        if new.number == state.remembered + 1:
            add_digests(state, new.digests, new.seen_us)
            state.seen_us = new.seen_us
            state.stamped_us = new.stamped_us
