"""Tells a new telegram from a copy that a repeater, or an attacker, has sent again.

`resends` deals with what the MQTT client sends twice. This is about the way to the client, where
anyone can record a radio telegram and play it back.

| The telegram has                               | It is      | It is then                  |
|------------------------------------------------|------------|-----------------------------|
| no counter, and was heard in the last minutes  | a repeat   | counted as a duplicate      |
| the highest counter so far, and the same bytes | a repeat   | counted as a duplicate      |
| any counter, and was read before that one      | just late  | stored, unless it repeats   |
| any other counter that is not above that one   | a replay   | quarantined                 |

Only a client's stamp can show that a telegram is late, as one from the quarantine is. Without a
counter, a later replay cannot be told from a meter that stands still.
"""

from enum import Enum, auto

from vsmgw.formats.result import MessageCounter, Problem, Telegram
from vsmgw.gateway.lmn.resends import digest_of
from vsmgw.metering.periods import MINUTE_US
from vsmgw.storage.journal import Heard, LatestCounter, MeterState

REPLAYED = "replayed"
DETAIL = (
    "its message counter has been used before; if the meter has begun to count anew, "
    "remove its key, set it again, and run `vsmgw quarantine --retry --also-replayed`"
)
# A meter repeats a message under one access number until its next one, within a quarter-hour.
_REPEAT_US = 15 * MINUTE_US
# Far fewer than the 256 messages after which an access number comes round again.
_MAX_MESSAGES = 16
# A meter that was swapped is another sender, and may have the same key.
_MAX_SENDERS = 4


class Novelty(Enum):
    """Whether a telegram has been seen before."""

    NEW = auto()
    REPEAT = auto()
    REPLAY = auto()


def heard_under(state: MeterState, key_number: int) -> Heard:
    """A meter may count from the start when it gets a new key."""
    if state.heard is None or state.heard.key_number != key_number:
        state.heard = Heard(key_number)
    return state.heard


def judge(heard: Heard, telegram: Telegram, heard_us: int, *, may_be_late: bool) -> Novelty:
    """For a telegram with an identity. Also notes a new one in `heard`."""
    digest = digest_of(telegram.identity or telegram.frame)
    if telegram.counter is None:
        return _judge_by_time(heard, digest, heard_us)
    latest = heard.counters.get(telegram.counter.sender)
    if latest is not None and digest == latest.digest:
        return Novelty.REPEAT
    if latest is not None and may_be_late and heard_us < latest.heard_us:
        return _judge_by_time(heard, digest, heard_us)
    if latest is not None and telegram.counter.value <= latest.value:
        return Novelty.REPLAY
    _note_counter(heard, telegram.counter, digest, heard_us)
    _note_message(heard, digest, heard_us)
    return Novelty.NEW


def problem_of(replay: Telegram) -> Problem:
    return Problem(REPLAYED, DETAIL, replay.frame)


def _judge_by_time(heard: Heard, digest: bytes, heard_us: int) -> Novelty:
    first_heard_us = heard.messages.get(digest)
    if first_heard_us is not None and abs(heard_us - first_heard_us) < _REPEAT_US:
        return Novelty.REPEAT
    _note_message(heard, digest, heard_us)
    return Novelty.NEW


def _note_message(heard: Heard, digest: bytes, heard_us: int) -> None:
    heard.messages.pop(digest, None)
    heard.messages[digest] = heard_us
    if len(heard.messages) > _MAX_MESSAGES:
        del heard.messages[next(iter(heard.messages))]


def _note_counter(heard: Heard, counter: MessageCounter, digest: bytes, heard_us: int) -> None:
    heard.counters.pop(counter.sender, None)
    heard.counters[counter.sender] = LatestCounter(counter.value, digest, heard_us)
    if len(heard.counters) > _MAX_SENDERS:
        del heard.counters[next(iter(heard.counters))]
