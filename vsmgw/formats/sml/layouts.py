"""Reads a frame by the layout of an earlier one, which is many times quicker than parsing it.

From one frame to the next, a meter changes only its numbers, ids, times and checksums. A `Layout`
has all the other bytes, and the places of those that make the reading. Since every byte that gives
a type or a length is among the fixed ones, a frame that has them all would be parsed just as the
first one was. Meters of one model share a layout.

A layout is learnt only from a frame that was read without any warning, and is kept only if it gives
that frame's very reading. Whatever fits no layout is left to the parser.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import msgspec

from vsmgw.formats.result import Decoded
from vsmgw.formats.sml import messages, power, transport
from vsmgw.formats.sml.messages import Field
from vsmgw.metering import body
from vsmgw.metering.reading import MAX_DIGITS, MAX_SERIAL_CHARS

MAX_FRAME_BYTES = 1024
MAX_LAYOUTS = 1024
# A frame is compared with each layout of its length.
MAX_LAYOUTS_OF_LENGTH = 64
# Learning costs two or three parses, and some meters' frames can never be learnt.
LEARN_EVERY = 16
# The most that an integer of eight bytes has.
_INTEGER_DIGITS = 20
# Up to the maker's name, on which a correction of power depends.
_FIXED_SERVER_BYTES = 5


class _Leaf(NamedTuple):
    """A field that is no list, and where its content lies in the frame."""

    field: bytes
    place: slice


_Node: TypeAlias = "_Leaf | list[_Node]"


class _Number(NamedTuple):
    """Where one of the reading's values lies. It counts in units of ten to `exponent`."""

    place: slice
    is_signed: bool
    exponent: int


class _UnlearnableError(Exception):
    """The frame's reading depends on more than a layout can hold."""


class Layout(msgspec.Struct, gc=False):
    """What the frames of one kind have in common. `mask` and `fixed` are frames as one integer."""

    mask: int
    fixed: int
    # The part of the body before its numbers.
    columns: bytes
    numbers: list[_Number]
    server: slice
    timestamp: slice | None
    # Where power might need correcting: the signs with which it did not.
    signs: list[int] | None

    def read(self, frame: bytes) -> tuple[int | None, bytes] | None:
        """The time and the body. This is the hot path."""
        if self.signs is not None and _signs(frame, self.numbers) != self.signs:
            return None
        time_us = None
        if self.timestamp is not None:
            time_us = messages.timestamp_us(int.from_bytes(frame[self.timestamp]))
            if time_us is None:
                return None
        from_bytes = int.from_bytes
        texts = []
        for place, is_signed, exponent in self.numbers:
            number = from_bytes(frame[place], signed=is_signed)
            if exponent >= 0:
                texts.append(b"%d" % (number * 10**exponent))
            else:
                # With at least one digit before the point.
                digits = b"%.*d" % (1 - exponent, number)
                texts.append(b"%b.%b" % (digits[:exponent], digits[exponent:]))
        extras = msgspec.json.encode(body.Extras(messages.serial_of(frame[self.server])))
        return time_us, b"|".join((self.columns, b",".join(texts), extras))


def _signs(frame: bytes, numbers: list[_Number]) -> list[int]:
    values = [int.from_bytes(frame[place], signed=is_signed) for place, is_signed, _ in numbers]
    return [max(-1, min(value, 1)) for value in values]


class Layouts:
    """The layouts that have lately been met. `parse` is the full decoder, which it learns from."""

    def __init__(self, parse: Callable[[bytes], Decoded]) -> None:
        self._parse = parse
        self._by_length: dict[int, list[Layout]] = {}
        self._count = 0
        self._misses_to_skip = 0

    def to_body(self, data: bytes) -> tuple[int | None, bytes] | None:
        """None unless `data` is one sound frame, of a layout that is known."""
        if len(data) > MAX_FRAME_BYTES or not transport.is_plain_frame(data):
            return None
        whole = int.from_bytes(data)
        for layout in self._by_length.get(len(data), ()):
            if whole & layout.mask == layout.fixed and (found := layout.read(data)):
                return found
        if self._misses_to_skip:
            self._misses_to_skip -= 1
        else:
            self._misses_to_skip = LEARN_EVERY - 1
            self._learn(data)
        return None

    def _learn(self, frame: bytes) -> None:
        decoded = self._parse(frame)
        if decoded.problems or len(decoded.telegrams) != 1:
            return
        (telegram,) = decoded.telegrams
        if telegram.warnings or telegram.frame != frame:
            return
        packed = body.pack(telegram.reading)
        columns, _, _ = packed.partition(b"|")
        try:
            layout = _Survey(frame).layout(columns)
        except _UnlearnableError:
            return
        if layout.read(frame) == (telegram.reading.time_us, packed):
            self._keep(len(frame), layout)

    def _keep(self, length: int, layout: Layout) -> None:
        if self._count >= MAX_LAYOUTS:
            self._by_length.clear()
            self._count = 0
        known = self._by_length.setdefault(length, [])
        if len(known) >= MAX_LAYOUTS_OF_LENGTH:
            del known[0]
        else:
            self._count += 1
        known.append(layout)


def _located(frame: bytes, field: Field, at: int) -> tuple[_Node, int]:
    """The parsed field that begins at `at` with the places of its leaves, and where it ends."""
    while frame[at] & messages.MORE:
        at += 1
    at += 1
    if isinstance(field, bytes):
        end = at + len(field) - 1
        return _Leaf(field, slice(at, end)), end
    nodes = []
    for item in field:
        node, at = _located(frame, item, at)
        nodes.append(node)
    return nodes, at


def _messages_of(frame: bytes) -> Iterator[_Node]:
    content = frame[: -transport.END_BYTES]
    at = len(transport.START)
    while at < len(content):
        if content[at] == 0:
            at += 1
            continue
        (field,), _ = messages.read_fields(content, at, 1, 0)
        node, at = _located(frame, field, at)
        yield node


def _leaf(node: _Node) -> _Leaf:
    if isinstance(node, list):
        raise _UnlearnableError
    return node


def _items(node: _Node, at_least: int) -> list[_Node]:
    if not isinstance(node, list) or len(node) < at_least:
        raise _UnlearnableError
    return node


class _Survey:
    """Goes through a frame as `messages` does, and frees the bytes that may change."""

    def __init__(self, frame: bytes) -> None:
        self._frame = frame
        self._mask = bytearray(b"\xff" * (len(frame) - 2) + b"\0\0")
        self._numbers: list[_Number] = []
        self._status_words: list[int] = []
        self._server: slice | None = None
        self._file_timestamp: slice | None = None
        self._list_timestamp: slice | None = None

    def layout(self, columns: bytes) -> Layout:
        """Raises _UnlearnableError."""
        for message in _messages_of(self._frame):
            self._message(_items(message, messages.BODY_PLACE + 1))
        if self._server is None:
            raise _UnlearnableError
        maker = self._frame[self._server][:_FIXED_SERVER_BYTES]
        serial = messages.serial_of(self._frame[self._server])
        is_dzg = power.is_dzg(serial)
        if is_dzg != (b"DZG" in maker):
            raise _UnlearnableError
        may_be_corrected = is_dzg or any(map(power.shows_export, self._status_words))
        mask = int.from_bytes(self._mask)
        return Layout(
            mask=mask,
            fixed=int.from_bytes(self._frame) & mask,
            columns=columns,
            numbers=self._numbers,
            server=self._server,
            timestamp=self._list_timestamp or self._file_timestamp,
            signs=_signs(self._frame, self._numbers) if may_be_corrected else None,
        )

    def _free(self, *nodes: _Node) -> None:
        for node in nodes:
            if isinstance(node, list):
                self._free(*node)
            else:
                self._free_place(node.place)

    def _free_place(self, place: slice) -> None:
        self._mask[place] = bytes(place.stop - place.start)

    def _message(self, message: list[_Node]) -> None:
        place = messages.BODY_PLACE
        self._free(*message[:place], *message[place + 1 :])
        tag_node, content = _items(message[place], 2)
        tag = messages.integer(_leaf(tag_node).field)
        if tag == messages.OPEN_RESPONSE:
            codepage, client, file_id, server, time, *more = _items(content, 5)
            self._free(codepage, client, file_id, server, *more)
            self._file_timestamp = self._time(time)
        elif tag == messages.GET_LIST_RESPONSE:
            client, server, name, time, entries, *more = _items(content, 5)
            self._free(client, name, *more)
            self._list(_leaf(server), time, _items(entries, 1))
        else:
            self._free(content)

    def _time(self, time: _Node) -> slice | None:
        """The place of its timestamp, if it has one that counts."""
        if not isinstance(time, list) or len(time) != 2:
            self._free(time)
            return None
        choice_node, content = time
        choice = messages.integer(_leaf(choice_node).field)
        if choice not in (messages.TIMESTAMP, messages.LOCAL_TIMESTAMP):
            self._free(content)
            return None
        is_local = choice == messages.LOCAL_TIMESTAMP
        seconds = _leaf(_items(content, 1)[0] if is_local else content)
        if messages.timestamp_us(messages.integer(seconds.field)) is None:
            # It stays fixed: a meter without a clock sends the same filler each time.
            return None
        if messages.is_signed(seconds.field):
            raise _UnlearnableError
        self._free(content)
        return seconds.place

    def _list(self, server: _Leaf, time: _Node, entries: list[_Node]) -> None:
        # Written in hex, a longer id would be cut.
        has_usable_id = 0 < len(messages.octets(server.field)) <= MAX_SERIAL_CHARS // 2
        if self._server is not None or not has_usable_id:
            raise _UnlearnableError
        self._server = server.place
        if server.place.stop - server.place.start > _FIXED_SERVER_BYTES:
            self._free_place(slice(server.place.start + _FIXED_SERVER_BYTES, server.place.stop))
        self._list_timestamp = self._time(time)
        for entry in entries:
            self._entry(_items(entry, 6))

    def _entry(self, entry: list[_Node]) -> None:
        name, status, time, unit, scaler, value, *more = entry
        self._free(*more)
        if self._time(time) is not None:
            raise _UnlearnableError
        self._status_words.append(messages.integer(_leaf(status).field) or 0)
        number = None if isinstance(value, list) else messages.integer(value.field)
        if isinstance(value, list) or number is None:
            self._free(value)
            return
        _, unit_exponent = messages.UNITS[messages.integer(_leaf(unit).field)]
        exponent = (messages.scaler_of(_leaf(scaler).field) or 0) + unit_exponent
        if not -MAX_DIGITS <= exponent <= MAX_DIGITS - _INTEGER_DIGITS:
            raise _UnlearnableError
        if messages.code_of(messages.octets(_leaf(name).field)) != power.STATUS_REGISTER:
            self._free(value)
        elif exponent == 0:
            self._status_words.append(number)
        else:
            raise _UnlearnableError
        self._numbers.append(_Number(value.place, messages.is_signed(value.field), exponent))
