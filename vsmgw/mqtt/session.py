"""One connection's state machine.

    new ── CONNECT ──▶ open ── DISCONNECT, a violation, or `goodbye` ──▶ closed

The caller answers Connect with `welcome` or `goodbye`, and sends a Publish's `ack` once the
message is safe, in the order of arrival. No state outlives a connection.
"""

import msgspec

from vsmgw.mqtt import packets as p
from vsmgw.mqtt.packets import Fields, ProtocolError, Reason

# Room for several hundred telegrams in one message.
MAX_PACKET_BYTES = 256 * 1024
# Until its CONNECT is whole, a peer has not been authorised, and may hold little memory.
MAX_CONNECT_BYTES = 16 * 1024
MAX_TOPIC_BYTES = 1024
MAX_TOPIC_ALIASES = 64
# What an MQTT 5 client may have in flight, and how many QoS 2 ids any client may leave open.
RECEIVE_MAXIMUM = 4096

_ACK_HEADS = (b"", bytes((p.PUBACK << 4, 2)), bytes((p.PUBREC << 4, 2)))
_PUBLISH_QOS_1 = p.PUBLISH << 4 | 2
# MQTT 3.1.1's CONNACK has its own few codes.
_OLD_CODES = {
    Reason.UNSUPPORTED_VERSION: 1,
    Reason.BAD_CLIENT_ID: 2,
    Reason.BAD_PASSWORD: 4,
    Reason.NOT_AUTHORIZED: 5,
}


class Connect(msgspec.Struct, gc=False):
    client_id: bytes
    keep_alive_s: int
    username: bytes | None = None
    password: bytes | None = None


class Publish(msgspec.Struct, gc=False):
    topic: bytes
    payload: bytes
    # Empty at QoS 0.
    ack: bytes
    resent: bool = False


class Reply(msgspec.Struct, gc=False):
    """Bytes to send. `in_turn` ones must follow the acks of earlier messages."""

    data: bytes
    in_turn: bool = False


class Close(msgspec.Struct, gc=False):
    reason: Reason
    detail: str = ""


Event = Connect | Publish | Reply | Close


class Session:
    __slots__ = (
        "_aliases",
        "_anonymous",
        "_closed",
        "_needed",
        "_partial",
        "_topic",
        "_unreleased",
        "_version",
        "_welcomed",
    )

    def __init__(self) -> None:
        self._version = 0
        self._welcomed = self._closed = self._anonymous = False
        self._partial: bytearray | None = None
        self._needed = 0
        # The latest topic with its length field. It was checked, and usually comes again.
        self._topic = (b"", b"")
        self._aliases: dict[int, bytes] = {}
        self._unreleased: dict[bytes, None] = {}

    def feed(self, data: bytes) -> list[Event]:
        """The events that these bytes complete. Never raises: a violation is a last Close."""
        events: list[Event] = []
        if self._closed:
            return events
        if self._partial is not None:
            self._partial += data
            if len(self._partial) < self._needed:
                return events
            data, self._partial = bytes(self._partial), None
        try:
            self._split(data, events)
        except ProtocolError as error:
            self._closed = True
            events.append(Close(error.reason, str(error)))
        return events

    def _split(self, data: bytes, events: list[Event]) -> None:
        at, size = 0, len(data)
        while at < size and not self._closed:
            head = data[at]
            if not self._version and head != p.CONNECT << 4:
                raise ProtocolError("the first packet is not CONNECT", Reason.PROTOCOL_ERROR)
            start, length, shift, byte = at + 1, 0, 0, 0x80
            while byte > 0x7F and start < size:
                byte = data[start]
                if shift == 21 and byte > 0x7F:
                    raise ProtocolError("a length has more than four bytes")
                length |= (byte & 0x7F) << shift
                start, shift = start + 1, shift + 7
            end = start + length
            if end - at > (limit := MAX_PACKET_BYTES if self._version else MAX_CONNECT_BYTES):
                raise ProtocolError(f"a packet is larger than {limit} bytes", Reason.TOO_LARGE)
            if byte > 0x7F or end > size:
                self._partial, self._needed = bytearray(data[at:]), 0 if byte > 0x7F else end - at
                return
            # Nearly all traffic: 3.1.1, QoS 1, the same topic as before, and a packet id.
            field, topic = self._topic
            payload = start + len(field) + 2
            if (
                head == _PUBLISH_QOS_1
                and field
                and payload <= end
                and data.startswith(field, start)
                and (packet_id := data[payload - 2 : payload]) != b"\0\0"
            ):
                events.append(Publish(topic, data[payload:end], _ACK_HEADS[1] + packet_id))
            else:
                events.append(self._packet(head >> 4, head & 15, Fields(data[start:end])))
            at = end

    def _packet(self, kind: int, flags: int, fields: Fields) -> Event:
        if kind == p.PUBLISH:
            return self._publish(flags, fields)
        if flags != (2 if kind in (p.PUBREL, p.SUBSCRIBE, p.UNSUBSCRIBE) else 0):
            raise ProtocolError(f"packet type {kind} has wrong flags")
        if kind == p.CONNECT and not self._version:
            return self._connect(fields)
        if kind == p.PUBREL:
            packet_id = fields.packet_id()
            unknown = self._unreleased.pop(packet_id, True) and self._version == p.V5
            reason = bytes((Reason.UNKNOWN_PACKET_ID,)) if unknown else b""
            return Reply(p.packet(p.PUBCOMP, packet_id + reason), in_turn=True)
        if kind in (p.SUBSCRIBE, p.UNSUBSCRIBE):
            return self._subscription(kind, fields)
        if kind == p.PINGREQ and not fields:
            return Reply(p.packet(p.PINGRESP))
        if kind == p.DISCONNECT:
            self._closed = True
            return Close(Reason.SUCCESS)
        raise ProtocolError(f"packet type {kind} is not expected", Reason.PROTOCOL_ERROR)

    def _connect(self, fields: Fields) -> Connect:
        name, version = fields.binary(), fields.integer(1)
        # Mosquitto's bridges set the top bit, to ask that nothing be echoed. Nothing ever is.
        version &= 0x7F
        if name != b"MQTT" or version not in (p.V311, p.V5):
            raise ProtocolError("only MQTT 3.1.1 and 5 are spoken", Reason.UNSUPPORTED_VERSION)
        self._version = version
        flags, keep_alive_s = fields.integer(1), fields.integer(2)
        has_will, will_qos = flags & 0x04, flags >> 3 & 3
        lone_password = flags & 0xC0 == 0x40 and version == p.V311
        if flags & 1 or will_qos == 3 or (flags & 0x38 and not has_will) or lone_password:
            raise ProtocolError("CONNECT has wrong flags")
        properties = self._properties(fields, p.CONNECT_PROPERTIES)
        if 0 in (properties.get(p.RECEIVE_MAXIMUM), properties.get(p.MAXIMUM_PACKET_SIZE)):
            raise ProtocolError("a maximum in CONNECT is zero", Reason.PROTOCOL_ERROR)
        if p.AUTHENTICATION_METHOD in properties:
            raise ProtocolError("no enhanced authentication", Reason.BAD_AUTHENTICATION_METHOD)
        client_id = fields.text()
        if has_will:
            self._properties(fields, p.WILL_PROPERTIES)
            fields.text()
            fields.binary()
        username = fields.text() if flags & 0x80 else None
        password = fields.binary() if flags & 0x40 else None
        if fields:
            raise ProtocolError("CONNECT has bytes left over")
        self._anonymous = not client_id
        if self._anonymous and version == p.V311 and not flags & 0x02:
            raise ProtocolError("a lasting session needs a client id", Reason.BAD_CLIENT_ID)
        return Connect(client_id, keep_alive_s, username, password)

    def _properties(self, fields: Fields, allowed: frozenset[int]) -> dict[int, int]:
        return fields.properties(allowed) if self._version == p.V5 else {}

    def _publish(self, flags: int, fields: Fields) -> Event:
        qos, resent = flags >> 1 & 3, bool(flags & 8)
        if qos == 3 or (resent and not qos):
            raise ProtocolError("PUBLISH has wrong flags")
        topic = fields.text()
        packet_id = fields.packet_id() if qos else b""
        alias = self._properties(fields, p.PUBLISH_PROPERTIES).get(p.TOPIC_ALIAS)
        if alias is not None:
            if not 0 < alias <= MAX_TOPIC_ALIASES:
                raise ProtocolError(f"topic alias {alias} is not allowed", Reason.BAD_TOPIC_ALIAS)
            topic = self._aliases[alias] = topic or self._aliases.get(alias, b"")
        if not topic:
            raise ProtocolError("PUBLISH has no topic", Reason.PROTOCOL_ERROR)
        if len(topic) > MAX_TOPIC_BYTES or b"#" in topic or b"+" in topic:
            raise ProtocolError("a topic is too long or has a wildcard", Reason.BAD_TOPIC)
        if self._version == p.V311:
            self._topic = (p.prefixed(topic), topic)
        ack = _ACK_HEADS[qos] + packet_id
        if qos == 2:
            if packet_id in self._unreleased:
                return Reply(ack, in_turn=True)
            if len(self._unreleased) >= RECEIVE_MAXIMUM:
                raise ProtocolError("too many open QoS 2 messages", Reason.RECEIVE_MAXIMUM_EXCEEDED)
            self._unreleased[packet_id] = None
        return Publish(topic, fields.rest(), ack, resent)

    def _subscription(self, kind: int, fields: Fields) -> Reply:
        """Subscriptions succeed, since firmware insists on them, but nothing is ever sent."""
        subscribe, new = kind == p.SUBSCRIBE, self._version == p.V5
        packet_id = fields.packet_id()
        self._properties(fields, p.SUBSCRIBE_PROPERTIES if subscribe else p.UNSUBSCRIBE_PROPERTIES)
        count = 0
        while fields or not count:
            topic_filter = fields.text()
            options = fields.integer(1) if subscribe else 0
            if not topic_filter or options & 3 == 3 or options >= (0x30 if new else 3):
                raise ProtocolError("a subscription is malformed")
            count += 1
        # Zero is both "no properties" and "granted at QoS 0" or "done".
        codes = bytes(new + count) if subscribe or new else b""
        return Reply(p.packet(kind + 1, packet_id + codes))

    def welcome(self, assigned_id: bytes) -> bytes:
        """CONNACK, always with a fresh session. `assigned_id` is for a client that has none."""
        self._welcomed = True
        if self._version == p.V311:
            return p.packet(p.CONNACK, b"\0\0")
        properties = {
            p.SESSION_EXPIRY: bytes(4),
            p.RECEIVE_MAXIMUM: RECEIVE_MAXIMUM.to_bytes(2),
            p.TOPIC_ALIAS_MAXIMUM: MAX_TOPIC_ALIASES.to_bytes(2),
            p.MAXIMUM_PACKET_SIZE: MAX_PACKET_BYTES.to_bytes(4),
        }
        if self._anonymous:
            properties[p.ASSIGNED_CLIENT_ID] = p.prefixed(assigned_id)
        block = b"".join(bytes((name,)) + value for name, value in properties.items())
        return p.packet(p.CONNACK, b"\0\0" + p.varint(len(block)) + block)

    def refusal(self, ack: bytes, reason: Reason) -> bytes:
        """The ack of a message that gave no reading. Only MQTT 5 can say so."""
        if self._version != p.V5 or not ack:
            return ack
        # A refused QoS 2 message gets no PUBREL, and its id is free again.
        if ack.startswith(_ACK_HEADS[2]):
            self._unreleased.pop(ack[2:], None)
        return p.packet(ack[0] >> 4, ack[2:] + bytes((reason,)))

    def goodbye(self, reason: Reason) -> bytes:
        """The last bytes to send, if the protocol has a way to give this reason."""
        self._closed = True
        if reason == Reason.SUCCESS:
            return b""
        if self._welcomed:
            return p.packet(p.DISCONNECT, bytes((reason,))) if self._version == p.V5 else b""
        if self._version == p.V5:
            return p.packet(p.CONNACK, bytes((0, reason, 0)))
        return p.packet(p.CONNACK, bytes((0, _OLD_CODES[reason]))) if reason in _OLD_CODES else b""
