"""Handles a connection's MQTT events in order, as far as the open group has room."""

from collections.abc import Sequence

from vsmgw.gateway.lmn.admission import Admission
from vsmgw.gateway.lmn.committer import Committer, Group
from vsmgw.gateway.lmn.connection import Connection, Work
from vsmgw.gateway.lmn.connections import Connections
from vsmgw.gateway.lmn.holding import Holds
from vsmgw.gateway.lmn.intake import Intake
from vsmgw.gateway.lmn.streams import Decoding
from vsmgw.mqtt.packets import Reason
from vsmgw.mqtt.session import Close, Connect, Publish, Reply
from vsmgw.protocol.probing import PROBE

# After this many of one connection's events, the others get a turn.
EVENTS_PER_TURN = 128
# What a message costs in memory while it waits, besides its payload.
MESSAGE_OVERHEAD_BYTES = 200
# Against a sender's rate, each this many bytes count as another message.
_BYTES_PER_MESSAGE = 1024


class Dispatcher:
    """Gives messages to the intake, and leaves their acks with the group that must be on disk."""

    def __init__(
        self,
        intake: Intake,
        committer: Committer,
        admission: Admission,
        connections: Connections,
        holds: Holds,
    ) -> None:
        self._intake = intake
        self._committer = committer
        self._admission = admission
        self._connections = connections
        self._holds = holds

    def handle(self, connection: Connection, events: Sequence[Work]) -> None:
        group = self._committer.group
        bytes_before = group.size_bytes
        try:
            left = self._dispatch(connection, events, group)
        except Exception:
            # A fault of ours. The meter gets no ack and resends; the event loop logs the error.
            connection.close()
            raise
        if not connection.closed:
            added_bytes = group.size_bytes - bytes_before
            cost = len(events) - len(left) + added_bytes // _BYTES_PER_MESSAGE
            self._holds.hold_if_needed(connection, left, cost)

    def _dispatch(self, connection: Connection, events: Sequence[Work], group: Group) -> list[Work]:
        """Returns the events that must wait. A Publish is handled inline, as the hot path."""
        max_bytes = self._committer.max_group_bytes
        after_commit: list[bytes] = []
        at_once = b""
        left: list[Work] = []
        for place, event in enumerate(events):
            has_room = group.size_bytes < max_bytes
            if type(event) is Publish and has_room and place < EVENTS_PER_TURN:
                group.size_bytes += len(event.payload) + MESSAGE_OVERHEAD_BYTES
                sender = connection.sender
                if sender is None:
                    # A probe: it is acknowledged, and nothing is stored.
                    if connection.peer.role == PROBE:
                        group.is_observed = True
                    after_commit.append(event.ack)
                    continue
                outcome = self._intake.take(sender, event, group.commit)
                if outcome is None:
                    after_commit.append(event.ack)
                    group.messages += 1
                elif isinstance(outcome, Decoding):
                    # A long message goes on in its next turn.
                    left = [outcome, *events[place + 1 :]]
                    break
                else:
                    after_commit.append(connection.session.refusal(event.ack, outcome))
            elif isinstance(event, Decoding) and has_room:
                if not event.step():
                    left = list(events[place:])
                    break
                after_commit.append(self._finish_long_message(connection, event, group))
            elif isinstance(event, Reply) and not event.in_turn:
                at_once += event.data
            elif isinstance(event, Reply) and has_room:
                group.size_bytes += MESSAGE_OVERHEAD_BYTES
                after_commit.append(event.data)
            elif isinstance(event, Connect):
                self._admission.admit(connection, event)
                if connection.closed or self._holds.awaits_claim(connection):
                    left = list(events[place + 1 :])
                    break
            elif isinstance(event, Close):
                connection.send(at_once)
                self._close(connection, event)
                return []
            else:
                # The group is full, or this connection's turn is over. It will be held.
                left = list(events[place:])
                break
        if at_once:
            connection.send(at_once)
        if after_commit:
            group.replies[connection] = group.replies.get(connection, b"") + b"".join(after_commit)
        return left

    def _finish_long_message(
        self, connection: Connection, decoding: Decoding, group: Group
    ) -> bytes:
        """Returns its ack."""
        assert connection.sender is not None  # Nobody else's messages are decoded.
        message = decoding.message
        group.size_bytes += len(message.payload)
        group.messages += 1
        reason = self._intake.finish(connection.sender, decoding, group.commit)
        return message.ack if reason is None else connection.session.refusal(message.ack, reason)

    def _close(self, connection: Connection, event: Close) -> None:
        if event.reason == Reason.SUCCESS:
            connection.close()
        else:
            self._connections.refuse(connection, event.reason, "protocol", event.detail)
