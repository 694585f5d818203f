"""Parses each new version of a large JSON object only where it differs from the one before.

Theory of operation

Nearly all of a town's registry is two tables, the gateways and the meters, and a command mostly
changes a few entries. Parsing it all would hold up a service's event loop, and a thread is no help,
since msgspec keeps the interpreter's lock.

So a table is remembered in *blocks* of some entries, each with its JSON text. A block whose text
stands unchanged in the new version is taken over, and only what lies between such blocks is parsed.
Each piece is a valid list of members, and the pieces with commas between them are the whole text.
So the result is that of parsing the whole.

The versions share their unchanged entries, so nobody may change an entry in place.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Generic, TypeVar

import msgspec

_Entry = TypeVar("_Entry")

BLOCK_ENTRIES = 64
# After this much has changed in a row, the rest is parsed without a search for further blocks.
_MAX_MISSED_BYTES = 1 << 18
# How far a search for a block looks past the place where it would be without any change.
_SEARCH_BYTES = 1 << 16


def differing(old: Mapping[str, object], new: Mapping[str, object]) -> list[str]:
    """The names that were added or changed, in their order, and then those that were removed."""
    changed = [name for name, entry in new.items() if old.get(name) != entry]
    return changed + [name for name in old if name not in new]


class _Block(msgspec.Struct, Generic[_Entry]):
    """Some entries that follow each other, and their JSON without the braces around it."""

    text: bytes
    entries: dict[str, _Entry]


class JsonTable(Generic[_Entry]):
    """One version of a JSON object whose members are all of one type. It begins empty."""

    def __init__(
        self,
        decoder: msgspec.json.Decoder[dict[str, _Entry]],
        shrink: Callable[[_Entry], None],
        blocks: Sequence[_Block[_Entry]] = (),
        changed: Sequence[str] = (),
    ) -> None:
        """`shrink` gets each new entry, and may put equal parts in the place of its own."""
        self._decoder = decoder
        self._shrink = shrink
        self._blocks = blocks
        # As `differing` gives them, against the version that this one was made from.
        self.changed = changed

    def entries(self) -> dict[str, _Entry]:
        """Raises DecodeError if two blocks have the same name."""
        merged: dict[str, _Entry] = {}
        count = 0
        for block in self._blocks:
            merged.update(block.entries)
            count += len(block.entries)
        if len(merged) != count:
            raise msgspec.DecodeError("a name is there twice")
        return merged

    def successor(self, data: bytes, start: int, end: int) -> "JsonTable[_Entry]":
        """The version whose members are `data[start:end]`. Raises DecodeError or UnicodeError."""
        blocks: list[_Block[_Entry]] = []
        dropped: dict[str, _Entry] = {}
        parsed: dict[str, _Entry] = {}
        # Where the next member begins. After the last member, that is one past the end.
        position = start
        missed_bytes = 0

        def parse_up_to(stop: int) -> None:
            entries = self._decoder.decode(b"{%b}" % data[position:stop])
            if not entries:
                raise msgspec.DecodeError("a comma has no member beside it")
            for entry in entries.values():
                self._shrink(entry)
            parsed.update(entries)
            blocks.extend(_blocks_of(entries))

        for block in self._blocks:
            found = None
            # The last block is always made anew, or each added entry would be a block of its own.
            if block is not self._blocks[-1] and missed_bytes <= _MAX_MISSED_BYTES:
                found = _find(block.text, data, position, end, missed_bytes + _SEARCH_BYTES)
            if found is None:
                dropped.update(block.entries)
                missed_bytes += len(block.text)
                continue
            if found > position:
                parse_up_to(found - 1)
            blocks.append(block)
            position = found + len(block.text) + 1
            missed_bytes = 0
        if start < end and position <= end:
            parse_up_to(end)
        return JsonTable(self._decoder, self._shrink, blocks, differing(dropped, parsed))


def _find(text: bytes, data: bytes, position: int, end: int, reach: int) -> int | None:
    """Where the text stands between commas, at `position` or up to `reach` bytes later."""
    found = position
    if not data.startswith(text, position, end):
        comma = data.find(b"," + text, position, min(end, position + reach + len(text)))
        if comma < 0:
            return None
        found = comma + 1
    after = found + len(text)
    return found if after == end or data.startswith(b",", after) else None


def _blocks_of(entries: dict[str, _Entry]) -> Iterator[_Block[_Entry]]:
    remaining = iter(entries.items())
    while some := dict(islice(remaining, BLOCK_ENTRIES)):
        yield _Block(msgspec.json.encode(some)[1:-1], some)
