"""Reads the fields of a header one after the other."""

from vsmgw.formats.result import InvalidError


class Cursor:
    """A place in some bytes. Reading past their end makes the message malformed."""

    def __init__(self, data: bytes, what: str) -> None:
        self._data = data
        self._what = what
        self.at = 0

    def take(self, count: int) -> bytes:
        field = self._data[self.at : self.at + count]
        if len(field) < count:
            raise InvalidError("malformed", f"the message ends inside its {self._what}")
        self.at += count
        return field

    def number(self, count: int) -> int:
        return int.from_bytes(self.take(count), "little")

    def rest(self) -> bytes:
        return self._data[self.at :]
