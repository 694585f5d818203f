"""General block transfer, which cuts a long APDU into numbered blocks.

E0  control  block number (2)  acknowledged number (2)  length  data
"""

from typing import NamedTuple

from vsmgw.formats.dlms import axdr

_NUMBER_PLACE = 2
_LENGTH_PLACE = 6
_LAST_BLOCK = 0x80


class Block(NamedTuple):
    """A block's header. Its places are those in the data that it was read from."""

    # The first block has number 1.
    number: int
    is_last: bool
    content_start: int
    end: int


def header_at(data: bytes, start: int) -> Block:
    """Raises InvalidError, which is an `axdr.CutShortError` if the data ends in the header."""
    cursor = axdr.Cursor(data, start + _LENGTH_PLACE, len(data))
    length = cursor.length()
    number = int.from_bytes(data[start + _NUMBER_PLACE : start + _NUMBER_PLACE + 2])
    is_last = bool(data[start + 1] & _LAST_BLOCK)
    return Block(number, is_last, cursor.at, cursor.at + length)
