"""The user properties of MQTT 5 by which a client says when it read a frame.

| Packet  | Property    | Value                                                                   |
|---------|-------------|-------------------------------------------------------------------------|
| CONNECT | `tell-time` | `yes`: the client asks for the host's time                              |
| CONNACK | `time`      | the host's time, unless its clock is in doubt                           |
| PUBLISH | `read-at`   | when the payload was read. It then holds whole frames only.             |
| PUBLISH | `frame-id`  | any text that stays the same each time that this message is sent        |
| PUBLISH | `clock`     | `doubtful`: nothing has confirmed the clock that `read-at` was taken by |

Times are like 2026-01-14T07:15:00.250000Z.
"""

TELL_TIME = "tell-time"
TIME = "time"
READ_AT = "read-at"
FRAME_ID = "frame-id"
CLOCK = "clock"
DOUBTFUL = "doubtful"
