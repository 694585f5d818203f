"""One connection's state machine.

    new ── CONNECT ──▶ open ── DISCONNECT, a violation, or `goodbye` ──▶ closed

The caller answers Connect with `welcome` or `goodbye`, and sends a Publish's `ack` once the
message is safe, in the order of arrival. No state outlives a connection.
"""

import msgspec

from vsmgw.mqtt import packets, topics
from vsmgw.mqtt.packets import V5, V311, Fields, Properties, Property, ProtocolError, Reason

# Room for several hundred telegrams in one message.
MAX_PACKET_BYTES = 256 * 1024
# Until its CONNECT is whole, a peer has not been authorised, and may hold little memory.
MAX_CONNECT_BYTES = 16 * 1024
MAX_TOPIC_BYTES = 1024
MAX_TOPIC_ALIASES = 64
# What an MQTT 5 client may have in flight, and how many QoS 2 ids any client may leave open.
RECEIVE_MAXIMUM = 4096
# The longest client id that every server must take, and so the longest that this one assigns.
MAX_ASSIGNED_ID_BYTES = 23

_PUBACK_HEAD = bytes((packets.PUBACK << 4, 2))
_PUBREC_HEAD = bytes((packets.PUBREC << 4, 2))
_ACK_HEAD_BY_QOS = (b"", _PUBACK_HEAD, _PUBREC_HEAD)
_CONNECT_HEAD = packets.CONNECT << 4
_PUBLISH_QOS_1 = packets.PUBLISH << 4 | 2
_DUP_FLAG = 0x08
_RETAIN_FLAG = 0x01
# These packets must have the flags 0010, and all others but PUBLISH none.
_FLAGGED_KINDS = (packets.PUBREL, packets.SUBSCRIBE, packets.UNSUBSCRIBE)
# The flags of CONNECT.
_RESERVED = 0x01
_CLEAN_SESSION = 0x02
_WILL = 0x04
_WILL_QOS = 0x18
_WILL_RETAIN = 0x20
_PASSWORD = 0x40
_USERNAME = 0x80
# An option of a subscription in MQTT 5.
_NO_LOCAL = 0x04
# An enum's member is slow to look up, and every MQTT 5 message needs this one.
_TOPIC_ALIAS = Property.TOPIC_ALIAS.value
_NO_PROPERTIES = Properties({}, {})
# MQTT 3.1.1's CONNACK has its own few codes.
_OLD_CODES = {
    Reason.UNSUPPORTED_VERSION: 1,
    Reason.BAD_CLIENT_ID: 2,
    Reason.BAD_PASSWORD: 4,
    Reason.NOT_AUTHORIZED: 5,
}


class Connect(msgspec.Struct, gc=False):
    """A client asks to be let in."""

    client_id: bytes
    keep_alive_s: int
    username: bytes | None = None
    password: bytes | None = None
    user_properties: dict[bytes, bytes] | None = None


class Publish(msgspec.Struct, gc=False):
    """A message, and the ack to send once it is safe."""

    topic: bytes
    payload: bytes
    # Empty at QoS 0.
    ack: bytes
    # The DUP flag: the client has tried to send this before.
    resent: bool = False
    retained: bool = False
    user_properties: dict[bytes, bytes] | None = None


class Reply(msgspec.Struct, gc=False):
    """Bytes to send. `in_turn` ones must follow the acks of earlier messages."""

    data: bytes
    in_turn: bool = False


class Close(msgspec.Struct, gc=False):
    """The client has left, or has broken the protocol."""

    reason: Reason
    detail: str = ""


Event = Connect | Publish | Reply | Close


class Session:
    """Turns one client's bytes into events, and words the server's answers to it."""

    __slots__ = (
        "_aliases",
        "_anonymous",
        "_closed",
        "_max_reply_bytes",
        "_needed",
        "_partial",
        "_topic",
        "_unreleased",
        "_version",
        "_welcomed",
    )

    def __init__(self) -> None:
        # Zero until its CONNECT has come.
        self._version = 0
        self._welcomed = False
        self._closed = False
        self._anonymous = False
        # The client's Maximum Packet Size. A CONNACK is larger than any ack, so acks always fit.
        self._max_reply_bytes = 2**32
        # The start of an unfinished packet, and its whole size if that is known yet.
        self._partial: bytearray | None = None
        self._needed = 0
        # The latest topic with its length field. It was checked, and usually comes again.
        self._topic = (b"", b"")
        self._aliases: dict[int, bytes] = {}
        # The ids of QoS 2 messages whose PUBREL has not come.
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
            data = bytes(self._partial)
            self._partial = None
        try:
            self._split(data, events)
        except ProtocolError as error:
            self._closed = True
            events.append(Close(error.reason, str(error)))
        return events

    def _split(self, data: bytes, events: list[Event]) -> None:
        """The hot path: it reads the length, and the usual PUBLISH, without any call of ours."""
        at = 0
        size = len(data)
        while at < size and not self._closed:
            head = data[at]
            if not self._version and head != _CONNECT_HEAD:
                raise ProtocolError("the first packet is not CONNECT", Reason.PROTOCOL_ERROR)
            # The length has seven bits to a byte, and a top bit that says that more follow.
            start = at + 1
            length = 0
            shift = 0
            byte = 0x80
            while byte > 0x7F and start < size:
                byte = data[start]
                if shift == 21 and byte > 0x7F:
                    raise ProtocolError("a length has more than four bytes")
                length |= (byte & 0x7F) << shift
                start += 1
                shift += 7
            end = start + length
            limit = MAX_PACKET_BYTES if self._version else MAX_CONNECT_BYTES
            if end - at > limit:
                raise ProtocolError(f"a packet is larger than {limit} bytes", Reason.TOO_LARGE)
            if byte > 0x7F or end > size:
                is_length_known = byte <= 0x7F
                self._partial = bytearray(data[at:])
                self._needed = end - at if is_length_known else 0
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
                events.append(Publish(topic, data[payload:end], _PUBACK_HEAD + packet_id))
            else:
                events.append(self._packet(head >> 4, head & 15, Fields(data[start:end])))
            at = end

    def _packet(self, kind: int, flags: int, fields: Fields) -> Event:
        if kind == packets.PUBLISH:
            return self._publish(flags, fields)
        expected_flags = 2 if kind in _FLAGGED_KINDS else 0
        if flags != expected_flags:
            raise ProtocolError(f"packet type {kind} has wrong flags")
        if kind == packets.CONNECT and not self._version:
            return self._connect(fields)
        if kind == packets.PUBREL:
            return self._release(fields)
        if kind in (packets.SUBSCRIBE, packets.UNSUBSCRIBE):
            return self._subscription(kind, fields)
        if kind == packets.PINGREQ and not fields:
            return Reply(packets.packet(packets.PINGRESP))
        if kind == packets.DISCONNECT:
            self._closed = True
            return Close(Reason.SUCCESS)
        raise ProtocolError(f"packet type {kind} is not expected", Reason.PROTOCOL_ERROR)

    def _release(self, fields: Fields) -> Reply:
        packet_id = fields.packet_id()
        if fields and self._version == V311:
            raise ProtocolError("PUBREL has bytes left over")
        reason = b""
        if packet_id in self._unreleased:
            del self._unreleased[packet_id]
        elif self._version == V5:
            reason = bytes((Reason.UNKNOWN_PACKET_ID,))
        return Reply(packets.packet(packets.PUBCOMP, packet_id + reason), in_turn=True)

    def _connect(self, fields: Fields) -> Connect:
        name = fields.binary()
        # Mosquitto's bridges set the top bit, to ask that nothing be echoed. Nothing ever is.
        version = fields.integer(1) & 0x7F
        if name != b"MQTT" or version not in (V311, V5):
            raise ProtocolError("only MQTT 3.1.1 and 5 are spoken", Reason.UNSUPPORTED_VERSION)
        self._version = version
        flags = fields.integer(1)
        keep_alive_s = fields.integer(2)
        if not _are_valid_connect_flags(flags, version):
            raise ProtocolError("CONNECT has wrong flags")
        properties, user_properties = self._properties(fields, packets.CONNECT_PROPERTIES)
        self._max_reply_bytes = properties.get(Property.MAXIMUM_PACKET_SIZE, self._max_reply_bytes)
        if Property.AUTHENTICATION_METHOD in properties:
            raise ProtocolError("no enhanced authentication", Reason.BAD_AUTHENTICATION_METHOD)
        if Property.AUTHENTICATION_DATA in properties:
            raise ProtocolError("authentication data without a method", Reason.PROTOCOL_ERROR)
        client_id = fields.text()
        if flags & _WILL:
            self._properties(fields, packets.WILL_PROPERTIES)
            if not topics.is_name(fields.text()):
                raise ProtocolError("a Will's topic is empty or has a wildcard", Reason.BAD_TOPIC)
            fields.binary()
        username = fields.text() if flags & _USERNAME else None
        password = fields.binary() if flags & _PASSWORD else None
        if fields:
            raise ProtocolError("CONNECT has bytes left over")
        self._anonymous = not client_id
        if self._anonymous and version == V311 and not flags & _CLEAN_SESSION:
            raise ProtocolError("a lasting session needs a client id", Reason.BAD_CLIENT_ID)
        if version == V5:
            self._check_size(self._connack(bytes(MAX_ASSIGNED_ID_BYTES), {}))
        return Connect(client_id, keep_alive_s, username, password, user_properties or None)

    def _check_size(self, reply: bytes) -> None:
        """A client would wait for ever if the reply were just left out."""
        if len(reply) > self._max_reply_bytes:
            detail = f"a reply of {len(reply)} bytes is larger than the client takes"
            raise ProtocolError(detail, Reason.TOO_LARGE)

    def _properties(self, fields: Fields, allowed: set[Property]) -> Properties:
        return fields.properties(allowed) if self._version == V5 else _NO_PROPERTIES

    def _publish(self, flags: int, fields: Fields) -> Event:
        qos = (flags >> 1) & 3
        resent = bool(flags & _DUP_FLAG)
        if qos == 3 or (resent and not qos):
            raise ProtocolError("PUBLISH has wrong flags")
        topic = fields.text()
        packet_id = fields.packet_id() if qos else b""
        properties, user_properties = self._properties(fields, packets.PUBLISH_PROPERTIES)
        alias = properties.get(_TOPIC_ALIAS)
        if alias is not None:
            if not 0 < alias <= MAX_TOPIC_ALIASES:
                raise ProtocolError(f"topic alias {alias} is not allowed", Reason.BAD_TOPIC_ALIAS)
            topic = topic or self._aliases.get(alias, b"")
            self._aliases[alias] = topic
        if not topic:
            raise ProtocolError("PUBLISH has no topic", Reason.PROTOCOL_ERROR)
        if len(topic) > MAX_TOPIC_BYTES or not topics.is_name(topic):
            raise ProtocolError("a topic is too long or has a wildcard", Reason.BAD_TOPIC)
        if self._version == V311:
            self._topic = (packets.prefixed(topic), topic)
        ack = _ACK_HEAD_BY_QOS[qos] + packet_id
        if qos == 2:
            if packet_id in self._unreleased:
                return Reply(ack, in_turn=True)
            if len(self._unreleased) >= RECEIVE_MAXIMUM:
                raise ProtocolError("too many open QoS 2 messages", Reason.RECEIVE_MAXIMUM_EXCEEDED)
            self._unreleased[packet_id] = None
        retained = bool(flags & _RETAIN_FLAG)
        return Publish(topic, fields.rest(), ack, resent, retained, user_properties or None)

    def _subscription(self, kind: int, fields: Fields) -> Reply:
        """Subscriptions succeed, since firmware insists on them, but nothing is ever sent."""
        is_subscribe = kind == packets.SUBSCRIBE
        is_v5 = self._version == V5
        packet_id = fields.packet_id()
        allowed = packets.SUBSCRIBE_PROPERTIES if is_subscribe else packets.UNSUBSCRIBE_PROPERTIES
        self._properties(fields, allowed)
        # The lowest two bits of the options are the QoS. Only MQTT 5 has any others.
        options_limit = 0x30 if is_v5 else 3
        count = 0
        while fields or not count:
            topic_filter = fields.text()
            options = fields.integer(1) if is_subscribe else 0
            if not topics.is_filter(topic_filter) or options & 3 == 3 or options >= options_limit:
                raise ProtocolError("a subscription is malformed")
            is_shared = is_v5 and topic_filter.startswith(topics.SHARED)
            if is_shared and (options & _NO_LOCAL or not topics.is_shared_filter(topic_filter)):
                raise ProtocolError("a shared subscription is unlawful", Reason.PROTOCOL_ERROR)
            count += 1
        no_properties = b"\0" if is_v5 else b""
        # Zero is "granted at QoS 0" or "done". MQTT 3.1.1's UNSUBACK has no codes.
        codes = bytes(count) if is_subscribe or is_v5 else b""
        reply_kind = packets.SUBACK if is_subscribe else packets.UNSUBACK
        reply = packets.packet(reply_kind, packet_id + no_properties + codes)
        self._check_size(reply)
        return Reply(reply)

    def welcome(self, assigned_id: bytes, user_property: tuple[str, str] | None = None) -> bytes:
        """CONNACK, always with a fresh session. `assigned_id` is for a client that has none."""
        self._welcomed = True
        if self._version == V311:
            return packets.packet(packets.CONNACK, b"\0\0")
        offers = {Property.TOPIC_ALIAS_MAXIMUM: MAX_TOPIC_ALIASES.to_bytes(2)}
        if user_property is not None:
            texts = [packets.prefixed(text.encode()) for text in user_property]
            offers[Property.USER_PROPERTY] = b"".join(texts)
        connack = self._connack(assigned_id, offers)
        # The offers are all that a client can do without.
        return connack if len(connack) <= self._max_reply_bytes else self._connack(assigned_id, {})

    def _connack(self, assigned_id: bytes, offers: dict[Property, bytes]) -> bytes:
        properties = {
            Property.SESSION_EXPIRY: bytes(4),
            Property.RECEIVE_MAXIMUM: RECEIVE_MAXIMUM.to_bytes(2),
            **offers,
            Property.MAXIMUM_PACKET_SIZE: MAX_PACKET_BYTES.to_bytes(4),
        }
        if self._anonymous:
            properties[Property.ASSIGNED_CLIENT_ID] = packets.prefixed(assigned_id)
        block = b"".join(bytes((name,)) + value for name, value in properties.items())
        return packets.packet(packets.CONNACK, b"\0\0" + packets.varint(len(block)) + block)

    def refusal(self, ack: bytes, reason: Reason) -> bytes:
        """The ack of a message that gave no reading. Only MQTT 5 can say so."""
        if self._version != V5 or not ack:
            return ack
        packet_id = ack[2:]
        kind = packets.PUBACK
        if ack.startswith(_PUBREC_HEAD):
            kind = packets.PUBREC
            # A refused QoS 2 message gets no PUBREL, and its id is free again.
            self._unreleased.pop(packet_id, None)
        return packets.packet(kind, packet_id + bytes((reason,)))

    def goodbye(self, reason: Reason) -> bytes:
        """The last bytes to send, if the protocol has a way to give this reason."""
        self._closed = True
        if reason == Reason.SUCCESS:
            return b""
        if self._version == V5 and self._welcomed:
            return packets.packet(packets.DISCONNECT, bytes((reason,)))
        if self._version == V5:
            connack = packets.packet(packets.CONNACK, bytes((0, reason, 0)))
            return connack if len(connack) <= self._max_reply_bytes else b""
        if not self._welcomed and reason in _OLD_CODES:
            return packets.packet(packets.CONNACK, bytes((0, _OLD_CODES[reason])))
        return b""


def _are_valid_connect_flags(flags: int, version: int) -> bool:
    has_will_qos_3 = flags & _WILL_QOS == _WILL_QOS
    has_options_without_will = flags & (_WILL_QOS | _WILL_RETAIN) and not flags & _WILL
    # Only MQTT 5 allows a password without a user name.
    has_lone_password = version == V311 and flags & _PASSWORD and not flags & _USERNAME
    return not (
        flags & _RESERVED or has_will_qos_3 or has_options_without_will or has_lone_password
    )
