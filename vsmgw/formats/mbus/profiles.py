"""Compact profiles (EN 13757-3 annex F): a series of past values in one record.

    length   control   spacing   element ...

The elements are values, or the steps from a base value that another record has. They go forward
in time from there, or backward in an inverse profile.
"""

from calendar import monthrange
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from vsmgw.formats.mbus import numbers
from vsmgw.formats.mbus.meanings import EXACT
from vsmgw.formats.mbus.quantities import SECONDS
from vsmgw.formats.mbus.records import DATA_BYTES, VARIABLE_LENGTH, Record

# What the elements are, by the top two bits of the control byte.
_ABSOLUTE = 0
_INCREMENTS = 1
_DECREMENTS = 2
_DAYS = 3
_MAX_PLAIN_SPACING = 250
_SPACING_IN_MONTHS = 254
# By the spacing's unit.
_MONTHS = {1: 6, 2: 3, 3: 1}
_MAX_LENGTH = 0xBF


class Profile:
    """The series in one record. Raises ValueError if it is none."""

    def __init__(self, record: Record, *, is_inverse: bool) -> None:
        if record.coding != VARIABLE_LENGTH or not 2 <= record.data[0] <= _MAX_LENGTH:
            raise ValueError("it is malformed")
        control = record.data[1]
        self._mode = control >> 6
        self._unit = (control >> 4) & 3
        self._coding = control & 0x0F
        self._spacing = record.data[2]
        self._direction = -1 if is_inverse else 1
        data = record.data[3:]
        size = DATA_BYTES[self._coding]
        if not size or len(data) % size:
            raise ValueError("it is malformed")
        self._elements = [data[at : at + size] for at in range(0, len(data), size)]

    def numbers(self, base: Decimal | None) -> Iterator[tuple[int, Decimal]]:
        """Each known number, with its place from 1. No step counts after one that is unknown."""
        if self._mode == _ABSOLUTE:
            for place, element in enumerate(self._elements, 1):
                if (number := self._read(element)) is not None:
                    yield place, number
            return
        if base is None:
            raise ValueError("its base value is missing")
        sign = -self._direction if self._mode == _DECREMENTS else self._direction
        for place, element in enumerate(self._elements, 1):
            step = self._read(element)
            if step is None:
                return
            base = EXACT.fma(step, sign, base)
            yield place, base

    def time_at(self, place: int, base: datetime | None) -> datetime | None:
        steps = place * self._direction
        if base is None:
            return None
        try:
            if self._spacing == _SPACING_IN_MONTHS and self._unit in _MONTHS:
                return _months_later(base, steps * _MONTHS[self._unit])
            if 0 < self._spacing <= _MAX_PLAIN_SPACING:
                # Days follow the calendar, and shorter steps do not.
                start = base if self._unit == _DAYS else base.astimezone(UTC)
                return start + timedelta(seconds=steps * self._spacing * SECONDS[self._unit])
        except (ValueError, OverflowError):
            return None
        return None

    def _read(self, element: bytes) -> Decimal | None:
        is_signed = self._mode not in (_INCREMENTS, _DECREMENTS)
        if not is_signed and not element.strip(b"\xff"):
            return None
        try:
            return numbers.read(self._coding, element, is_signed=is_signed)
        except ValueError:
            return None


def _months_later(start: datetime, count: int) -> datetime:
    """A month's last day stays the last."""
    year, months_before = divmod(12 * start.year + start.month - 1 + count, 12)
    _, days = monthrange(year, months_before + 1)
    _, days_at_start = monthrange(start.year, start.month)
    day = days if start.day == days_at_start else min(start.day, days)
    return start.replace(year=year, month=months_before + 1, day=day)
