"""Reads the rows of a SQLite file page by page, trusting neither its header nor its trees.

The layout is that of SQLite's "Database File Format", sections 1.6, 2.1 and 4. Any page that
starts like a table's leaf is read. Its cells hold records, which may go on in overflow pages.
"""

import os
import struct
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO, NamedTuple

from vsmgw.storage.sqlite.database import PAGE_BYTES

_WAL_HEADER_BYTES = 32
_FRAME_HEADER_BYTES = 24
_SALT_BYTES = 8
_SALT_AT = 8
_LINK_BYTES = 4
_TABLE_LEAF = 13
_LEAF_HEADER_BYTES = 8
# How much of a record stays on the leaf.
_MAX_LOCAL_BYTES = PAGE_BYTES - 35
_MIN_LOCAL_BYTES = (PAGE_BYTES - 12) * 32 // 255 - 23
_MAX_RECORD_BYTES = 64 << 20
# By serial type. 7 is a float, which no table here has.
_NUMBER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, 7: 8}
_CONSTANTS = {8: 0, 9: 1}
_FIRST_BLOB_TYPE = 12

Value = int | str | bytes | None


class _Place(NamedTuple):
    """Where one version of a page lies."""

    descriptor: int
    offset: int

    def read(self) -> bytes:
        try:
            return os.pread(self.descriptor, PAGE_BYTES, self.offset)
        except OSError:
            return bytes(PAGE_BYTES)


class _Pages:
    """The places of a file's pages, with those of its write-ahead log laid over them."""

    def __init__(self, file: BinaryIO | None, wal: BinaryIO | None) -> None:
        # By page number, which starts at 1.
        self.latest: dict[int, _Place] = {}
        self.older: list[_Place] = []
        if file is not None:
            for index in range(os.fstat(file.fileno()).st_size // PAGE_BYTES):
                self.latest[index + 1] = _Place(file.fileno(), index * PAGE_BYTES)
        if wal is not None:
            self._overlay(wal.fileno())

    def _overlay(self, wal: int) -> None:
        # Frames with the first frame's salt are current; the others are left from earlier.
        current_salt = os.pread(wal, _SALT_BYTES, _WAL_HEADER_BYTES + _SALT_AT)
        frame_bytes = _FRAME_HEADER_BYTES + PAGE_BYTES
        last_start = os.fstat(wal).st_size - frame_bytes
        for start in range(_WAL_HEADER_BYTES, last_start + 1, frame_bytes):
            header = os.pread(wal, _FRAME_HEADER_BYTES, start)
            place = _Place(wal, start + _FRAME_HEADER_BYTES)
            if header[_SALT_AT : _SALT_AT + _SALT_BYTES] != current_salt:
                self.older.append(place)
                continue
            page_number = int.from_bytes(header[:4])
            if page_number in self.latest:
                self.older.append(self.latest[page_number])
            self.latest[page_number] = place


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """The number that starts at `at`, and where it ends."""
    value = 0
    for index in range(at, at + 8):
        value = (value << 7) | (data[index] & 0x7F)
        if data[index] < 0x80:
            return value, index + 1
    return (value << 8) | data[at + 8], at + 9


def _cell(pages: _Pages, page: bytes, at: int) -> tuple[int, bytes]:
    """The rowid and the record of the cell that starts at `at`."""
    size, at = _varint(page, at)
    rowid, at = _varint(page, at)
    if size > _MAX_RECORD_BYTES:
        raise ValueError("not a cell")
    if size <= _MAX_LOCAL_BYTES:
        return rowid, page[at : at + size]
    local_bytes = _MIN_LOCAL_BYTES + (size - _MIN_LOCAL_BYTES) % (PAGE_BYTES - _LINK_BYTES)
    if local_bytes > _MAX_LOCAL_BYTES:
        local_bytes = _MIN_LOCAL_BYTES
    link_at = at + local_bytes
    record = bytearray(page[at:link_at])
    link = page[link_at : link_at + _LINK_BYTES]
    while len(record) < size:
        overflow = pages.latest[int.from_bytes(link)].read()
        link = overflow[:_LINK_BYTES]
        record += overflow[_LINK_BYTES:]
    return rowid, bytes(record[:size])


def _size_of(serial_type: int) -> int:
    if serial_type >= _FIRST_BLOB_TYPE:
        return (serial_type - _FIRST_BLOB_TYPE) // 2
    return _NUMBER_BYTES.get(serial_type, 0)


def _value(serial_type: int, data: bytes) -> Value:
    if serial_type >= _FIRST_BLOB_TYPE:
        is_text = serial_type % 2 == 1
        return data.decode() if is_text else data
    if serial_type in _NUMBER_BYTES:
        return int.from_bytes(data, signed=True)
    return _CONSTANTS.get(serial_type)


def _values(record: bytes) -> list[Value]:
    """A record is a header with each column's serial type, and then the columns."""
    header_end, type_at = _varint(record, 0)
    data_at = header_end
    values = []
    while type_at < header_end:
        serial_type, type_at = _varint(record, type_at)
        data_end = data_at + _size_of(serial_type)
        values.append(_value(serial_type, record[data_at:data_end]))
        data_at = data_end
    return values


def _rows_of_leaf(pages: _Pages, page: bytes) -> Iterator[tuple[int, list[Value]]]:
    # No cell is smaller than four bytes.
    cells = min(int.from_bytes(page[3:5]), PAGE_BYTES // 4)
    for at in struct.unpack_from(f">{cells}H", page, _LEAF_HEADER_BYTES):
        try:
            rowid, record = _cell(pages, page, at)
            values = _values(record)
        except (LookupError, ValueError):
            continue
        yield rowid, values


def rows(path: Path) -> Iterator[tuple[int, list[Value]]]:
    """(rowid, values) of every table, the latest versions first. Deleted rows may be among them."""
    with ExitStack() as stack:

        def opened(file: Path) -> BinaryIO | None:
            return stack.enter_context(file.open("rb")) if file.exists() else None

        pages = _Pages(opened(path), opened(Path(f"{path}-wal")))
        for place in (*pages.latest.values(), *pages.older):
            page = place.read()
            if page[0] == _TABLE_LEAF:
                yield from _rows_of_leaf(pages, page)
