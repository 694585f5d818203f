"""The user properties of MQTT 5 by which a client says when it read a frame.

| Packet  | Property    | Value                                                                   |
|---------|-------------|-------------------------------------------------------------------------|
| CONNECT | `tell-time` | `yes`: the client asks for the host's time                              |
| CONNACK | `time`      | the host's time, unless its clock is in doubt                           |
| PUBLISH | `read-at`   | when the payload was read. It then holds whole frames only.             |
| PUBLISH | `frame-id`  | any text that stays the same each time that this message is sent        |
| PUBLISH | `clock`     | `doubtful`: the clock behind `read-at` is unconfirmed, or disputed      |

Times are like 2026-01-14T07:15:00.250000Z.
"""

from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

from vsmgw.metering.times import MAX_US, MIN_US, to_us

TELL_TIME = "tell-time"
TIME = "time"
READ_AT = "read-at"
FRAME_ID = "frame-id"
CLOCK = "clock"
DOUBTFUL = "doubtful"


class Stamp(NamedTuple):
    """What a client says of the moment at which it read a message's frames."""

    read_us: int
    frame_id: bytes
    is_doubtful: bool = False


def asks_for_time(user_properties: Mapping[bytes, bytes] | None) -> bool:
    return user_properties is not None and TELL_TIME.encode() in user_properties


def stamp_in(user_properties: Mapping[bytes, bytes] | None) -> Stamp | None:
    """Raises ValueError."""
    if user_properties is None or READ_AT.encode() not in user_properties:
        return None
    read_at = user_properties[READ_AT.encode()]
    return Stamp(
        read_us=_time_us(read_at.decode()),
        frame_id=user_properties.get(FRAME_ID.encode(), read_at),
        is_doubtful=user_properties.get(CLOCK.encode()) == DOUBTFUL.encode(),
    )


def _time_us(text: str) -> int:
    refusal = ValueError(f"{READ_AT} must be like 2026-01-14T07:15:00Z, and is {text[:40]!r}")
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise refusal from None
    if moment.tzinfo is None or not MIN_US <= to_us(moment) <= MAX_US:
        raise refusal
    return to_us(moment)
