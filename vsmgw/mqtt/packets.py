"""MQTT's data types, properties and reason codes."""

from enum import IntEnum

CONNECT, CONNACK, PUBLISH, PUBACK, PUBREC, PUBREL, PUBCOMP, SUBSCRIBE = range(1, 9)
SUBACK, UNSUBSCRIBE, UNSUBACK, PINGREQ, PINGRESP, DISCONNECT = range(9, 15)
V311, V5 = 4, 5

SESSION_EXPIRY, ASSIGNED_CLIENT_ID, AUTHENTICATION_METHOD = 0x11, 0x12, 0x15
RECEIVE_MAXIMUM, TOPIC_ALIAS_MAXIMUM, TOPIC_ALIAS = 0x21, 0x22, 0x23
USER_PROPERTY, MAXIMUM_PACKET_SIZE, SUBSCRIPTION_ID = 0x26, 0x27, 0x0B
# The properties that a client may send, by packet (MQTT 5, table 2-4).
CONNECT_PROPERTIES = frozenset((0x11, 0x15, 0x16, 0x17, 0x19, 0x21, 0x22, 0x26, 0x27))
WILL_PROPERTIES = frozenset((0x01, 0x02, 0x03, 0x08, 0x09, 0x18, 0x26))
PUBLISH_PROPERTIES = frozenset((0x01, 0x02, 0x03, 0x08, 0x09, 0x23, 0x26))
SUBSCRIBE_PROPERTIES = frozenset((0x0B, 0x26))
UNSUBSCRIBE_PROPERTIES = frozenset((0x26,))
_INTEGER_BYTES = {0x01: 1, 0x17: 1, 0x19: 1, 0x21: 2, 0x22: 2, 0x23: 2}
_INTEGER_BYTES |= {0x02: 4, 0x11: 4, 0x18: 4, 0x27: 4}
_BINARY = (0x09, 0x16)


class Reason(IntEnum):
    SUCCESS = 0x00
    NO_SUBSCRIPTION = 0x11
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
    encoded = bytearray()
    while value > 0x7F:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes((*encoded, value))


def prefixed(data: bytes) -> bytes:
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


class Fields:
    """Reads one packet's fields in turn."""

    __slots__ = ("_at", "_data")

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    def __bool__(self) -> bool:
        return self._at < len(self._data)

    def take(self, size: int) -> bytes:
        start, self._at = self._at, self._at + size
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
        if (found := self.take(2)) == b"\0\0":
            raise ProtocolError("a packet id is zero", Reason.PROTOCOL_ERROR)
        return found

    def properties(self, allowed: frozenset[int]) -> dict[int, int]:
        """Numbers by property id. Strings are checked, and stand as 0: intake needs none."""
        fields = Fields(self.take(self.varint()))
        found: dict[int, int] = {}
        while fields:
            name, value = fields.varint(), 0
            if name not in allowed:
                raise ProtocolError(f"property {name} does not belong in this packet")
            if name in found and name != USER_PROPERTY:
                raise ProtocolError(f"property {name} is given twice", Reason.PROTOCOL_ERROR)
            if name in _INTEGER_BYTES:
                value = fields.integer(_INTEGER_BYTES[name])
            elif name == SUBSCRIPTION_ID:
                value = fields.varint()
            elif name in _BINARY:
                fields.binary()
            else:
                for _ in range(2 if name == USER_PROPERTY else 1):
                    fields.text()
            found[name] = value
        return found
