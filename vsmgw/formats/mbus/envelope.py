"""Which bytes of a message are encrypted, and with what. Finding that out takes no key."""

import msgspec

from vsmgw.formats.mbus.aes import BLOCK_BYTES
from vsmgw.formats.mbus.cursor import Cursor
from vsmgw.formats.mbus.transport import Header
from vsmgw.formats.result import InvalidError

# Where old wired meters put any number, in what was once a signature, it is none of these.
_OTHER_MODES = (1, 2, 3, 4, 8, 9, 13, 15)
# Bits of the configuration field, and then of its extension.
_HAS_COUNTER = 0x2000
_HAS_PADDING = 0x0008
_HAS_KEY_VERSION = 0x40
_ALL_BLOCKS = 15
_ALL_BYTES = 255


class Envelope(msgspec.Struct, frozen=True, kw_only=True):
    """A message's body, taken apart as its security mode says."""

    mode: int = 0
    encrypted: bytes = b""
    # What follows the encrypted part.
    unencrypted: bytes = b""
    counter: bytes = b""
    # Whether the message has keys of its own, which are derived from the meter's.
    derives_keys: bool = False
    # Whether the last encrypted byte counts the bytes of padding.
    has_padding: bool = False
    # Only mode 10 has a tag, and a header that goes into it.
    tag: bytes = b""
    tagged_header: bytes = b""


def parse(header: Header, *, is_wired: bool) -> Envelope:
    """Raises InvalidError."""
    mode = header.security_mode
    cursor = Cursor(header.body, "encrypted part")
    if mode == 5:
        encrypted = _blocks(header, cursor)
        return Envelope(mode=mode, encrypted=encrypted, unencrypted=cursor.rest())
    if mode == 7:
        return _of_mode_7(header, cursor)
    if mode == 10:
        return _of_mode_10(header, cursor)
    if mode in _OTHER_MODES or (mode and not is_wired):
        raise InvalidError("unsupported", f"security mode {mode} is none of 5, 7 and 10")
    return Envelope(unencrypted=header.body)


def _of_mode_7(header: Header, cursor: Cursor) -> Envelope:
    extension = cursor.number(1)
    cursor.take(1 if extension & _HAS_KEY_VERSION else 0)
    counter = cursor.take(4 if header.configuration & _HAS_COUNTER else 0)
    encrypted = _blocks(header, cursor)
    return Envelope(
        mode=7,
        encrypted=encrypted,
        unencrypted=cursor.rest(),
        counter=counter,
        derives_keys=_derives_keys(extension),
        has_padding=bool(header.configuration & _HAS_PADDING),
    )


def _of_mode_10(header: Header, cursor: Cursor) -> Envelope:
    extension = cursor.number(2)
    cursor.take(1 if extension & _HAS_KEY_VERSION else 0)
    tagged_header = header.fields + header.body[: cursor.at]
    counter = cursor.take(4 if header.configuration & _HAS_COUNTER else 0)
    tag_bytes = 4 * (1 + ((extension >> 8) & 3))
    size = header.configuration & 0xFF
    if size == _ALL_BYTES:
        size = max(len(cursor.rest()) - tag_bytes, 0)
    encrypted = cursor.take(size)
    unencrypted = cursor.take(max(len(cursor.rest()) - tag_bytes, 0))
    return Envelope(
        mode=10,
        encrypted=encrypted,
        unencrypted=unencrypted,
        counter=counter,
        derives_keys=_derives_keys(extension),
        tag=cursor.take(tag_bytes),
        tagged_header=tagged_header,
    )


def _blocks(header: Header, cursor: Cursor) -> bytes:
    count = (header.configuration >> 4) & 0x0F
    if count == _ALL_BLOCKS:
        count = len(cursor.rest()) // BLOCK_BYTES
    return cursor.take(count * BLOCK_BYTES)


def _derives_keys(extension: int) -> bool:
    function = (extension >> 4) & 3
    if function > 1:
        raise InvalidError("unsupported", "the message's keys are derived in an unknown way")
    return function == 1
