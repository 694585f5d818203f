"""The local metrological network (LMN): where meters deliver their readings, by MQTT over TLS.

The path of a message
---------------------

    handshakes   accepts the socket and shakes hands, a few at a time
    admission    checks its CONNECT, and decides for which meters it speaks
    reader       reads the connections that have bytes, in turns of a few milliseconds
    dispatcher   puts each message into the open group, and its ack with it
    intake       picks the format by the topic and decodes (`streams`, `resends`)
    recorder     adds the reading to the group's commit, or the bad input to its quarantine
    committer    writes the group with one fsync, and only then sends its acks

`listener.Lmn` builds these parts. They all run on one event loop, so there are no locks.

Why an ack follows the commit
-----------------------------

A meter forgets a message once it is acknowledged, so by then the reading must be on disk. If the
host dies earlier, the meter has no ack and sends the message again. One group is being written
while the next one fills, so a slow disk makes groups larger and not more numerous. A commit that
fails is tried until it succeeds, and its acks wait.

When a connection is held, and when it resumes
----------------------------------------------

Nothing is dropped under load. A connection is held instead: its socket is not read, so TCP makes
the meter wait. The events that were already read stay with the connection, in order.

| Reason    | It is held when                           | It resumes when                        |
|-----------|-------------------------------------------|----------------------------------------|
| No room   | its next message meets a full group: the  | the commit in flight is on disk, and a |
|           | disk is slow or failing, or at its quota  | new group opens                        |
| Fair turn | it has had 128 events at once, or has     | those held before it have had their    |
|           | decoded 4 KiB of a longer message         | turn                                   |
| Rate      | its identity has used up its rate and its | a timer says that the excess is paid   |
|           | burst                                     | off, after 50 ms at least              |
| Claim     | it has just connected to one of several   | the next commit has taken its meters   |
|           | replicas                                  | over, and fetched their states         |

`holding` applies these rules. All four end in one queue, which the reader serves oldest first,
and only while the group has room. A held connection still gets the acks of what it sent earlier.
Its pings are not read, and its keep-alive does not run out: the silence is ours.

Two more things stop the reading, and need no queue. A connection whose peer does not take our
replies is not read until they are sent (`connection`); its keep-alive does run out. A host that
is shutting down reads nobody (`Lmn.stop_reading`).

A connection that ends while held loses its waiting events. None of them was acknowledged.
"""
