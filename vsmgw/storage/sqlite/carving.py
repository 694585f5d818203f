"""Reads the rows of a SQLite file page by page, trusting neither its header nor its trees.

The layout is that of SQLite's "Database File Format", sections 1.6, 2.1 and 4.
"""

import os
import struct
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

# SQLite's default, which vsmgw never changes.
_PAGE = 4096
_WAL_HEADER, _FRAME_HEADER = 32, 24
_TABLE_LEAF = 13
_MAX_LOCAL, _MIN_LOCAL = _PAGE - 35, (_PAGE - 12) * 32 // 255 - 23
_MAX_RECORD = 64 << 20
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, 7: 8}

Value = int | str | bytes | None


class _Pages:
    def __init__(self, file: BinaryIO | None, wal: BinaryIO | None) -> None:
        # Each page's latest place, and the places of its older versions.
        self.latest: dict[int, tuple[int, int]] = {}
        self.older: list[tuple[int, int]] = []
        if file is not None:
            count = os.fstat(file.fileno()).st_size // _PAGE
            self.latest = {n + 1: (file.fileno(), n * _PAGE) for n in range(count)}
        if wal is not None:
            self._overlay(wal.fileno())

    def _overlay(self, wal: int) -> None:
        # Frames with the first frame's salt are current; the others are left from earlier.
        salt, end = os.pread(wal, 8, _WAL_HEADER + 8), os.fstat(wal).st_size
        for at in range(_WAL_HEADER, end - _PAGE - _FRAME_HEADER + 1, _FRAME_HEADER + _PAGE):
            head, place = os.pread(wal, _FRAME_HEADER, at), (wal, at + _FRAME_HEADER)
            number = int.from_bytes(head[:4])
            if head[8:16] != salt:
                self.older.append(place)
                continue
            if number in self.latest:
                self.older.append(self.latest[number])
            self.latest[number] = place

    @staticmethod
    def read(place: tuple[int, int]) -> bytes:
        try:
            return os.pread(place[0], _PAGE, place[1])
        except OSError:
            return bytes(_PAGE)


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for place in range(at, at + 8):
        value = value << 7 | data[place] & 0x7F
        if data[place] < 0x80:
            return value, place + 1
    return value << 8 | data[at + 8], at + 9


def _cell(pages: _Pages, page: bytes, at: int) -> tuple[int, bytes]:
    size, at = _varint(page, at)
    rowid, at = _varint(page, at)
    if size > _MAX_RECORD:
        raise ValueError("not a cell")
    if size <= _MAX_LOCAL:
        return rowid, page[at : at + size]
    local = _MIN_LOCAL + (size - _MIN_LOCAL) % (_PAGE - 4)
    local = local if local <= _MAX_LOCAL else _MIN_LOCAL
    record, link = bytearray(page[at : at + local]), page[at + local : at + local + 4]
    while len(record) < size:
        overflow = pages.read(pages.latest[int.from_bytes(link)])
        link = overflow[:4]
        record += overflow[4:]
    return rowid, bytes(record[:size])


def _values(record: bytes) -> list[Value]:
    body, at = _varint(record, 0)
    header_end, values = body, list[Value]()
    while at < header_end:
        kind, at = _varint(record, at)
        size = (kind - 12) // 2 if kind >= 12 else _INTEGER_BYTES.get(kind, 0)
        data, body = record[body : body + size], body + size
        if kind >= 12:
            values.append(data.decode() if kind % 2 else data)
        else:
            values.append(int.from_bytes(data, signed=True) if size else {8: 0, 9: 1}.get(kind))
    return values


def rows(path: Path) -> Iterator[tuple[int, list[Value]]]:
    """(rowid, values) of every table, the latest versions first. Deleted rows may be among them."""
    with ExitStack() as stack:
        paths = (path, Path(f"{path}-wal"))
        pages = _Pages(*(stack.enter_context(p.open("rb")) if p.exists() else None for p in paths))
        for place in (*pages.latest.values(), *pages.older):
            if (page := pages.read(place))[0] != _TABLE_LEAF:
                continue
            count = min(int.from_bytes(page[3:5]), _PAGE // 4)
            for at in struct.unpack_from(f">{count}H", page, 8):
                try:
                    rowid, record = _cell(pages, page, at)
                    yield rowid, _values(record)
                except (LookupError, ValueError):
                    continue
