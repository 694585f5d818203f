"""`vsmgw read`: carries a meter's frames from its cable to its gateway.

    source -> framer -> intake -> spool -> delivery -> gateway
    `------ `listener`'s thread ------'    `- a thread of its own

| Module                        | Its job                                                    |
|-------------------------------|------------------------------------------------------------|
| `sources`, `serial_port`      | Bytes from a port, a TCP connection or a pipe              |
| `line`, `request`             | The port's settings: given, searched for, or negotiated    |
| `framing`, `receiver`         | Whole frames from a meter's stream, or a receiver's lines  |
| `radio_stream`, `neighbours`  | A radio's single frames, and those of other people         |
| `intake`, `thinning`          | Which frames are kept                                      |
| `clock`, `anchors`            | When a frame was read, on a machine without a battery      |
| `spool`, `queue`, `records`   | The frames on disk                                         |
| `delivery`, `connection`      | MQTT to the gateway                                        |
| `run`                         | Puts these together, syncs the spool and reports           |

The two threads share only the spool and the clock, so a gateway that is away never holds up
reading. The reader must stay under 40 MiB: import neither `cryptography` nor a site's code here.
"""
