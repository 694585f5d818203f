"""Finds what a TLS client asks for, before any handshake has begun.

Python's own SNI callback can change the certificate, but neither the curve nor whether the client
is asked for a certificate. So a listener must choose its context beforehand.
"""

_HANDSHAKE_RECORD = 22
_CLIENT_HELLO = 1
_SERVER_NAME_EXTENSION = 0
_CURVES_EXTENSION = 10
_KEY_SHARE_EXTENSION = 51
_P256 = 23
_X25519 = 29
_VERSION_BYTES = 2
_RANDOM_BYTES = 32


class IncompleteError(Exception):
    """The bytes end too early."""


class _Cursor:
    """Reads TLS's numbers and vectors (RFC 8446, section 3)."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._position = 0

    def take(self, count: int) -> bytes:
        start = self._position
        self._position += count
        if self._position > len(self._data):
            raise IncompleteError
        return self._data[start : self._position]

    def is_at_end(self) -> bool:
        return self._position >= len(self._data)

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def vector(self, length_size: int) -> bytes:
        return self.take(self.number(length_size))


def _hello_in(data: bytes) -> bytes | None:
    """The ClientHello's body, which may span records. None if this is something else."""
    records = _Cursor(data)
    messages = b""
    while records.number(1) == _HANDSHAKE_RECORD:
        records.take(_VERSION_BYTES)
        messages += records.vector(2)
        message = _Cursor(messages)
        try:
            return message.vector(3) if message.number(1) == _CLIENT_HELLO else None
        except IncompleteError:
            continue
    return None


def _extension_in(body: bytes, kind: int) -> _Cursor:
    """Raises IncompleteError if there is none."""
    hello = _Cursor(body)
    hello.take(_VERSION_BYTES + _RANDOM_BYTES)
    _session = hello.vector(1)
    _ciphers = hello.vector(2)
    _compressions = hello.vector(1)
    extensions = _Cursor(hello.vector(2))
    while extensions.number(2) != kind:
        extensions.vector(2)
    return _Cursor(extensions.vector(2))


def _name_in(body: bytes) -> bytes:
    names = _Cursor(_extension_in(body, _SERVER_NAME_EXTENSION).vector(2))
    _kind = names.number(1)
    return names.vector(2)


def server_name(data: bytes) -> str | None:
    """In lower case, from a connection's first bytes. Raises IncompleteError if it needs more."""
    body = _hello_in(data)
    if body is None:
        return None
    try:
        name = _name_in(body)
    except IncompleteError:
        # It has no name, or is malformed, which is for the handshake to refuse.
        return None
    return name.decode("ascii", "replace").lower().removesuffix(".")


def _curves_in(body: bytes) -> set[int]:
    curves = _Cursor(_extension_in(body, _CURVES_EXTENSION).vector(2))
    found = set()
    while not curves.is_at_end():
        found.add(curves.number(2))
    return found


def _curves_with_key_in(body: bytes) -> set[int]:
    shares = _Cursor(_extension_in(body, _KEY_SHARE_EXTENSION).vector(2))
    found = set()
    while not shares.is_at_end():
        found.add(shares.number(2))
        shares.vector(2)
    return found


def suits_x25519(data: bytes) -> bool:
    """Whether these first bytes are a whole hello of TLS 1.3 that is no slower on X25519.

    A client that has brought no key on the server's curve is asked for one, in another round trip.
    """
    try:
        body = _hello_in(data) or b""
        with_key = _curves_with_key_in(body)
        return _X25519 in with_key or (_P256 not in with_key and _X25519 in _curves_in(body))
    except IncompleteError:
        return False
