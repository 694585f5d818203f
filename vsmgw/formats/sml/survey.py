"""Finds which bytes of a frame may change without changing how it is read. See `layouts`."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from vsmgw.formats.sml import messages, power, transport
from vsmgw.formats.sml.messages import Field
from vsmgw.metering.reading import MAX_DIGITS, MAX_SERIAL_CHARS

# The most that an integer of eight bytes has.
_INTEGER_DIGITS = 20
# Up to the maker's name, on which a correction of power depends.
_FIXED_SERVER_BYTES = 5


class _Leaf(NamedTuple):
    """A field that is no list, and where its content lies in the frame."""

    field: bytes
    place: slice


_Node: TypeAlias = "_Leaf | list[_Node]"


class Number(NamedTuple):
    """Where one of the reading's values lies. It counts in units of ten to `exponent`."""

    place: slice
    is_signed: bool
    exponent: int


class UnlearnableError(Exception):
    """The frame's reading depends on more than a layout can hold."""


class Places(NamedTuple):
    """What a survey has found. `mask` has all bits set in the bytes that must not change."""

    mask: bytes
    numbers: list[Number]
    server: slice
    timestamp: slice | None
    # Whether other signs of the same numbers might make `power` correct them.
    depends_on_signs: bool


def places_in(frame: bytes) -> Places:
    """For a frame that was read without a warning. Raises UnlearnableError."""
    return _Survey(frame).places()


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
        raise UnlearnableError
    return node


def _items(node: _Node, at_least: int) -> list[_Node]:
    if not isinstance(node, list) or len(node) < at_least:
        raise UnlearnableError
    return node


class _Survey:
    """Goes through a frame as `messages` does, and frees the bytes that may change."""

    def __init__(self, frame: bytes) -> None:
        self._frame = frame
        self._mask = bytearray(b"\xff" * (len(frame) - 2) + b"\0\0")
        self._numbers: list[Number] = []
        self._status_words: list[int] = []
        self._server: slice | None = None
        self._file_timestamp: slice | None = None
        self._list_timestamp: slice | None = None

    def places(self) -> Places:
        for message in _messages_of(self._frame):
            self._message(_items(message, messages.BODY_PLACE + 1))
        if self._server is None:
            raise UnlearnableError
        maker = self._frame[self._server][:_FIXED_SERVER_BYTES]
        serial = messages.serial_of(self._frame[self._server])
        is_dzg = power.is_dzg(serial)
        if is_dzg != (b"DZG" in maker):
            raise UnlearnableError
        return Places(
            mask=bytes(self._mask),
            numbers=self._numbers,
            server=self._server,
            timestamp=self._list_timestamp or self._file_timestamp,
            depends_on_signs=is_dzg or any(map(power.shows_export, self._status_words)),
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
            raise UnlearnableError
        self._free(content)
        return seconds.place

    def _list(self, server: _Leaf, time: _Node, entries: list[_Node]) -> None:
        # Written in hex, a longer id would be cut.
        has_usable_id = 0 < len(messages.octets(server.field)) <= MAX_SERIAL_CHARS // 2
        if self._server is not None or not has_usable_id:
            raise UnlearnableError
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
            raise UnlearnableError
        self._status_words.append(messages.integer(_leaf(status).field) or 0)
        number = None if isinstance(value, list) else messages.integer(value.field)
        if isinstance(value, list) or number is None:
            self._free(value)
            return
        _, unit_exponent = messages.UNITS[messages.integer(_leaf(unit).field)]
        exponent = (messages.scaler_of(_leaf(scaler).field) or 0) + unit_exponent
        if not -MAX_DIGITS <= exponent <= MAX_DIGITS - _INTEGER_DIGITS:
            raise UnlearnableError
        if messages.code_of(messages.octets(_leaf(name).field)) != power.STATUS_REGISTER:
            self._free(value)
        elif exponent == 0:
            self._status_words.append(number)
        else:
            raise UnlearnableError
        self._numbers.append(Number(value.place, messages.is_signed(value.field), exponent))
