"""Reads a frame by the layout of an earlier one, which is many times quicker than parsing it.

From one frame to the next, a meter changes only its numbers, ids, times and checksums. A `Layout`
has all the other bytes, and the places of those that make the reading. Since every byte that gives
a type or a length is among the fixed ones, a frame that has them all would be parsed just as the
first one was. Meters of one model share a layout.

A layout is learnt only from a frame that was read without any warning, and is kept only if it gives
that frame's very reading. Whatever fits no layout is left to the parser.
"""

import struct
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import msgspec

from vsmgw.formats.result import Decoded
from vsmgw.formats.sml import messages, survey, transport
from vsmgw.metering import body

MAX_FRAME_BYTES = 1024
MAX_LAYOUTS = 1024
# A frame is compared with each layout of its length.
MAX_LAYOUTS_OF_LENGTH = 64
# Learning costs two or three parses, and some meters' frames can never be learnt.
LEARN_EVERY = 16
# By size: how `struct` spells an unsigned integer. In lower case it is signed.
_STRUCT_CODES = {1: "B", 2: "H", 4: "I", 8: "Q"}
# Enough for a town.
_KEPT_SERIALS = 16_384


@lru_cache(_KEPT_SERIALS)
def _extras(server: bytes) -> bytes:
    """A body's third part, for the meter with this server id."""
    return msgspec.json.encode(body.Extras(messages.serial_of(server)))


def _signs(numbers: list[int]) -> list[int]:
    return [max(-1, min(number, 1)) for number in numbers]


class Layout:
    """What the frames of one kind have in common. `mask` and `fixed` are frames as one integer."""

    def __init__(self, frame: bytes, columns: bytes) -> None:
        """`columns` is the part of the body before its numbers. Raises UnlearnableError."""
        places = survey.places_in(frame)
        self.mask = int.from_bytes(places.mask)
        self.fixed = int.from_bytes(frame) & self.mask
        self._server = places.server
        self._timestamp = places.timestamp
        # These two name numbers by their index: those that `struct` has no size for, with whether
        # they are signed, and those with an exponent.
        self._odd_sized: list[tuple[int, bool]] = []
        self._scaled: list[tuple[int, int]] = []
        # A `struct` format that skips to each number in turn.
        codes = ">"
        end = 0
        for index, (place, is_signed, exponent) in enumerate(places.numbers):
            size = place.stop - place.start
            codes += f"{place.start - end}x"
            end = place.stop
            if code := _STRUCT_CODES.get(size):
                codes += code.lower() if is_signed else code
            else:
                codes += f"{size}s"
                self._odd_sized.append((index, is_signed))
            if exponent:
                self._scaled.append((index, exponent))
        self._unpack = struct.Struct(codes).unpack_from
        # The body, with a blank for each number and one for its third part.
        blanks = [b"%b" if number.exponent < 0 else b"%d" for number in places.numbers]
        self._template = b"|".join((columns.replace(b"%", b"%%"), b",".join(blanks), b"%b"))
        # The signs with which power needed no correction.
        self._signs = _signs(self._numbers(frame)) if places.depends_on_signs else None

    def _numbers(self, frame: bytes) -> list[Any]:
        numbers = list(self._unpack(frame))
        for index, is_signed in self._odd_sized:
            numbers[index] = int.from_bytes(numbers[index], signed=is_signed)
        return numbers

    def read(self, frame: bytes) -> tuple[int | None, bytes] | None:
        """The time and the body, unless the parser must see this frame. This is the hot path."""
        numbers = self._numbers(frame)
        if self._signs is not None and _signs(numbers) != self._signs:
            return None
        time_us = None
        if self._timestamp is not None:
            time_us = messages.timestamp_us(int.from_bytes(frame[self._timestamp]))
            if time_us is None:
                return None
        for index, exponent in self._scaled:
            if exponent > 0:
                numbers[index] *= 10**exponent
            else:
                # With at least one digit before the point.
                digits = b"%.*d" % (1 - exponent, numbers[index])
                numbers[index] = digits[:exponent] + b"." + digits[exponent:]
        return time_us, self._template % (*numbers, _extras(frame[self._server]))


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
            layout = Layout(frame, columns)
        except survey.UnlearnableError:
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
