"""MQTT's data types, properties and reason codes."""

from enum import IntEnum
from typing import NamedTuple

from vsmgw.mqtt import topics

# Packet types.
CONNECT = 1
CONNACK = 2
PUBLISH = 3
PUBACK = 4
PUBREC = 5
PUBREL = 6
PUBCOMP = 7
SUBSCRIBE = 8
SUBACK = 9
UNSUBSCRIBE = 10
UNSUBACK = 11
PINGREQ = 12
PINGRESP = 13
DISCONNECT = 14

# Protocol versions, as CONNECT names them.
V311 = 4
V5 = 5


class Property(IntEnum):
    """The properties of MQTT 5 that a client may send, or that this server does (table 2-4)."""

    PAYLOAD_FORMAT = 0x01
    MESSAGE_EXPIRY = 0x02
    CONTENT_TYPE = 0x03
    RESPONSE_TOPIC = 0x08
    CORRELATION_DATA = 0x09
    SUBSCRIPTION_ID = 0x0B
    SESSION_EXPIRY = 0x11
    ASSIGNED_CLIENT_ID = 0x12
    AUTHENTICATION_METHOD = 0x15
    AUTHENTICATION_DATA = 0x16
    REQUEST_PROBLEM_INFORMATION = 0x17
    WILL_DELAY = 0x18
    REQUEST_RESPONSE_INFORMATION = 0x19
    RECEIVE_MAXIMUM = 0x21
    TOPIC_ALIAS_MAXIMUM = 0x22
    TOPIC_ALIAS = 0x23
    USER_PROPERTY = 0x26
    MAXIMUM_PACKET_SIZE = 0x27


# The properties that a client may send, by packet.
CONNECT_PROPERTIES = {
    Property.SESSION_EXPIRY,
    Property.AUTHENTICATION_METHOD,
    Property.AUTHENTICATION_DATA,
    Property.REQUEST_PROBLEM_INFORMATION,
    Property.REQUEST_RESPONSE_INFORMATION,
    Property.RECEIVE_MAXIMUM,
    Property.TOPIC_ALIAS_MAXIMUM,
    Property.USER_PROPERTY,
    Property.MAXIMUM_PACKET_SIZE,
}
_MESSAGE_PROPERTIES = {
    Property.PAYLOAD_FORMAT,
    Property.MESSAGE_EXPIRY,
    Property.CONTENT_TYPE,
    Property.RESPONSE_TOPIC,
    Property.CORRELATION_DATA,
    Property.USER_PROPERTY,
}
WILL_PROPERTIES = _MESSAGE_PROPERTIES | {Property.WILL_DELAY}
PUBLISH_PROPERTIES = _MESSAGE_PROPERTIES | {Property.TOPIC_ALIAS}
SUBSCRIBE_PROPERTIES = {Property.SUBSCRIPTION_ID, Property.USER_PROPERTY}
UNSUBSCRIBE_PROPERTIES = {Property.USER_PROPERTY}

_INTEGER_BYTES: dict[int, int] = {
    Property.PAYLOAD_FORMAT: 1,
    Property.REQUEST_PROBLEM_INFORMATION: 1,
    Property.REQUEST_RESPONSE_INFORMATION: 1,
    Property.RECEIVE_MAXIMUM: 2,
    Property.TOPIC_ALIAS_MAXIMUM: 2,
    Property.TOPIC_ALIAS: 2,
    Property.MESSAGE_EXPIRY: 4,
    Property.SESSION_EXPIRY: 4,
    Property.WILL_DELAY: 4,
    Property.MAXIMUM_PACKET_SIZE: 4,
}
_BINARY = (Property.CORRELATION_DATA, Property.AUTHENTICATION_DATA)
_NEVER_ZERO = {Property.RECEIVE_MAXIMUM, Property.MAXIMUM_PACKET_SIZE, Property.SUBSCRIPTION_ID}
_YES_OR_NO = {Property.REQUEST_PROBLEM_INFORMATION, Property.REQUEST_RESPONSE_INFORMATION}


class Reason(IntEnum):
    """The reason codes of MQTT 5 that this server gives."""

    SUCCESS = 0x00
    MALFORMED = 0x81
    PROTOCOL_ERROR = 0x82
    UNSUPPORTED_VERSION = 0x84
    BAD_CLIENT_ID = 0x85
    BAD_PASSWORD = 0x86
    NOT_AUTHORIZED = 0x87
    SHUTTING_DOWN = 0x8B
    BAD_AUTHENTICATION_METHOD = 0x8C
    KEEP_ALIVE_TIMEOUT = 0x8D
    TAKEN_OVER = 0x8E
    BAD_TOPIC = 0x90
    UNKNOWN_PACKET_ID = 0x92
    RECEIVE_MAXIMUM_EXCEEDED = 0x93
    BAD_TOPIC_ALIAS = 0x94
    TOO_LARGE = 0x95
    MAXIMUM_CONNECT_TIME = 0xA0
    QUOTA_EXCEEDED = 0x97
    BAD_PAYLOAD = 0x99


class ProtocolError(Exception):
    """The connection must end. The reason is what an MQTT 5 client is told."""

    def __init__(self, detail: str, reason: Reason = Reason.MALFORMED) -> None:
        super().__init__(detail)
        self.reason = reason


def varint(value: int) -> bytes:
    """Seven bits to a byte, lowest first. The top bit says that more follow."""
    encoded = bytearray()
    while value > 0x7F:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes((*encoded, value))


def prefixed(data: bytes) -> bytes:
    """With its length in front, as strings are sent."""
    return len(data).to_bytes(2) + data


def packet(kind: int, content: bytes = b"", flags: int = 0) -> bytes:
    return bytes((kind << 4 | flags,)) + varint(len(content)) + content


def check_text(data: bytes) -> bytes:
    try:
        data.decode()
    except UnicodeError:
        raise ProtocolError("a string is not UTF-8") from None
    if b"\0" in data:
        raise ProtocolError("a string holds a null character")
    return data


class Properties(NamedTuple):
    """What a packet of MQTT 5 has besides its fields."""

    # By property id. Strings are checked, and stand as 0: intake needs none.
    numbers: dict[int, int]
    # The user properties, by name. Of two with one name, the later counts.
    user: dict[bytes, bytes]


class Fields:
    """Reads one packet's fields in turn."""

    __slots__ = ("_at", "_data")

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    def __bool__(self) -> bool:
        return self._at < len(self._data)

    def take(self, size: int) -> bytes:
        start = self._at
        self._at = start + size
        if self._at > len(self._data):
            raise ProtocolError("a packet ends in the middle of a field")
        return self._data[start : self._at]

    def rest(self) -> bytes:
        return self.take(len(self._data) - self._at)

    def integer(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def varint(self) -> int:
        value = 0
        for shift in (0, 7, 14, 21):
            byte = self.integer(1)
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value
        raise ProtocolError("a length has more than four bytes")

    def binary(self) -> bytes:
        return self.take(self.integer(2))

    def text(self) -> bytes:
        return check_text(self.binary())

    def packet_id(self) -> bytes:
        found = self.take(2)
        if found == b"\0\0":
            raise ProtocolError("a packet id is zero", Reason.PROTOCOL_ERROR)
        return found

    def properties(self, allowed: set[Property]) -> Properties:
        fields = Fields(self.take(self.varint()))
        found: dict[int, int] = {}
        user: dict[bytes, bytes] = {}
        while fields:
            name = fields.varint()
            value = 0
            if name not in allowed:
                raise ProtocolError(f"property {name} does not belong in this packet")
            if name in found and name != Property.USER_PROPERTY:
                raise ProtocolError(f"property {name} is given twice", Reason.PROTOCOL_ERROR)
            if name in _INTEGER_BYTES:
                value = fields.integer(_INTEGER_BYTES[name])
            elif name == Property.SUBSCRIPTION_ID:
                value = fields.varint()
            elif name in _BINARY:
                fields.binary()
            elif name == Property.USER_PROPERTY:
                user_name = fields.text()
                user[user_name] = fields.text()
            elif name == Property.RESPONSE_TOPIC:
                if not topics.is_name(fields.text()):
                    raise ProtocolError("a response topic is no topic name", Reason.PROTOCOL_ERROR)
            else:
                fields.text()
            if (name in _NEVER_ZERO and not value) or (name in _YES_OR_NO and value > 1):
                raise ProtocolError(f"property {name} cannot be {value}", Reason.PROTOCOL_ERROR)
            found[name] = value
        return Properties(found, user)
