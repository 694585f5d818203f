"""A row of the journal's log, which is the same in every store.

The log has one row for each commit, since a row for each reading would write ten times as much
before the ack. A row's `seq` counts the readings up to and including its own, so cursors are
`seq` numbers, and a row that is missing shows as a gap.
"""

import zlib
from collections.abc import Iterable, Sequence, Set

import msgspec

from vsmgw.storage.errors import DamagedError
from vsmgw.storage.journal import Cursor, Entry, Page

# A page of rows ends once it has this much, unless it was asked for very many readings.
MAX_PAGE_BYTES = 4 << 20
_USUAL_READING_BYTES = 200

# Its place in an `Entry`.
_GATEWAY = 0
_ENTRIES = msgspec.msgpack.Decoder(list[Entry])


class Row(msgspec.Struct, gc=False):
    """One commit's readings, in MessagePack and with a checksum."""

    seq: int
    count: int
    received_us: int
    crc: int
    blob: bytes
    # Names the log in an error. It is not stored.
    source: str = "the journal"

    @property
    def after(self) -> int:
        """The `seq` at which the row before it must end."""
        return self.seq - self.count

    def entries(self) -> list[Entry]:
        if not isinstance(self.blob, bytes) or zlib.crc32(self.blob) != self.crc:
            raise DamagedError(self.source, f"log row {self.seq} fails its checksum")
        return _ENTRIES.decode(self.blob)


def pack(entries: Sequence[Entry]) -> tuple[int, bytes]:
    """A row's `crc` and `blob`."""
    blob = msgspec.msgpack.encode(entries)
    return zlib.crc32(blob), blob


def page_bytes(limit: int) -> int:
    """Where a page that was asked for `limit` readings ends at the latest."""
    return max(MAX_PAGE_BYTES, limit * _USUAL_READING_BYTES)


def page_of(rows: Sequence[Row], cursor: int, floor: int) -> Page:
    """The page of consecutive rows. Without rows, it is the empty page at the cursor."""
    after = rows[0].after if rows else cursor
    upto = rows[-1].seq if rows else cursor
    page = Page(Cursor(after), Cursor(upto), first=after <= floor)
    for row in rows:
        page.entries += row.entries()
        page.arrivals.append((row.received_us, row.count))
        page.size_bytes += len(row.blob)
    return page


def is_full(page: Page, limit: int) -> bool:
    """Whether it has reached a limit, so that more readings may be waiting behind it."""
    return page.upto - page.after >= limit or page.size_bytes >= page_bytes(limit)


def only(gateways: Set[str], entries: Iterable[Entry]) -> list[Entry]:
    return [entry for entry in entries if entry[_GATEWAY] in gateways]


def without(gateways: Set[str], entries: Iterable[Entry]) -> list[Entry]:
    return [entry for entry in entries if entry[_GATEWAY] not in gateways]
