"""The local metrological network (LMN): where meters deliver their readings, by MQTT over TLS.

The path of a message
---------------------

    handshakes   accepts the socket and shakes hands, a few at a time
    reader       reads the connections that have bytes, once a tick, in turns of a few milliseconds
    dispatcher   gives a CONNECT to `admission`, and adds each message and its ack to the open group
    intake       picks the format by the topic and decodes (`streams`, `resends`, `retained`)
    plain_frames is its fast path for a whole frame of a known layout, and goes on to the timeline
    screening    leaves out a radio's repeats, and refuses used counters (`replays`)
    timeline     sees to it that no two readings of a meter have the same time
    recorder     adds the reading to the group's commit, or the bad input to its quarantine
    committer    writes the group with one fsync, and only then sends its acks

A *group* is all that one commit will write, with the acks that wait for it. An *event* is one MQTT
packet from a meter. `admission` decides who may connect, and for which meters. `connections` keeps
the open connections, `timeouts` ends the silent ones, and `meter_states` remembers each meter.

`listener.Lmn` builds these parts. They all run on one event loop, so there are no locks.

Why an ack follows the commit
-----------------------------

A meter forgets a message once it is acknowledged, so by then the reading must be on disk. If the
host dies earlier, the meter has no ack and sends the message again. One group is being written
while the next one fills, so a slow disk makes groups larger and not more numerous. A commit that
fails is tried until it succeeds, and its acks wait.

When a connection is held, and when it resumes
----------------------------------------------

No message is dropped under load. Its connection is held instead: the socket is not read, so TCP
makes the meter wait. The events that were already read stay with the connection, in order.

| Reason    | It is held when                           | It resumes when                        |
|-----------|-------------------------------------------|----------------------------------------|
| No room   | its next message meets a full group: the  | the commit in flight is on disk, and a |
|           | disk is slow or failing, or at its quota  | new group opens                        |
| Fair turn | a message follows 128 events in one turn, | those held before it have had their    |
|           | or a long one has had 4 KiB decoded       | turn                                   |
| Rate      | its identity has used up its rate and its | a timer says that the excess is paid   |
|           | burst                                     | off, after 50 ms at least              |
| Claim     | it has just connected to one of several   | the next commit has taken its meters   |
|           | replicas                                  | over, and fetched their states         |

The dispatcher stops at the first event that must wait, and `Holds.hold_if_needed` then holds the
connection. All four reasons end in one queue. `Reader._resume_held` serves it oldest first, and
only while the group has room.

A held connection still gets the acks of what it sent earlier. Its pings are not read, so its
keep-alive does not run out. If its meter hangs up, that too is seen only after it resumes.

Two more things stop the reading, and need no queue. A connection whose peer does not take our
replies is not read until they are sent (`connection`). That is no hold, so its keep-alive can run
out. A host that is shutting down reads nobody (`Lmn.stop_reading`).

A connection that ends while held loses its waiting events. None of them was acknowledged.

How a meter moves between replicas
----------------------------------

A meter belongs to the replica that it last connected to. On CONNECT, that replica adds a *claim*
to the open group, and holds the connection until the claim has fetched the meter's stored state.

The old replica may still have messages of that meter. If storing them could make a duplicate, the
journal *fences* the meter: it leaves the meter's part out of the commit. `Lmn.on_handover` then
ends its connections there before any ack goes out, so the meter sends those messages again.
"""
