"""A frame as it lies in a segment file of the spool.

    mark (4 bytes)   length of the body (4)   CRC-32 of the body (4)   body (MessagePack)

After a damaged record, the reader looks for the next mark whose checksum holds.
"""

import errno
import os
import struct
import zlib
from typing import NamedTuple

import msgspec

from vsmgw.clients.reader.clock import Stamp

# Above the largest message of any format, and below the gateway's largest packet.
MAX_FRAME_BYTES = 128 << 10

_MARK = b"\xf5VS\x01"
_HEADER = struct.Struct(">4sII")
_MAX_BODY_BYTES = MAX_FRAME_BYTES + 1024
_BLOCK_BYTES = 4096


class Record(msgspec.Struct, frozen=True, array_like=True):
    """One message for the gateway."""

    # Random, so that no power cut can make one come up again.
    id: bytes
    stamp: Stamp
    # The last level of its topic.
    topic: str
    frame: bytes


class Found(NamedTuple):
    """What lies at an offset. Without a record, the bytes up to `end` are damaged."""

    record: Record | None
    end: int


_DECODER = msgspec.msgpack.Decoder(Record)


def encode(record: Record) -> bytes:
    body = msgspec.msgpack.encode(record)
    return _HEADER.pack(_MARK, len(body), zlib.crc32(body)) + body


def read(descriptor: int, offset: int, size: int) -> Found:
    """Reads from the first `size` bytes of a segment."""
    if found := _record_at(descriptor, offset, size):
        return found
    for start in range(offset + 1, size, _BLOCK_BYTES):
        block = _bytes_at(descriptor, start, _BLOCK_BYTES + len(_MARK) - 1)
        at = block.find(_MARK)
        while at >= 0:
            if _record_at(descriptor, start + at, size):
                return Found(None, start + at)
            at = block.find(_MARK, at + 1)
    return Found(None, size)


def _record_at(descriptor: int, offset: int, size: int) -> Found | None:
    header = _bytes_at(descriptor, offset, _HEADER.size)
    if len(header) < _HEADER.size:
        return None
    mark, length, checksum = _HEADER.unpack(header)
    end = offset + _HEADER.size + length
    if mark != _MARK or length > _MAX_BODY_BYTES or end > size:
        return None
    body = _bytes_at(descriptor, offset + _HEADER.size, length)
    if zlib.crc32(body) != checksum:
        return None
    try:
        return Found(_DECODER.decode(body), end)
    except ValueError:
        return None


def _bytes_at(descriptor: int, offset: int, count: int) -> bytes:
    """A block that a worn card cannot read counts as damaged."""
    try:
        return os.pread(descriptor, count, offset)
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        return b""
