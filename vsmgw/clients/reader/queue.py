"""One meter's frames on disk, in the order in which they were read.

Records are appended to numbered segment files. The file `acked` has the position up to which the
gateway has them, and a segment that lies wholly before it is deleted.

Each run begins a new segment, numbered above all others and above the acked position. So nothing
is ever written behind a torn record, and no position names two records, whichever writes a power
cut has undone. An acked position that is stale or damaged only causes resends.

No file stays open, because a relay may have hundreds of queues.
"""

import errno
import os
import struct
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from vsmgw import files
from vsmgw.clients.reader import records
from vsmgw.clients.reader.records import Record

_MAX_SEGMENT_BYTES = 1 << 20
# Room comes back a segment at a time.
_MIN_SEGMENTS = 16
# The share of the room that is kept for the quarter-hours' frames.
_RESERVE = 0.1
_POSITION = struct.Struct(">QQ")


class NoRoomError(Exception):
    """The frame was not spooled. The message says why."""


class Position(NamedTuple):
    segment: int
    offset: int


class Entry(NamedTuple):
    """A record and where it ends. Without a record, it is a stretch of damaged bytes."""

    record: Record | None
    end: Position


class Queue:
    """Appends for one thread, and reads and acknowledges for another."""

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self.folder = folder
        self._max_bytes = max_bytes
        self._segment_bytes = min(_MAX_SEGMENT_BYTES, max_bytes // _MIN_SEGMENTS)
        self._lock = threading.Lock()
        self._acked_file = folder / "acked"
        self.acked = _load_position(self._acked_file)
        paths = [path for path in folder.glob("*.seg") if path.stem.isdecimal()]
        self._sizes = dict(sorted((int(path.stem), path.stat().st_size) for path in paths))
        # The segment that is appended to. It has no file until its first record.
        self._newest = max([self.acked.segment, *self._sizes]) + 1
        # The last run may have been killed before its sync.
        self._unsynced = set(sorted(paths)[-2:])
        self._delete_acked()

    def waiting_bytes(self) -> int:
        with self._lock:
            return sum(size - start for _, start, size in self._stretches_after(self.acked))

    def is_nearly_full(self) -> bool:
        with self._lock:
            return sum(self._sizes.values()) > (1 - _RESERVE) * self._max_bytes

    def append(self, record: Record) -> None:
        """When this returns, the operating system has the record. Raises NoRoomError."""
        data = records.encode(record)
        with self._lock:
            try:
                self._write(data)
            except NoRoomError:
                # The newest segment may hold nothing but delivered records.
                is_delivered = self.acked == (self._newest, self._sizes.get(self._newest))
                if not is_delivered:
                    raise
                self._begin_segment()
                self._write(data)

    def read(self, after: Position, limit: int) -> Iterator[Entry]:
        """Up to `limit` entries. It yields none only if there are none."""
        with self._lock:
            stretch = next(self._stretches_after(after), None)
        if stretch is None:
            return
        segment, offset, size = stretch
        try:
            file = self._path(segment).open("rb", buffering=0)
        except FileNotFoundError:
            yield Entry(None, Position(segment, size))
            return
        with file:
            for _ in range(limit):
                record, offset = records.read(file.fileno(), offset, size)
                yield Entry(record, Position(segment, offset))
                if offset >= size:
                    return

    def acknowledge(self, position: Position) -> None:
        packed = _POSITION.pack(*position)
        with self._lock:
            self.acked = position
            self._delete_acked()
            with suppress(OSError), self._opened(self._acked_file, os.O_CREAT) as descriptor:
                os.pwrite(descriptor, packed + zlib.crc32(packed).to_bytes(4), 0)

    def sync(self) -> None:
        """Makes all that was written so far survive a power cut. Appending goes on meanwhile."""
        with self._lock:
            paths = self._unsynced
            self._unsynced = set()
        for path in paths:
            with suppress(FileNotFoundError):
                descriptor = os.open(path, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)

    def _write(self, data: bytes) -> None:
        if self._sizes.get(self._newest, 0) >= self._segment_bytes:
            self._begin_segment()
        # An empty queue takes any frame, or a large one would wait for ever.
        if self._sizes and sum(self._sizes.values()) + len(data) > self._max_bytes:
            raise NoRoomError("the spool is full")
        # Somebody may have deleted it.
        if self._newest in self._sizes and not os.access(self._path(self._newest), os.F_OK):
            self._begin_segment()
        size = self._sizes.get(self._newest, 0)
        try:
            if size == 0:
                self.folder.mkdir(0o700, parents=True, exist_ok=True)
                self._unsynced |= {self.folder, self.folder.parent}
            flags = 0 if size else os.O_CREAT
            with self._opened(self._path(self._newest), flags) as descriptor:
                # The next record overwrites whatever a short write has left.
                if os.pwrite(descriptor, data, size) < len(data):
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        except OSError as error:
            if size and error.errno != errno.ENOSPC:
                self._begin_segment()
            raise NoRoomError(f"the spool cannot be written ({error.strerror})") from None
        self._sizes[self._newest] = size + len(data)

    @contextmanager
    def _opened(self, path: Path, flags: int) -> Iterator[int]:
        descriptor = os.open(path, os.O_WRONLY | flags, files.PRIVATE)
        try:
            yield descriptor
            self._unsynced.add(path)
        finally:
            os.close(descriptor)

    def _begin_segment(self) -> None:
        self._newest += 1
        self._delete_acked()

    def _delete_acked(self) -> None:
        for segment, size in list(self._sizes.items()):
            if segment == self._newest or self.acked < (segment, size):
                return
            del self._sizes[segment]
            self._unsynced.discard(self._path(segment))
            with suppress(OSError):
                self._path(segment).unlink()

    def _stretches_after(self, position: Position) -> Iterator[tuple[int, int, int]]:
        """Each segment with bytes after the position: its number, their start and their end."""
        for segment, size in self._sizes.items():
            start = position.offset if segment == position.segment else 0
            if segment >= position.segment and start < size:
                yield segment, start, size

    def _path(self, segment: int) -> Path:
        return self.folder / f"{segment:012}.seg"


def _load_position(path: Path) -> Position:
    with suppress(OSError):
        content = path.read_bytes()
        packed = content[: _POSITION.size]
        if packed and content[_POSITION.size :] == zlib.crc32(packed).to_bytes(4):
            return Position(*_POSITION.unpack(packed))
    return Position(0, 0)
